"""Smooth terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import sim_efm
from sim_efm import Poisson, efm
from sim_efm.inference.smooths import flatness_df
from sim_efm.inference.terms import smooth_tests
from tests.data import normal_columns

pytestmark = pytest.mark.filterwarnings("ignore::sim_efm.ExtrapolationWarning")


def rows(n=600, seed=0, arms=(0.5, 0.5)):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "c", "z", "noise"])
    df["arm"] = rng.choice(list("uvw")[: len(arms)], n, p=arms)
    df["treated"], df["u"] = 1.0 * (df.arm == "v"), rng.random(n)
    df["y"] = 2 * np.tanh(df.a + df.b) + np.sin(2 * df.c) + df.treated + 0.4 * df.noise
    return df


def series(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"day": np.arange(n), "heat": rng.normal(size=n)})
    season = np.cos(2 * np.pi * df.day / 180)
    df["smog"] = season + rng.normal(size=n)
    return df.assign(deaths=rng.poisson(np.exp(4 + 0.2 * season + 0.1 * np.tanh(df.heat))))


@pytest.mark.parametrize(
    ("formula", "linear"), [("y ~ a + b + s(c)", "arm"), ("y ~ a + b", "arm + s(c)")]
)
def test_s_is_an_index_of_one_column(formula, linear):
    ours = efm(formula, rows(), linear=linear).fit()
    same = efm("y ~ a + b", rows(), linear="arm", indices={"c": "c"}).fit()
    assert str(ours.summary()) == str(same.summary())
    assert f"{ours.wald('s(c)').statistic:.2f}" in str(ours.summary())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", ["arm", "treated", "C(treated)"])
def test_smooths_and_factors_are_an_additive_model(factor, tmp_path):
    df = rows().assign(y=lambda d: d.a**2 + np.sin(2 * d.c) + d.z + d.treated + 0.4 * d.noise)
    results = efm(f"y ~ s(a) + s(c) + s(z) + {factor}", df).fit()
    assert list(results.indices) == ["a", "c", "z"]
    assert np.ptp(results.indices["z"].link(np.linspace(-1, 1, 9), deriv=1)) < 0.5
    assert results.params.iloc[-1] == pytest.approx(1, abs=0.1)
    assert np.std(results.fittedvalues - (df.y - 0.4 * df.noise)) < 0.13
    results.save(tmp_path / "fit", remove_data=True)
    assert str(sim_efm.load(tmp_path / "fit").summary()) == str(results.summary())
    assert len(results.plot(Figure()).axes) >= 3


def test_a_users_own_s_wins():
    def s(x):
        return x**3

    assert list(efm("y ~ a + s(c)", rows()).fit().params.index) == ["a", "s(c)"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(a, b)", "one column"),
        ("s(a, k=5)", "one column"),
        ("s(a):arm", "by="),
        ("s(a, df=1)", "from 2 up"),
        ("s(a) + s(a, df=4)", "already"),
        ("s(a.round(), df=30)", "more than the data can give"),
    ],
)
def test_what_s_refuses(right, message):
    with pytest.raises(ValueError, match=message):
        efm(f"y ~ {right}", rows()).fit()


@pytest.mark.parametrize("df", [2, 4.5, 40])
def test_df_gives_that_edf(df):
    assert efm("y ~ a + b + c", rows()).fit(df=df).edf == pytest.approx(df, abs=0.03 * df)
    model = efm("deaths ~ s(heat) + s(day, df=df)", series(), Poisson(), linear="smog")
    assert model.fit().indices["day"].edf == pytest.approx(df, abs=0.5)
    assert model.fit(df={"day": 7}).indices["day"].edf == pytest.approx(7, abs=0.3)


@pytest.mark.parametrize(
    ("formula", "linear"),
    [("deaths ~ s(day) + s(heat)", "smog"), ("deaths ~ heat + smog", "bs(day, df=98)")],
)
def test_a_column_that_only_follows_the_season_has_no_effect(formula, linear):
    results = efm(formula, series(), Poisson(), linear=linear).fit()
    assert results.converged
    assert min(results.wald("smog").pvalue, results.qlr_test("smog").pvalue) > 0.01
    assert results.qlr_test("day").pvalue < 1e-50


def test_the_test_of_a_flat_curve_is_that_of_the_slope_for_a_line():
    df, rng = normal_columns(300, 5)
    df["y"] = df.a + 0.1 * df.c + rng.normal(size=300)
    for cov_type in ("nonrobust", "HC1"):
        results = efm("y ~ a + b + s(c)", df).fit(bandwidth="straight", cov_type=cov_type)
        peer = smf.ols("y ~ a + b + c", df).fit(cov_type=cov_type)
        assert smooth_tests(results._fitted)["c"][0] == pytest.approx(peer.tvalues.c**2, rel=1e-4)


def test_the_statistic_of_a_flat_curve_averages_its_degrees_of_freedom():
    shares = []
    for seed in range(40):
        df, rng = normal_columns(200, seed)
        df["y"] = df.a + rng.normal(size=200)
        fit = efm("y ~ s(c, df=5)", df, linear="a + b").fit(cov_type="nonrobust")._fitted
        shares.append(smooth_tests(fit)["c"][0] / flatness_df(fit, 0))
    assert np.mean(shares) == pytest.approx(1, abs=0.3)


def test_a_variance_that_follows_a_smooth_term_gets_robust_errors():
    df, rng = normal_columns(400, 2)
    df["y"] = np.sin(df.a + 0.5 * df.b) + np.exp(0.4 * df.c) * rng.normal(size=400)
    assert efm("y ~ a + b + s(c)", df).fit().cov_type == "HC3"
