"""Links that can leave the mean's range: the optimum on its boundary, or a refusal."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.genmod.families import links

from sim_efm import Binomial, IdentificationWarning, InverseGaussian, Poisson, efm
from sim_efm.loss.newton import LinearModel
from tests.data import normal_columns

#: The family, a draw of the response along an index, and the range of η.
CASES = {
    "log-binomial": (
        Binomial(links.Log()),
        lambda t, rng: rng.binomial(1, special.expit(1 + 2 * t)),
        (-np.inf, -1e-4),
    ),
    "identity Poisson": (
        Poisson(links.Identity()),
        lambda t, rng: rng.poisson(np.exp(t)),
        (1e-3, np.inf),
    ),
    "inverse Gaussian": (
        InverseGaussian(),
        lambda t, rng: rng.wald(np.exp(t / 2), 10),
        (1e-7, np.inf),
    ),
}


def rows(name):
    df, rng = normal_columns(300, names="a b")
    return df.assign(y=CASES[name][1](df.a + df.b / 2, rng), g=np.arange(300) // 10)


@pytest.mark.parametrize("name", CASES)
def test_the_line_is_the_constrained_optimum_and_takes_little_work(name, monkeypatch):
    (family, _, ends), df, calls = CASES[name], rows(name), []
    at = LinearModel.at
    monkeypatch.setattr(LinearModel, "at", lambda *given: calls.append(1) or at(*given))
    told = pytest.warns(
        IdentificationWarning, match=rf"boundary.*{type(family.link).__name__} link"
    )
    # The inverse Gaussian's optimum is only near the boundary, where its deviance is very steep.
    with nullcontext() if name == "inverse Gaussian" else told:
        results = efm("y ~ a + b", df, family).fit(bandwidth="straight")
    x = np.column_stack((np.ones(300), df.a, df.b))
    best = optimize.minimize(
        lambda c: family.deviance(df.y.to_numpy(), family.link.inverse(np.clip(x @ c, *ends))),
        [family.link(df.y.mean()), 0, 0],
        constraints=optimize.LinearConstraint(x, *ends),
        options={"ftol": 1e-9},
    )
    assert results.converged
    assert results.deviance == pytest.approx(best.fun, rel=3e-4)
    assert_allclose(results.rescale("link").params, best.x[1:], rtol=3e-3)
    assert len(calls) < 1000


@pytest.mark.parametrize("argument", ["random", "absorb"])
@pytest.mark.parametrize("name", ["log-binomial", "identity Poisson"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_effects_for_levels_are_refused_on_the_boundary(name, argument):
    family = CASES[name][0]
    message = rf"{argument}= and the {type(family.link).__name__} link.*{type(family).__name__}\(\)"
    with pytest.raises(ValueError, match=message):
        efm("y ~ a + b", rows(name), family, **{argument: "g"}).fit()
