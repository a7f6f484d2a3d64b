"""The bias correction, against the second pass written out with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sim_efm import Poisson, efm
from tests.data import survey
from tests.reference import local_linear

OPTIONS = {"bandwidth": 1.2, "bias_correction": True, "cov_type": "nonrobust"}


def test_the_fit_its_edf_and_its_errors_are_those_of_the_twiced_smoother():
    df = survey(800).query("abs(x1) < 1.6")
    results = efm("y ~ s(x1)", df).fit(**OPTIONS)
    once = local_linear(df.x1.to_numpy(), np.ones(len(df)), 1.2)[0]
    twice = 2 * once - once @ once
    assert np.abs((twice - once) @ df.y).max() > 0.04
    assert_allclose(results.fittedvalues, twice @ df.y, atol=0.03)
    assert results.edf == pytest.approx(np.trace(twice), rel=0.02)
    bias = 2 * (twice @ results.fittedvalues - results.fittedvalues)
    errors = np.sqrt(results.scale * (twice**2).sum(axis=1) + bias**2)
    assert np.median(results.get_prediction().se_mean / errors) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "model", [{}, {"by": "g"}, {"indices": {"z": "z"}}, {"absorb": "g"}], ids=str
)
def test_one_corrected_curve_gives_the_deviance_the_effects_and_the_total(model):
    df, family = survey(900), Poisson()
    once, twice = (
        efm("k ~ x1 + x2", df, family, exposure="w", **model).fit(
            **OPTIONS | {"bias_correction": on}
        )
        for on in (False, True)
    )
    assert twice.deviance < once.deviance
    assert twice.deviance == pytest.approx(family.deviance(df.k, twice.predict(df)))
    high, low = (twice.predict(df.assign(x1=value)).mean() for value in (0.5, 0))
    assert twice.get_contrast({"x1": 0.5}, {"x1": 0}).estimate == pytest.approx(high - low)
    assert twice.fittedvalues.sum() == pytest.approx(df.k.sum(), rel=0.005)
