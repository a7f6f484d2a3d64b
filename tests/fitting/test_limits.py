"""After separation, each later step is that of the remaining rows, with the others at a limit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import sim_efm
from sim_efm import Binomial, Ordinal, Poisson, cumulative_incidence, efm
from tests.data import normal_columns

LINE = {"bandwidth": 1e6}
RESPONSES = {"yes": Binomial(), "count": Poisson(), "grade": Ordinal(), "Surv(time, event)": None}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def separated(seed, dose=False, n=400):
    """Where x is above 0 there are no events, and every grade is the highest."""
    df, rng = normal_columns(n, seed)
    free, eta = rng.random(n) > 0.15, np.tanh(df.a + 0.5 * df.b)
    time, end = rng.exponential(np.exp(-eta)), rng.uniform(0.5, 3, n)
    return df.assign(
        x=~free * (rng.uniform(0.5, 2, n) if dose else 1.0),
        yes=rng.binomial(1, expit(2 * eta)) * free,
        count=rng.poisson(np.exp(eta)) * free,
        grade=np.where(free, np.digitize(2 * eta + rng.logistic(size=n), [-1, 1]), 2),
        time=np.where(free, np.minimum(time, end), end),
        event=(time < end) & free,
    )


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("place", ["index", "linear"])
@pytest.mark.parametrize("dose", [False, True])
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_later_steps_are_those_of_the_remaining_rows(tmp_path_factory, response, place, dose, seed):
    df, family = separated(seed, dose), RESPONSES[response]
    left, cox, formula = df[df.x == 0], response.startswith("Surv"), f"{response} ~ a + b"
    model = (
        efm(formula + " + x", df, family)
        if place == "index"
        else efm(formula, df, family, linear="x")
    )
    path = tmp_path_factory.mktemp("limit") / "fit"
    model.fit(bandwidth=1.2).save(path)
    ours, theirs = sim_efm.load(path), efm(formula, left, family).fit(bandwidth=1.2)
    assert np.isnan(ours.params["x"])
    assert_allclose(ours.bse[:2], theirs.bse, rtol=1e-3)

    def predicted(fit, rows):
        return np.asarray(1 - fit.predict_survival(rows, [1.0]) if cox else fit.predict(rows))

    limit, time = np.array([0, 0, 1.0]) if response == "grade" else 0.0, 1.0 if cox else None
    assert_allclose(predicted(ours, left), predicted(theirs, left), atol=1e-4)
    assert np.abs(predicted(ours, df[df.x > 0]) - limit).max() < 1e-6
    share, (mine, yours) = (
        len(left) / len(df),
        (fit.get_margins(time=time) for fit in (ours, theirs)),
    )
    assert_allclose(mine.estimate, share * yours.estimate + (1 - share) * limit, atol=1e-4)
    assert_allclose(mine.se, share * yours.se, rtol=1e-3)
    mine, yours = (
        fit.get_contrast({"a": 1}, {"a": 0}, time=time).estimate for fit in (ours, theirs)
    )
    assert_allclose(mine, share * yours, atol=1e-4)
    mine, yours = (fit.validate(left, time=time).summary_frame() for fit in (ours, theirs))
    assert_allclose(mine, yours, rtol=1e-3, atol=1e-3)
    assert np.isfinite(ours.validate(df, time=time).deviance)


@pytest.mark.parametrize("model", [{}, {"strata": "side"}])
@pytest.mark.parametrize("linear", [False, True])
def test_a_dummy_for_the_first_deaths(model, linear):
    df = separated(0).query("x == 0").eval("side = c > 0")
    first = df[df.event].nsmallest(10, "time")
    df = df[(df.time > first.time.max()) | df.event].assign(
        x=lambda d: 1 * d.index.isin(first.index)
    )
    formula, left = "Surv(time, event) ~ a + b", df[df.x == 0]
    results = efm(
        formula + ("" if linear else " + x"), df, linear="x" if linear else None, **model
    ).fit(**LINE)
    assert np.isnan(results.params["x"])
    # The limit is a model with a baseline hazard for those ten, who have all died by time 1.
    tiers = efm(formula, df, strata=":".join(["x", *model.values()])).fit(**LINE)
    ours, theirs = (fit.get_survival(left, [0.5, 1.0]).summary_frame() for fit in (results, tiers))
    assert_allclose(ours, theirs, atol=1e-5)
    assert (results.predict_survival(df[df.x == 1], [1.0]) == 0).all(axis=None)
    risk = 1 - tiers.predict_survival(left, [1.0]).sum().item() / len(df)
    assert results.get_margins(time=1.0).estimate.item() == pytest.approx(risk, abs=1e-5)
    assert np.isinf(results.predict(df[df.x == 1], "link")).all()
    assert np.isfinite(results.predict(left)).all()


@pytest.mark.parametrize("options", [{}, {"cov_kwds": {"groups": "site"}}], ids=str)
def test_a_cause_that_one_group_never_has_has_no_incidence_there(options):
    df = separated(1).assign(site=np.arange(400) // 4)
    df["other"] = ~df.event & (df.c > 0)
    fits = {
        k: efm(f"Surv(time, {k}) ~ a + x", df).fit(**LINE, **options) for k in ("event", "other")
    }
    new = pd.DataFrame({"a": 0.0, "x": [1.0, 0.0]})
    found, alone = cumulative_incidence(fits, new, [2.0]), fits["other"].get_survival(new, [2.0])
    assert found.estimate["event"].iloc[0] == 0
    assert found.estimate["other"].iloc[0] == pytest.approx(1 - alone.estimate.iloc[0])
    assert found.se["other"].iloc[0] == pytest.approx(alone.se.iloc[0], rel=0.02)
    assert (found.se.iloc[1:] > 0).all()


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("others", [["b"], ["a", "c"]], ids=len)
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_a_level_of_by_at_a_bound_is_at_its_limit(tmp_path_factory, response, others, seed):
    df, family = separated(seed), RESPONSES[response]
    df["arm"] = np.where(df.x > 0, "ab", np.resize(others, len(df)))
    left, time = df[df.x == 0], 1.0 if response.startswith("Surv") else None
    formula, path = f"{response} ~ a + b", tmp_path_factory.mktemp("limit") / "fit"
    with pytest.warns(sim_efm.PerfectSeparationWarning, match="= ab"):
        efm(formula, df, family, by="arm").fit(bandwidth=1.5).save(path)
    ours = sim_efm.load(path)
    theirs = efm(formula, left, family, by="arm" if len(others) > 1 else None).fit(bandwidth=1.5)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)

    def predicted(fit, rows):
        return np.asarray(1 - fit.predict_survival(rows, [time]) if time else fit.predict(rows))

    limit, share = np.array([0, 0, 1.0]) if response == "grade" else 0.0, len(left) / len(df)
    assert_allclose(predicted(ours, left), predicted(theirs, left), atol=1e-4)
    assert np.abs(predicted(ours, df[df.x > 0]) - limit).max() < 1e-6
    mine, yours = (fit.get_margins(time=time) for fit in (ours, theirs))
    assert_allclose(mine.estimate, share * yours.estimate + (1 - share) * limit, atol=1e-4)
    assert_allclose(mine.se, share * yours.se, rtol=1e-3)
    mine, yours = (fit.get_contrast({"a": 1}, {"a": 0}, time=time) for fit in (ours, theirs))
    assert_allclose(mine.estimate, share * yours.estimate, atol=1e-4)
    assert np.isnan(ours.get_contrast({"arm": "ab"}, {"arm": others[0]}).estimate).all()
