"""Infinite coefficients are named and shown as NaN, and the others are those of the limit."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import sim_efm
from sim_efm import Binomial, NegativeBinomial, PerfectSeparationWarning, Poisson, efm
from tests.data import PAIRS, from_r, normal_columns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def separated(model, *names, **options):
    with pytest.warns(PerfectSeparationWarning, match=f"{names[0]}.* infinite"):
        results = model.fit(**options)
    table = results.tidy().set_index("term")
    assert table.loc[list(names)].drop(columns="part").isna().all(axis=None)
    assert table.drop(list(names)).p_value.notna().all()
    assert "infinite" in str(results.summary())
    return results.rescale("link")


@pytest.mark.parametrize(
    "family", [Binomial(), PAIRS["probit"], Poisson(), NegativeBinomial(alpha=1)]
)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-6, 1, -1e4]), pair=st.booleans())
def test_a_dose_that_only_zeros_have(family, seed, unit, pair):
    df, rng = normal_columns(200, seed)
    df["y"] = rng.binomial(1, expit(df.a - df.b)) * (1 if isinstance(family, Binomial) else 3)
    dose = unit * rng.exponential(size=200) * (df.y == 0) * (rng.random(200) < 0.2)
    df["dose"] = dose + pair * unit * df.c  # With c, only the difference of two columns separates.
    names = ("c", "dose") if pair else ("dose",)
    results = separated(efm("y ~ a + b + c + dose", df, family), *names, bandwidth="straight")
    limit = smf.glm("y ~ a + b + c", df[dose == 0], family=family).fit(tol=1e-12)
    assert_allclose(results.params[["a", "b"]], limit.params[["a", "b"]], atol=1e-4)
    assert results.nobs == len(results.model.endog) == limit.nobs


@pytest.mark.parametrize("pattern", ["dose", "treated"])
@pytest.mark.parametrize("bandwidth", ["straight", "cv"])
def test_absorbed_effects_take_part_in_the_separation(pattern, bandwidth):
    df, rng = normal_columns(600)
    df = df.assign(unit=np.arange(600) // 6, year=np.arange(600) % 6)
    df["y"] = rng.poisson(np.exp(1 + 0.5 * df.a - 0.3 * df.b))
    if pattern == "dose":
        df["x"] = (df.y == 0) * rng.exponential(size=600)
        exact = df.x > 0
    else:
        df["x"], exact = 1.0 * (df.unit < 20) * (df.year > 2), (df.unit < 20) & (df.year <= 2)
        df.loc[exact, "y"] = 0
    options = {"family": Poisson(), "absorb": "unit + year"}
    results = separated(efm("y ~ a + b + x", df, **options), "x", bandwidth=bandwidth)
    limit = efm("y ~ a + b", df[~exact], **options).fit(bandwidth=bandwidth).rescale("link")
    assert_allclose(results.params[:2], limit.params, atol=1e-4)
    assert_allclose(results.bse[:2], limit.bse, rtol=1e-3)


@pytest.mark.parametrize("name", ["early", "late", "spared"])
def test_cox_has_the_limit_that_coxph_approaches(name, tmp_path):
    df, expected = from_r("difficult_cases", "cox")
    results = efm(f"Surv(t, e) ~ a + b + {name}", df).fit(bandwidth="straight").rescale("link")
    assert np.isnan(results.params[name])
    assert_allclose(results.params[:2], expected[name]["coef"], atol=1e-4)
    assert_allclose(results.bse[:2], expected[name]["se"], rtol=1e-3)
    assert results.concordance == pytest.approx(expected[name]["concordance"], abs=1e-3)
    results.save(tmp_path / "fit")
    loaded = sim_efm.load(tmp_path / "fit")
    assert loaded.qlr_test("a").statistic == pytest.approx(results.qlr_test("a").statistic)
    assert np.isfinite(loaded.get_margeff().margeff).tolist() == [True, True, False]


def test_a_level_without_events_survives():
    df = from_r("difficult_cases", "cox")[0]
    results = efm("Surv(t, e) ~ a + b + C(spared)", df).fit()
    assert (results.predict_survival(df[df.spared == 1], [0.5, 1]) == 1).all(axis=None)
    results = efm("Surv(t, e) ~ a + b", df, by="C(spared)").fit()
    assert (results.predict_survival(df[df.spared == 1], [0.5, 1]) == 1).all(axis=None)


@pytest.mark.parametrize("size", [2, 5])
def test_matched_sets_that_are_all_discordant_one_way(size):
    df, rng = normal_columns(150 * size)
    df["set"] = np.arange(len(df)) // size
    df["y"] = 1 * ((df.a + rng.gumbel(size=len(df))).groupby(df.set).rank() == size)
    df["x"] = 1.0 * (df.set < 20) * df.y + (df.set > 140)
    results = separated(efm("y ~ a + b + x", df, Binomial(), strata="set"), "x", bandwidth=1e6)
    limit = efm("y ~ a + b", df[df.set >= 20], Binomial(), strata="set").fit(bandwidth=1e6)
    assert_allclose(results.params[:2], limit.rescale("link").params, atol=1e-4)


@pytest.mark.filterwarnings("error::sim_efm.PerfectSeparationWarning")
@pytest.mark.parametrize("wild", [1e3, 1e6, 1e9])
def test_wild_values_are_not_taken_for_separation(wild):
    df, rng = normal_columns(200)
    df["y"] = rng.binomial(1, expit(df.a - df.b))
    clean = efm("y ~ a + b", df[~((df.index < 20) & (df.y == 1))], Binomial()).fit(bandwidth=1e6)
    df.loc[(df.index < 20) & (df.y == 1), "a"] = wild
    results = efm("y ~ a + b", df, Binomial()).fit(bandwidth=1e6)
    assert results.deviance == pytest.approx(clean.deviance, abs=1e-3)


def test_an_infinite_coefficient_is_not_tested_and_dask_refuses_it():
    df, rng = normal_columns(300)
    df["y"] = rng.poisson(np.exp(df.a))
    df["dose"] = (df.y == 0) * rng.exponential(size=300)
    results = efm("y ~ a + b + dose", df, Poisson()).fit()
    with pytest.raises(ValueError, match="infinite"):
        results.qlr_test("dose")
    assert not results.diagnose().table.ok["Identification"]
    with pytest.raises(ValueError, match="'dose' is infinite"):
        efm("y ~ a + b + dose", dd.from_pandas(df, 3), Poisson()).fit()
