"""Score tests for terms that a fit leaves out, and the test of the ordinary GLM."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from sim_efm.arrays import Array
from sim_efm.estimation.coordinates import as_one_index
from sim_efm.estimation.fit import fit_glm
from sim_efm.fitting.covariance import Sampling, fitted_sampling
from sim_efm.fitting.records import Fitted
from sim_efm.fitting.statistics import pearson
from sim_efm.inference.outcome import HypothesisTest

#: The share of the level spent on curves in the GLM's own direction.
_MAIN_SHARE = 0.9


def bends(x: Array) -> Array:
    """A natural cubic spline in x with five knots, without its straight part."""
    knots = np.unique(np.quantile(x, [0.05, 0.275, 0.5, 0.725, 0.95]))
    if len(knots) < 3:  # Mostly one value: take the knots from the others.
        knots = np.unique(np.quantile(np.unique(x), [0.0, 0.25, 0.5, 0.75, 0.95]))
    width = knots[-1] - knots[0] + 1e-300
    u, knots = np.clip((x - knots[0]) / width, -10, 10), (knots - knots[0]) / width
    cubes = np.maximum(u[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return slopes[:, :-1] - slopes[:, -1:]


def added_terms(sampling: Sampling, extra: Array) -> tuple[float, int, float]:
    """Rao's statistic, df and p-value for adding columns to the linear predictor."""
    state = sampling.state
    if not extra.size:
        return 0.0, 0, 1.0
    total = (extra.T * state.weight) @ extra
    spread = state.smooth.grid.matrix()
    extra = extra - spread @ (
        state.projection.matrix() @ (spread.T @ (extra * state.weight[:, None]))
    )
    overlap = sum(block.T @ extra[rows] for rows, block in state.gradients(state.weight))
    for rows, block in state.gradients():
        extra[rows] -= block @ (sampling.bread @ overlap)
    # Keep the directions that the model does not already span.
    ridge = 1e-12 * np.trace(total) * np.eye(len(total)) + 1e-300 * np.eye(len(total))
    shares, vectors = linalg.eigh((extra.T * state.weight) @ extra, total + ridge)
    extra = extra @ vectors[:, shares > 1e-5]
    if not extra.size:
        return 0.0, 0, 1.0
    score = state.residual @ extra
    statistic = float(score @ np.linalg.lstsq(sampling.variance_of(extra), score, rcond=1e-12)[0])
    return statistic, extra.shape[1], float(special.chdtrc(extra.shape[1], statistic))


def linearity(fitted: Fitted) -> HypothesisTest:
    """Test the GLM with the same family, link and columns, in two ways at once.

    The drop in deviance has no χ² law, since the direction and the bandwidth were chosen to
    enlarge it. So a score test for bends along the GLM's own index does most of the work. A
    symmetric or oscillating curve hides its direction from the GLM; for those the drop is
    held against a deliberately generous χ². Bonferroni's rule joins the two.
    """
    covariance, fit, own = (
        fitted.covariance("linearity_test()"),
        fitted.fit,
        fitted_sampling(fitted),
    )
    solution = fit_glm(as_one_index(fitted.problem))
    glm, problem = solution.state, solution.state.problem
    statistics = replace(fit.statistics, df_model=problem.size)
    if fit.settings.estimate_scale:
        chi2 = pearson(problem.quasi, problem.y, problem.w, glm.mu)
        statistics = replace(
            statistics,
            scale=max(chi2 / statistics.divisor, 1e-12 * problem.null_deviance),
        )
    index = problem.columns[:, : fitted.split] @ (problem.basis @ glm.theta)[: fitted.split]
    statistic, df, pvalue = added_terms(
        replace(own, state=glm, statistics=statistics), bends(index)
    )

    tested = np.diag(own.bread) > 0
    inflation = np.diag(covariance)[tested] / (fit.statistics.scale * np.diag(own.bread)[tested])
    drop = (glm.deviance - fitted.state.deviance) / (statistics.scale * inflation.max(initial=1.0))
    generous = 3 * (fitted.problem.index_size - 1) + 2 * fit.statistics.edf
    routes = [
        (pvalue / _MAIN_SHARE, statistic, df, "score test for bends"),
        (
            special.chdtrc(generous, max(drop, 0.0)) / (1 - _MAIN_SHARE),
            drop,
            generous,
            "drop in deviance",
        ),
    ]
    pvalue, statistic, degrees, route = min(routes, key=lambda item: item[0])
    notes = fitted.caveats + ([] if solution.converged else ["The GLM did not converge."])
    if fit.variance_doubted:
        notes.append(
            'The variance function looks wrong, and this test with it. Refit with cov_type="HC3".'
        )
    return HypothesisTest(
        f"Linearity test ({route}; p-value adjusted for two tests)",
        "the link curve is a straight line, so a GLM with the "
        f"{type(fitted.spec.family.link).__name__} link is enough",
        statistic,
        degrees,
        min(float(pvalue), 1.0),
        notes,
        {"deviance": fitted.state.deviance, "GLM deviance": glm.deviance},
    )
