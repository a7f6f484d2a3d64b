"""The family's own parameter, and Rubin's rules."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import Binomial, NegativeBinomial, Poisson, Tweedie, efm, pool
from tests.data import survey

NB = json.loads((Path(__file__).parents[1] / "fixtures" / "glm_nb.json").read_text())


def interval(results):
    return [float(v) for v in re.search(r"interval \[(.*), (.*)\]", results.notes[0]).groups()]


def test_a_straight_negative_binomial_is_glm_nb(tmp_path):
    family = NegativeBinomial(alpha=3.0)
    model = efm("y ~ a + b", pd.DataFrame(NB["data"]), family, exposure="e")
    model.fit(bandwidth=1e6, cov_type="nonrobust", estimate_family=True).save(tmp_path / "fit")
    results = sim_efm.load(tmp_path / "fit").rescale("link")
    assert family.alpha == model.family.alpha == 3.0
    assert results.family.alpha == pytest.approx(NB["alpha"], rel=2e-3)
    assert_allclose([results.params, results.bse], [NB["coef"], NB["se"]], 2e-3)
    assert_allclose([results.llf, results.aic], [NB["llf"], NB["aic"]], 1e-6)
    assert interval(results)[0] < 0.5 < interval(results)[1] < 0.8


@pytest.mark.parametrize("power", [1.3, 1.7])
def test_tweedies_power_is_found_under_a_bent_curve(power):
    rng, df = np.random.default_rng(0), survey(1500)
    mean = np.exp(1.5 * np.tanh(df.x1 - df.x2))
    claims = rng.poisson(mean ** (2 - power) / (2 - power))
    df["cost"] = rng.gamma(claims * (2 - power) / (power - 1), (power - 1) * mean ** (power - 1))
    results = efm("cost ~ x1 + x2", df, Tweedie()).fit(estimate_family=True)
    assert results.family.var_power == pytest.approx(power, abs=0.04)
    assert 0.01 < np.ptp(interval(results)) < 0.08


def test_overdispersion_offers_it_and_other_families_refuse_it():
    model = efm("y ~ a + b", pd.DataFrame(NB["data"]), Poisson(), exposure="e")
    assert "estimate_family=True" in " ".join(model.fit().notes)
    with pytest.raises(ValueError, match="Poisson has none"):
        model.fit(estimate_family=True)


def imputed(m=5):
    df = survey()
    noise = np.random.default_rng(1).normal(size=(m, len(df)))
    return [df.assign(x2=df.x2 + 0.7 * e * (df.index % 3 == 0)) for e in noise]


def test_straight_fits_are_pooled_by_rubins_rules_written_out():
    frames = imputed()
    pooled = pool(efm("y ~ z + x1 + x2", d).fit(bandwidth=1e6, cov_type="HC1") for d in frames)
    fits = [smf.ols("y ~ z + x1 + x2", d).fit(cov_type="HC1") for d in frames]
    params = pd.DataFrame([fit.params for fit in fits]).iloc[:, 1:]
    within, between = (
        (pd.DataFrame([f.bse for f in fits]).iloc[:, 1:] ** 2).mean(),
        1.2 * params.var(),
    )
    assert_allclose(pooled.params, params.mean(), atol=1e-6)
    assert_allclose(pooled.bse, np.sqrt(within + between), 1e-5)
    assert (pooled.tidy().df.to_numpy() < 4 * ((within + between) / between) ** 2).all()
    rise, df = between / within, pooled.tidy().df.to_numpy()
    assert_allclose(pooled.frac_miss_info, (rise + 2 / (df + 3)) / (rise + 1), 1e-4)
    assert pooled.wald("z").pvalue == pytest.approx(pooled.pvalues["z"])
    assert pooled.wald(["z", "x2"]).pvalue < 1e-6
    effects, unit = pooled.get_margeff(), pooled.get_contrast({"x2": 1}, {"x2": 0})
    assert_allclose(effects.conf_int(), pooled.conf_int(), 1e-4)
    assert_allclose(np.diag(effects.cov_params()), pooled.bse**2, 1e-4)
    assert_allclose(unit.conf_int(), pooled.conf_int().loc["x2"], 1e-4)
    assert pooled.get_joint_effect().shares.sum() == pytest.approx(1)
    assert len(pooled.get_joint_effect(by="g").summary_frame()) == 5
    assert "FMI" in str(pooled.summary())
    assert_allclose(
        pooled.tidy()[["link_estimate", "link_std_error"]].T, [pooled.params, pooled.bse]
    )


def test_signs_of_beta_and_bends_may_differ_between_imputations():
    frames = [d.assign(z=d.z * (-1) ** k) for k, d in enumerate(imputed(4))]
    widths = (0.8, 0.8, 1e6, 1e6)
    fits = [efm("y ~ z + x1 + x2", d).fit(bandwidth=h) for d, h in zip(frames, widths, strict=True)]
    assert np.ptp([np.sign(fit.params["x1"]) for fit in fits]) == 2
    pooled = pool(fits)
    assert pooled.params["x1"] == pytest.approx(fits[0].rescale("link").params["x1"], abs=0.1)
    assert pooled.bse["x1"] < 0.1
    assert "bends in 2 of the 4" in str(pooled.summary())


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("b ~ x1", {}, {}, "terms"),
        ("k ~ x1 + x2", {}, {}, "response"),
        ("b ~ x1 + x2", {"family": Binomial()}, {}, "family"),
        ("b ~ x1 + x2", {"var_weights": "k"}, {}, "weights"),
        ("b ~ x1 + x2", {}, {"shape": "monotone"}, "constraints"),
    ],
)
@pytest.mark.filterwarnings("ignore::sim_efm.IdentificationWarning")
def test_fits_of_different_models_are_refused(df, formula, model, options, message):
    first = efm("b ~ x1 + x2", df).fit()
    with pytest.raises(ValueError, match=message):
        pool([first, efm(formula, df, **model).fit(**options)])
    with pytest.raises(ValueError, match="two fits or more"):
        pool([first])
