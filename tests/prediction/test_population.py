"""Whom an average is for, and whether its error is right for them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.stats.proportion import proportion_confint

import sim_efm
from sim_efm import Binomial, Ordinal, Poisson, Quantile, efm
from tests.data import normal_columns

LINE = {"bandwidth": 1e6}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def with_a_stuck_level(seed=0, n=500):
    """In the level c of g there are no events, and every grade is the highest."""
    df, rng = normal_columns(n, seed)
    df["g"], df["unit"] = rng.choice(list("abc"), n, p=[0.4, 0.4, 0.2]), np.arange(n) // 5
    eta, free = np.tanh(df.a + 0.5 * df.b) + 0.3 * (df.g == "b"), df.g != "c"
    time, end = rng.exponential(np.exp(-eta)), rng.uniform(0.5, 3, n)
    return df.assign(
        y=eta + df.noise,
        yes=rng.binomial(1, expit(2 * eta)) * free,
        count=rng.poisson(np.exp(eta)) * free,
        grade=np.where(free, np.digitize(2 * eta + rng.logistic(size=n), [-1, 1]), 2),
        time=np.where(free, np.minimum(time, end), end),
        event=(time < end) & free,
        w=rng.integers(1, 4, n),
    )


RESPONSES = {
    "y": None,
    "np.abs(y)": Quantile(0.6),
    "yes": Binomial(),
    "count": Poisson(),
    "grade": Ordinal(),
    "Surv(time, event)": None,
}


@pytest.mark.parametrize("response", RESPONSES)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), weighted=st.booleans())
def test_a_margin_is_the_mean_of_the_predictions(response, seed, weighted):
    df, cox = with_a_stuck_level(seed), response.startswith("Surv")
    weights = df.w if weighted else None
    results = efm(f"{response} ~ a + b + g", df, RESPONSES[response], freq_weights=weights).fit()
    for setting in ({}, {"b": 0.5}, {"g": "a"}):
        new = df.assign(**setting)
        each = 1 - results.predict_survival(new, [1.0]) if cox else results.predict(new)
        margins = results.get_margins(setting, time=1.0 if cox else None)
        assert_allclose(margins.estimate, np.average(each, 0, weights), atol=1e-6)
        assert (margins.se > 0).all()
    assert ("at the limit" in margins.description) == ("y" not in response.replace("yes", ""))


def test_rows_at_their_limit_add_nothing_to_an_effect_or_its_error(tmp_path):
    df = with_a_stuck_level()
    whole, rest = (efm("yes ~ a + b + g", d, Binomial()).fit() for d in (df, df[df.g != "c"]))
    whole.save(tmp_path / "fit")
    share = np.mean(df.g != "c")
    for results in (whole, sim_efm.load(tmp_path / "fit")):
        ours, theirs = (
            fit.get_margeff().summary_frame().loc[["a", "b"]] for fit in (results, rest)
        )
        assert_allclose(ours.iloc[:, :2], share * theirs.iloc[:, :2], rtol=1e-4)
    groups = whole.get_margins(by="g")
    assert groups.estimate["c"] == 0
    assert np.isnan(groups.se["c"])
    assert "at a limit" in groups.notes[-1]
    assert np.isnan(whole.get_contrast({"g": "c"}, {"g": "a"}).estimate)


def test_absorbed_levels_without_events_count_as_zeros():
    df = with_a_stuck_level()
    df.loc[df.unit < 15, "count"] = 0
    results = efm("count ~ a + b", df, Poisson(), absorb="unit").fit(**LINE)
    assert results.nobs <= len(df) - 75
    assert results.get_margins().estimate.item() == pytest.approx(df["count"].mean())


def split_by_year(df):
    rows = df.loc[df.index.repeat(np.ceil(4 * df.time).astype(int))].rename_axis("person")
    start = rows.groupby("person").cumcount() / 4
    stop = np.minimum(start + 0.25, rows.time)
    return rows.assign(start=start, stop=stop, event=rows.event & (stop == rows.time)).reset_index()


def test_a_person_counts_once_however_the_follow_up_is_split():
    df = with_a_stuck_level()
    expected = efm("Surv(time, event) ~ a + b", df).fit(**LINE).get_margins(time=1.5)
    model = efm("Surv(start, stop, event) ~ a + b", split_by_year(df))
    found = model.fit(**LINE).get_margins(time=1.5, id="person")
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-4)
    assert "people" in found.description
    clustered = model.fit(cov_kwds={"groups": "person"}, **LINE).get_margins(time=1.5)
    assert_allclose(clustered.estimate, expected.estimate, rtol=1e-5)
    for options in ({}, {"cov_kwds": {"groups": "unit"}}):  # A unit holds five people.
        with pytest.raises(ValueError, match="id="):
            model.fit(**LINE, **options).get_margins(time=1.5)
    with pytest.raises(ValueError, match="overlap"):
        model.fit(**LINE).get_margins(time=1.5, id="unit")


@pytest.mark.parametrize("clusters", [None, "unit"])
def test_an_unconditional_margin_has_the_error_of_the_mean(clusters):
    df = with_a_stuck_level(n=2000)
    df["a"] += np.random.default_rng(1).normal(size=400)[df.unit]
    df["y"] = 3 * df.a + df.b + 0.2 * df.noise
    results = efm("y ~ a + b", df).fit(cov_kwds=clusters and {"groups": clusters}, **LINE)
    means = df.y if clusters is None else df.groupby("unit").y.mean()
    found = results.get_margins(unconditional=True)
    assert found.se.item() == pytest.approx(means.sem(), rel=0.01)
    assert results.get_margins().se.item() < 0.1 * means.sem()
    assert "population" in found.description


def test_unconditional_errors_count_weights_and_dropped_rows():
    df = with_a_stuck_level(n=1500)
    weighted = efm("yes ~ a + b + g", df, Binomial(), freq_weights="w").fit(**LINE)
    repeated = df.loc[df.index.repeat(df.w)]
    found = weighted.get_margins(unconditional=True).se.item()
    assert found == pytest.approx(repeated.yes.sem(), rel=0.02)
    clustered = efm("yes ~ a + b + g", df, Binomial()).fit(cov_kwds={"groups": "unit"}, **LINE)
    found = clustered.get_margins(unconditional=True).se.item()
    assert found == pytest.approx(df.groupby("unit").yes.mean().sem(), rel=0.08)


def units(count, size, seed=0):
    df, rng = normal_columns(count * size, seed)
    unit = np.arange(count).repeat(size)
    return df.assign(unit=unit, effect=rng.normal(size=count)[unit]), rng


def test_random_intercepts_are_integrated_out():
    df, rng = units(1000, 4)
    df["y"] = rng.binomial(1, expit(-2.5 + 0.5 * df.a + 0.5 * df.b + 1.5 * df.effect))
    results = efm("y ~ a + b", df, Binomial(), random="unit").fit(cov_type="nonrobust", **LINE)
    margin, own = results.get_margins(), results.get_margins(conditional=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    eta = results.predict(df.drop(columns="unit"), "link").to_numpy()
    sd = np.sqrt(results.variance_components.iloc[0])
    integral = expit(eta[:, None] + sd * nodes) @ weights / weights.sum()
    assert margin.estimate.item() == pytest.approx(integral.mean(), rel=1e-5)
    assert margin.estimate.item() == pytest.approx(df.y.mean(), abs=0.006)
    assert margin.se.item() == pytest.approx(df.groupby("unit").y.mean().sem(), rel=0.15)
    assert own.estimate.item() == pytest.approx(results.predict().mean())
    assert own.estimate.item() < df.y.mean() - 0.015


def test_a_known_level_has_its_own_error_and_the_residual_df():
    df, _ = units(4, 100)
    df["y"] = df.a + df.b + 2 * df.effect + 0.5 * df.noise
    results = efm("y ~ a + b", df, random="unit").fit(**LINE)
    sites = results.get_margins(by="unit").summary_frame()
    assert_allclose(sites.estimate, df.groupby("unit").y.mean(), atol=0.01)
    assert_allclose(sites.std_error, 0.05, rtol=0.1)
    assert_allclose(sites.conf_high - sites.estimate, 1.966 * sites.std_error, rtol=0.002)
    fixed = smf.ols("y ~ a + b + C(unit)", df).fit().get_prediction(df.iloc[:3])
    ours = results.get_prediction(df.iloc[:3])
    assert_allclose(ours.conf_int(obs=True), fixed.conf_int(obs=True), atol=0.02)


def test_slopes_that_vary_between_units_get_clustered_errors(tmp_path):
    df, rng = units(60, 10)
    even = df.assign(y=df.a + df.effect + df.noise)
    assert efm("y ~ a + b", even, random="unit").fit().cov_type == "nonrobust"
    model = efm(
        "y ~ a + b", even.assign(y=even.y + rng.normal(0, 0.7, 60)[df.unit] * df.b), random="unit"
    )
    results, asked = model.fit(**LINE), model.fit(cov_kwds={"groups": "unit"}, **LINE)
    assert "Slopes may vary between the levels of unit" in " ".join(results.notes)
    results.save(tmp_path / "fit")
    for fit in (results, sim_efm.load(tmp_path / "fit")):
        assert_allclose(fit.tidy().std_error, asked.tidy().std_error, rtol=1e-5)
        assert fit.qlr_test("b").pvalue == pytest.approx(asked.qlr_test("b").pvalue, rel=1e-3)


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ a + b"])
def test_the_slope_of_the_column_that_makes_the_index_is_checked_too(formula):
    df, rng = units(40, 10)
    df["y"] = rng.normal(8, 1, 40)[df.unit] * df.a + df.effect + df.noise
    assert efm(formula, df, random="unit").fit(**LINE).cov_type == "cluster"


def test_a_variable_that_only_follows_time_has_no_hazard_ratio():
    df = split_by_year(with_a_stuck_level()).eval("late = 1 * (start >= 1)")
    effects = efm("Surv(start, stop, event) ~ a + b + a:late", df).fit(**LINE).get_margeff()
    assert list(np.isnan(effects.margeff)) == [name == "late" for name in effects.names]


def test_a_margin_without_events_nearby_has_a_limit_that_its_rows_support(adult):
    results = efm("income ~ sex + bs(age, df=6)", adult, Binomial()).fit()
    young = results.get_margins({"age": 17, "sex": adult.sex.value_counts().idxmin()})
    assert young.estimate.item() < young.conf_int()[0, 1] < 0.05


def test_the_limit_for_a_group_with_almost_no_events_is_wilsons():
    df = pd.DataFrame({"g": [0, 0, 1, 1, 2, 2], "y": [0, 1] * 3, "n": [150, 0.2, 60, 40, 30, 70]})
    results = efm("y ~ C(g)", df, Binomial(), freq_weights="n").fit(**LINE)
    upper = results.get_margins(by="g").conf_int()[0, 1]
    assert upper == pytest.approx(proportion_confint(0.2, 150.2, method="wilson")[1], rel=0.01)


def test_the_slope_of_a_log_beside_its_pole():
    df, rng = normal_columns(800)
    df["x"] = (rng.exponential(9000, 800) * (df.c > 0.5)).round()
    results = efm("y ~ a + np.log1p(x)", df.assign(y=df.a + 0.2 * np.log1p(df.x) + df.noise)).fit(
        **LINE
    )
    slope = results.rescale("link").params.iloc[1] * np.mean(1 / (1 + df.x))
    assert results.get_margeff().margeff[1] == pytest.approx(slope, rel=2e-3)


def test_an_absorbed_level_that_holds_two_clusters_is_pointed_out():
    df, _ = units(10, 20)
    df = df.assign(y=df.a + df.effect + df.noise, pair=df.unit // 2, arm=df.unit % 2)
    model = efm("y ~ a + arm", df, absorb="pair")
    assert "CR2" in " ".join(model.fit(cov_kwds={"groups": "unit"}).notes)
    assert "holds only" not in " ".join(model.fit(cov_kwds={"groups": "pair"}).notes)


def treated(n=600):
    df, rng = normal_columns(n)
    df["t"] = rng.binomial(1, expit(0.5 * df.a + 0.3 * df.b))
    return df.assign(y=3 * df.t + df.a + df.noise, site=np.arange(n) // 20)


def weighted_effect(fit, rows):
    score = fit.predict(rows)
    return np.average(rows.y, weights=rows.t / score) - np.average(
        rows.y, weights=(1 - rows.t) / (1 - score)
    )


def test_a_bootstrap_of_rows_gives_the_statistic_the_rows_of_its_fit():
    df = treated()
    df.loc[::50, "b"] = np.nan
    results = efm("t ~ a + b", df, Binomial()).fit(cov_kwds={"groups": "site"}, bandwidth=1.5)

    def check(fit, rows):
        again = efm("t ~ a + b", rows, Binomial()).fit(bandwidth=1.5)
        assert_allclose(fit.fittedvalues, again.fittedvalues, atol=2e-3)
        assert (rows.site.value_counts() % 20 == 0).all()
        return rows.y.mean()

    found = results.bootstrap(12, data=df, statistic=check)
    assert (found.scheme, found.n_failed) == ("cluster", 0)
    assert found.samples[0].nunique() == 12
    with pytest.raises(ValueError, match="600 rows"):
        results.bootstrap(data=df.iloc[1:], statistic=check)


def test_replicates_far_from_the_estimate_warn():
    df = treated()
    results = efm("t ~ a + b", df, Binomial()).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error", sim_efm.DataWarning)
        low, high = results.bootstrap(40, data=df, statistic=weighted_effect).conf_int().iloc[0]
    assert 2.5 < low < 3 < high < 3.5
    with pytest.warns(sim_efm.DataWarning, match="data="):
        results.bootstrap(
            20, statistic=lambda fit: weighted_effect(fit, df.assign(t=fit.model.endog))
        )
