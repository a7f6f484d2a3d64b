"""The fit against the plain equations, and against the GLM in the limit."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sim_efm import SIM, Poisson, efm
from sim_efm.loss.glm import as_family
from tests.data import PAIRS, family_data
from tests.reference import Reference

FORMULA = "y ~ x1 + x2 + x3"
COLUMNS = ["x1", "x2", "x3"]


def assert_matches(results, reference):
    params, cov = reference.solve(results.params, not as_family(reference.family).fixed_scale)
    bse = np.sqrt(np.diag(cov))
    assert results.converged
    assert np.abs((results.params - params) / bse).max() < 0.1
    assert_allclose(results.bse, bse, rtol=0.03)
    assert_allclose(results.cov_params() / np.outer(bse, bse), cov / np.outer(bse, bse), atol=0.06)


@pytest.mark.parametrize("name", PAIRS)
def test_root_and_errors_match_the_plain_equations(name):
    df, bandwidth = family_data(name), 1.5 if name in ("logit", "probit", "cloglog") else 0.9
    results = efm(FORMULA, df, PAIRS[name]).fit(bandwidth=bandwidth)
    assert_matches(results, Reference(df[COLUMNS], df.y, PAIRS[name], bandwidth))


@pytest.mark.parametrize(("kernel", "bandwidth"), [("biweight", 0.8), ("gaussian", 0.3)])
def test_other_kernels_match_the_plain_equations(kernel, bandwidth):
    df = family_data("gaussian")
    results = efm(FORMULA, df).fit(bandwidth=bandwidth, kernel=kernel)
    assert_matches(results, Reference(df[COLUMNS], df.y, PAIRS["gaussian"], bandwidth, kernel))


@pytest.mark.parametrize("name", ["gaussian", "logit", "poisson", "gamma-log"])
def test_weights_offset_and_linear_part_match_the_plain_equations(name):
    df, rng = family_data(name), np.random.default_rng(0)
    w, offset = rng.integers(1, 4, len(df)), 0.4 * rng.normal(size=len(df))
    model = efm(FORMULA, df, PAIRS[name], linear="z", var_weights=w, offset=offset)
    reference = Reference(df[COLUMNS], df.y, PAIRS[name], 1.5, w=w, offset=offset, z=df[["z"]])
    assert_matches(model.fit(bandwidth=1.5, cov_type="nonrobust"), reference)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", PAIRS)
def test_a_very_wide_bandwidth_gives_the_glm(name):
    df, family = family_data(name), PAIRS[name]
    scale = None if as_family(family).fixed_scale else "X2"
    ours = efm(FORMULA + " + z", df, family).fit(bandwidth=1e4)
    start = np.append(family.link(df.y.mean()), np.zeros(4))
    glm = smf.glm(FORMULA + " + z", df, family=family).fit(scale=scale, start_params=start)
    null = smf.glm(FORMULA, df, family=family).fit(start_params=start[:4])
    direction = glm.params[1:] / np.linalg.norm(glm.params[1:]) * np.sign(glm.params["x1"])
    assert_allclose(ours.params, direction, atol=1e-3)
    assert_allclose(ours.fittedvalues, glm.fittedvalues, rtol=5e-3)
    for field in ("deviance", "null_deviance", "pearson_chi2", "scale", "df_resid", "df_model"):
        assert getattr(ours, field) == pytest.approx(getattr(glm, field), rel=2e-3), field
    drop = (null.deviance - glm.deviance) / glm.scale
    assert ours.qlr_test("z").statistic == pytest.approx(drop, rel=0.01, abs=0.01)
    assert ours.wald("z").statistic == pytest.approx(glm.tvalues["z"] ** 2, rel=0.05, abs=0.01)


@pytest.mark.parametrize("name", ["gaussian", "logit", "poisson", "gamma-log"])
def test_likelihood_and_residuals_are_the_glms_in_the_limit(name):
    df, rng = family_data(name), np.random.default_rng(0)
    extras = {"freq_weights": rng.integers(1, 4, len(df)), "offset": rng.normal(size=len(df)) / 3}
    ours = efm(FORMULA, df, PAIRS[name], linear="z", **extras).fit(
        bandwidth=1e4, cov_type="nonrobust"
    )
    glm = smf.glm(FORMULA + " + z", df, family=PAIRS[name], **extras).fit()
    for field in ("llf", "aic", "deviance", "null_deviance", "nobs", "df_resid"):
        assert getattr(ours, field) == pytest.approx(getattr(glm, field), rel=1e-3), field
    assert ours.bic == pytest.approx(glm.bic_llf, rel=1e-3)
    for field in ("resid_response", "resid_pearson", "resid_deviance"):
        assert_allclose(getattr(ours, field), getattr(glm, field), rtol=1e-3, atol=5e-3)
    assert_allclose(ours.linear_params, glm.params[["z"]], atol=1e-3)
    assert_allclose(ours.bse["z"], glm.bse["z"], rtol=5e-3)


def test_a_dominant_column_gets_the_least_squares_t(df):
    ours, ols = efm("y ~ x1 + x2 + z", df).fit(bandwidth=1e4), smf.ols("y ~ x1 + x2 + z", df).fit()
    assert_allclose(ours.tvalues, ols.tvalues[1:], rtol=2e-3)
    assert ours.wald(["x1", "z"]).statistic == pytest.approx(
        2 * ols.f_test("x1=0, z=0").fvalue, rel=2e-3
    )


@pytest.mark.parametrize("name", PAIRS)
def test_the_score_is_the_slope_of_the_deviance(name):
    y = family_data(name).y.to_numpy(dtype=float)
    quasi = as_family(PAIRS[name]).loss(y, np.ones(len(y))).family
    eta = quasi.link(np.full(len(y), y.mean()))
    step = 1e-5 * quasi.unit(eta)
    up, down = (quasi.unit_deviance(y, quasi.mean(eta + sign * step)) for sign in (1, -1))
    assert_allclose((down - up) / (4 * step), quasi.score(y, eta)[1], rtol=1e-4, atol=1e-6)
    assert np.isfinite(quasi.score(y[:2], np.array([-800.0, 800.0]))).all()


def test_summed_exposures_agree_with_cells_by_offset(monkeypatch):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(30_000, 3))
    exposure = rng.lognormal(x[:, 0] + 12, 1)
    y = rng.poisson(exposure * np.exp(np.sin(x[:, 0] + x[:, 1]) - 12))
    model = SIM(y, x, Poisson(), exposure=exposure)
    summed = model.fit(bandwidth=0.4, cov_type="nonrobust")
    monkeypatch.setattr("sim_efm.smoothing.local._MANY_ROWS", np.inf)
    binned = model.fit(bandwidth=0.4, cov_type="nonrobust")
    assert 0 < ((summed.params - binned.params) / binned.bse).abs().max() < 0.05
    np.testing.assert_allclose(summed.bse, binned.bse, rtol=2e-3)
    assert np.median(np.abs(summed.fittedvalues / binned.fittedvalues - 1)) < 2e-3
