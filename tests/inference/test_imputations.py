"""Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sim_efm import Binomial, efm, pool
from tests.data import survey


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
