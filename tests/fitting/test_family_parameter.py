"""The family's own parameter."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import NegativeBinomial, Poisson, Tweedie, efm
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
    with pytest.raises(ValueError, match="cannot go with Poisson"):
        model.fit(estimate_family=True)
