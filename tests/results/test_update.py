"""`update` gives the fit that the changed call would give."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import SIM, Binomial, Poisson, efm
from tests.data import FORMULA, assert_same_fit
from tests.fixtures.make_golden_master import KINDS, all_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def reloaded(results, folder, **options):
    results.save(folder / "fit", **options)
    return sim_efm.load(folder / "fit")


@pytest.mark.parametrize("name", [n for n in KINDS["chosen"] if not n.startswith("dask")])
def test_no_change_gives_the_same_fit_even_from_a_file(name, tmp_path):
    results = KINDS["chosen"][name](all_rows())
    again = reloaded(results, tmp_path).update()
    assert_same_fit(again, results)
    assert (again.nobs, again.cov_type) == (results.nobs, results.cov_type)
    assert again.model.formula == results.model.formula
    assert [n for n in again.notes if "Dropped" in n] == [
        n for n in results.notes if "Dropped" in n
    ]


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . - x2", "y ~ x1 + g"),
        ("~ . + I(x1 * .5):g", "y ~ x1 + x2 + g + I(x1 * .5):g"),
        ("np.exp(.) ~ . - x1 + bs(x1, df=4)", "np.exp(y) ~ x2 + g + bs(x1, df=4)"),
        ("x1 ~ x2 + y", "x1 ~ x2 + y"),
    ],
)
def test_a_dot_stands_for_the_old_side(df, change, formula):
    results = efm(FORMULA, df).fit(cov_type="HC1").update(change)
    assert results.model.formula == formula
    assert_same_fit(results, efm(formula, df).fit(cov_type="HC1"))


def test_arguments_change_and_none_removes_one(df):
    first = efm("k ~ x1 + x2 + w", df, Poisson(), exposure=df.w, linear="z").fit(bandwidth=2)
    second = first.update(". ~ . - w + C(w)", linear=None, bandwidth=None, freq_weights=df.b + 1)
    wanted = efm("k ~ x1 + x2 + C(w)", df, Poisson(), exposure=df.w, freq_weights=df.b + 1).fit()
    assert_same_fit(second, wanted)
    assert list(second.params.index) == list(wanted.params.index)
    assert first.bandwidth == 2
    with pytest.raises(TypeError, match="Did you mean 'bandwidth'"):
        first.update(bandwith=1)


def test_it_uses_the_rows_that_the_fit_kept(df):
    df.loc[:19, "x2"] = np.nan
    results = efm(FORMULA, df, subset=df.z > -1).fit()
    smaller = results.update(". ~ . - x2")
    assert smaller.fittedvalues.index.equals(results.fittedvalues.index)
    assert sim_efm.anova(smaller, results).df == 1
    assert results.update(". ~ . - x2", data=df).nobs == (df.z > -1).sum()
    mask = (df.x1 > 0).to_numpy()
    assert results.update(subset=mask).nobs == (mask & (df.z > -1) & df.x2.notna()).sum()


def test_rows_come_back_with_the_term_that_dropped_them(df):
    df["b"] *= df.g != "c"
    results = efm("b ~ x1 + x2 + g", df, Binomial()).fit(cov_kwds={"groups": np.arange(300) // 5})
    wanted = efm("b ~ x1 + x2", df, Binomial()).fit(cov_kwds={"groups": np.arange(300) // 5})
    assert results.nobs < 300
    assert_same_fit(results.update(". ~ . - g"), wanted)


def test_a_subgroup_of_a_survey_keeps_its_design(df, tmp_path):
    df = df.assign(psu=np.arange(300) // 10, stratum=np.arange(300) // 60)
    design = {"groups": "psu", "strata": "stratum"}
    results = efm(FORMULA, df, sampling_weights="w", subset=df.psu % 3 > 0).fit(cov_kwds=design)
    for copy in (reloaded(results, tmp_path), pickle.loads(pickle.dumps(results))):
        assert_same_fit(copy.update().update(), results)
    assert_same_fit(results.update().update(data=df), results)


def test_what_was_not_kept_needs_data(df, tmp_path):
    results = efm(FORMULA, df, var_weights=df.w.to_numpy()).fit()
    for change in ({"formula": ". ~ . + z"}, {"linear": "z"}, {"offset": "z"}, {"by": "b"}):
        with pytest.raises(ValueError, match=r"did not keep the column .*data="):
            results.update(**change)
    wanted = efm(FORMULA + " + z", df, var_weights="w").fit()
    assert_same_fit(results.update(". ~ . + z", df), wanted)
    rowless = reloaded(results, tmp_path, remove_data=True)
    with pytest.raises(ValueError, match="pass data="):
        rowless.update()
    with pytest.raises(ValueError, match="'var_weights'"):
        rowless.update(data=df)
    assert_same_fit(rowless.update(". ~ . + z", df, var_weights="w"), wanted)


def test_later_edits_to_the_data_change_nothing(df):
    weights = df.w.to_numpy(float, copy=True)
    results = efm(FORMULA, df, var_weights=weights).fit()
    weights[:100], df.loc[:100, ["y", "x1"]] = 9.0, 0.0
    assert_same_fit(results.update(), results)


def test_arrays_and_dask_frames(df):
    arrays = SIM(df.y.to_numpy(), df[["x1", "x2"]].to_numpy()).fit().update(bandwidth=1.5)
    frame = efm("y ~ x1 + x2", dd.from_pandas(df, 2)).fit().update(bandwidth=1.5)
    assert_allclose(arrays.predict(df[["x1", "x2"]].to_numpy()), frame.predict(df), atol=1e-3)
    with pytest.raises(ValueError, match="from arrays"):
        arrays.update(". ~ . - x1")


def test_a_file_of_an_earlier_release_says_why_it_cannot_be_updated():
    with pytest.raises(ValueError, match=r"0\.4\.0 or earlier"):
        sim_efm.load(FIXTURES / "version_4_cases" / "logit.efm").update()
