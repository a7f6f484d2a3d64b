"""A covering sample of the matrix in benchmarks/invariances.py, and the manual's refused pairs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.invariances import FAMILIES, FEATURES, PAIRS, case_of, is_refused, outcomes
from sim_efm.design.refusals import model_features, option_features, refusal_of
from tools import write_limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def is_in_table(pair):
    """Whether the table of refusals has this pair, in the words that a user would be told."""
    case = case_of(pair, 0)
    used = {f"{name}=" if name in ARGUMENTS else name for name in case.model}
    if case.model.get("indices") == "auto":
        used = used - {"indices="} | {'indices="auto"'}
    used |= {NAMES[name] for name in pair if name in NAMES}
    if "selection" in pair and case.options:  # fit_regularized() has no such arguments.
        return True
    return bool(refusal_of(model_features(case.family, used) | option_features(case.options)))


ARGUMENTS = ("absorb", "strata", "random", "by", "indices")
NAMES = {
    **{name: name for name in ("s()", "binomial counts")},
    **{"Dask": "A Dask frame", "a modifier": "A modifier", "selection": "fit_regularized()"},
}
REFIT = {"selection", "sampling_weights"}  # The benchmark asks for refit=True.
REFUSED = {frozenset(pair) for pair in PAIRS if is_in_table(pair) or {*pair} == REFIT}
ALLOWED = [pair for pair in PAIRS if frozenset(pair) not in REFUSED]


def covering():
    """Few pairs that hold every feature."""
    left = set(FEATURES)
    for needed in (2, 1):
        for pair in ALLOWED[::-7] + ALLOWED:
            if len(left.intersection(pair)) == needed:
                left -= set(pair)
                yield pair


@pytest.mark.parametrize("pair", list(covering()), ids=" with ".join)
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_every_truth_holds(pair, seed):
    found = outcomes(pair, seed + PAIRS.index(pair))
    assert len(found) >= 4
    assert {truth: fault for truth, fault in found.items() if fault} == {}


@pytest.mark.parametrize("feature", FEATURES)
def test_just_the_pairs_in_the_table_are_refused(feature):
    own = [pair for pair in PAIRS if pair[1] == feature]
    # statsmodels' families share their code, so two of them stand for all wherever nothing is
    # refused.
    for pair in (p for p in own if frozenset(p) in REFUSED or p[0] not in list(FAMILIES)[2:7]):
        assert is_refused(case_of(pair, 0).asked(bandwidth=1e6)) == (frozenset(pair) in REFUSED), (
            pair
        )


def test_the_manual_has_that_table():
    assert write_limits.table() in write_limits.PAGE.read_text(encoding="utf-8")
