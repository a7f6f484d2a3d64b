"""Tests of the model's form: is a GLM enough, or one curve for all levels, or these indices?"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from sim_efm.common.arrays import Array
from sim_efm.common.display import LEAST_P
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance import score
from sim_efm.covariance.distributions import FDistribution
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.coordinates import whiten
from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import Root
from sim_efm.equation.subsamples import subsample
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.outcome import HypothesisTest, reported
from sim_efm.search import linearity
from sim_efm.search.modifier import main_effects
from sim_efm.search.null import fit_null
from sim_efm.search.straight import against_line

#: `index_test` draws this many patterns of signs, on at most about this many rows.
_DRAWS, _MOST_ROWS = 399, 10_000
#: With fewer draws than this beyond the statistic, their tail is extrapolated.
_FEW_DRAWS = 8


def _robust(fitted: Fitted) -> bool | None:
    """None leaves it to each test to check the variance where it matters."""
    return None if fitted.fit.settings.auto else fitted.robust


def _notes(fitted: Fitted, converged: bool) -> list[Note]:
    doubts = [] if converged else [Note(Kind.CONVERGENCE, "The fit under H0 did not converge.")]
    return fitted.caveats + fitted.notes_of(Kind.VARIANCE) + doubts


def _kept_test(fitted: Fitted) -> linearity.Evidence | None:
    """The test that the search made before it chose a line. Only it had a curve to compare."""
    return fitted.fit.indices[0].search.linearity if fitted.plain else None


def linearity_test(fitted: Fitted) -> HypothesisTest:
    """Test the GLM with the same family, link and columns."""
    fitted.covariance("linearity_test()")
    fitted.require_rows()
    if (found := _kept_test(fitted)) is not None:
        line, converged = fitted.state, fitted.fit.converged
    else:
        found, root = against_line(fitted.leverage, _robust(fitted))
        line, converged = root.state, root.converged
    family = fitted.family
    enough = f"a {family.straight_name} with the {family.link_name} link is enough"
    return reported(
        f"Linearity test ({found.route}; p-value adjusted for two tests)",
        f"{'every' if len(fitted.spans) > 1 else 'the link'} curve is a straight line, so {enough}",
        found.statistic,
        found.df,
        found.pvalue,
        _notes(fitted, converged),
        {"deviance": fitted.state.deviance, "GLM deviance": line.deviance},
    )


def linearity_of(fitted: Fitted) -> tuple[float, int] | None:
    """The p-value of `linearity_test` and its number of rows, as the summary shows them.

    None if there is nothing to test: the user asked for a line, or dummies allow no other curve.
    """
    if fitted.kept_rows is None or fitted.fit.covariance is None:
        return fitted.fit.statistics.linearity
    if all(i.straight and not i.search.stop.allows_a_test for i in fitted.fit.indices):
        return None
    if (kept := _kept_test(fitted)) is not None:
        return kept.pvalue, kept.rows
    pvalue = fitted.remembered(
        "linearity", lambda: against_line(fitted.leverage, _robust(fitted), LEAST_P)[0].pvalue
    )
    return pvalue, fitted.fit.statistics.nobs


def _with_shifts(problem: Problem) -> Problem:
    """One curve for all levels, and a dummy for each in the linear part."""
    assert problem.level is not None
    dummies = 1.0 * (problem.level[:, None] == np.arange(1, problem.levels))
    wider = replace(
        problem,
        columns=np.hstack((problem.columns, dummies)),
        centre=np.append(problem.centre, dummies.mean(axis=0)),
        basis=linalg.block_diag(problem.basis, np.diag(problem.loss.unit / dummies.std(axis=0))),
        discrete=np.append(problem.discrete, np.ones(problem.levels - 1, dtype=bool)),
        level=None,
        levels=1,
        line=None,
    )
    return replace(
        wider, level_penalty=problem.level_penalty.restricted(np.eye(problem.size, wider.size))
    )


def curve_test(fitted: Fitted) -> HypothesisTest:
    """At the fit with one curve and a shift for each level, test a line and a spline for each.

    Curves that run opposite ways leave that fit no direction, so the drop in deviance is used too.
    """
    fitted.covariance("curve_test()")
    fitted.require_rows()
    fitted, by = fitted.relaxed, fitted.spec.layout.by
    if by is None:
        raise ValueError('curve_test() compares the curves of a model with by=, such as by="arm".')
    state, problem = fitted.state, fitted.problem
    if problem.levels == 1:
        raise ValueError(f"Only one level of {by} has a curve, so there are none to compare.")
    if problem.modifier:
        return _modifier_test(fitted)
    null = fit_null(
        _with_shifts(problem),
        np.append(state.theta, np.zeros(problem.levels - 1)),
        state.bandwidths,
    )
    t = null.state.problem.index(null.state.theta)
    common = np.column_stack((t, linearity.bends(t, problem.count)))
    each = linearity.by_level(common, problem)
    hypothesis = f"the curves for the levels of {by} differ only by a shift"
    terms = each[:, :: common.shape[1]], each, common
    return _by_level_test(fitted, null, terms, "Test of equal curves", hypothesis)


def _modifier_test(fitted: Fitted) -> HypothesisTest:
    """At the main effects alone, test the straight interactions, and those of second order."""
    problem, null = fitted.problem, main_effects(fitted.problem, fitted.state)
    lines, bows = (
        problem.whitened()[:, problem.parts[0].coordinates],
        linearity.second_order(problem),
    )
    return _by_level_test(
        fitted,
        null,
        (linearity.by_level(lines, problem), linearity.by_level(bows, problem), lines[:, :0]),
        "Test of effect modification",
        f"the effect of {fitted.spec.layout.by} on the {fitted.family.link_name} scale is the same "
        "in every row",
    )


def _by_level_test(
    fitted: Fitted, null: Root, terms: tuple[Array, Array, Array], name: str, hypothesis: str
) -> HypothesisTest:
    """``terms`` are the levels' lines, their bends, and what all of them may have in common.

    A line for each level is the plainest difference, so it gets a score test to itself. Fisher's
    rule joins it to that of the bends, and Bonferroni's joins both to the drop in deviance.
    """
    # A modifier that the fit has missed looks like a wrong variance, so that is checked afresh.
    robust = True if fitted.robust and not fitted.problem.modifier else _robust(fitted)
    if fitted.problem.modifier and fitted.family.known_variance and fitted.fit.settings.auto:
        robust = True  # Such a likelihood's own variance holds only if the main effects are right.
    leverage = Leverage(null.state)
    straight, bent, common = terms
    lines = linearity.added_terms(leverage, straight, robust, common)
    rest = linearity.added_terms(leverage, bent, robust, np.hstack((common, straight)))
    pvalue = FDistribution(4).tail(-2 * np.log(np.maximum([lines[2], rest[2]], 1e-300)).sum())
    main = linearity.Evidence(
        "score test", lines[0] + rest[0], lines[1] + rest[1], pvalue if rest[1] else lines[2]
    )
    found = linearity.either(main, linearity.drop_in_deviance(null.state, fitted.leverage, [0]))
    return reported(
        f"{name} ({found.route}; p-value adjusted for two tests)",
        hypothesis,
        found.statistic,
        found.df,
        found.pvalue,
        _notes(fitted, null.converged),
        {"deviance": fitted.state.deviance, "under H0": null.state.deviance},
    )


def index_test(fitted: Fitted) -> HypothesisTest:
    """Look for a direction along which the residuals tilt or bow.

    With u = (1, whitened columns), Σ r u uᵀ is 0 on average if the model holds. Its largest
    eigenvalue is compared with those that random signs on the units' residuals give.
    """
    fitted.covariance("index_test()")
    fitted.require_rows()
    fitted = fitted.relaxed
    state, sample = fitted.state, subsample(fitted.problem, _MOST_ROWS)
    leverage = fitted.leverage
    if sample is not state.problem:
        leverage = Leverage(evaluate(sample, state.theta, state.bandwidths, state.curves))
    state, split = leverage.state, fitted.split
    standard = (sample.columns[:, :split] - sample.centre[:split]) / np.where(
        fitted.fit.free, fitted.fit.sd, np.inf
    )[:split]
    basis = whiten((standard.T * sample.count) @ standard / sample.observations)[0]
    z = standard @ basis
    positions = [sample.index(state.theta, k) for k in range(len(sample.parts))]
    known = linalg.orth(np.linalg.lstsq(z, np.column_stack(positions), rcond=None)[0])
    if known.shape[1] == z.shape[1] == 1:
        raise ValueError("The index has one column, so there is no other direction to miss.")
    # Far rows are pulled in, since heavy tails would otherwise pick the direction.
    u = np.column_stack((np.ones(len(z)), z))
    u /= np.sqrt(np.maximum((u * u).mean(axis=1), 1.0))[:, None]
    scores = _signed_scores(leverage, positions)
    moments = np.array([(u.T * column) @ u for column in scores.T])
    sizes = np.abs(np.linalg.eigvalsh(moments)).max(axis=1)
    values, vectors = np.linalg.eigh(moments[0])
    vectors = vectors[1:] - (
        known @ (known.T @ vectors[1:]) if known.shape[1] < len(known) else 0.0
    )
    best = np.linalg.eigh((vectors * values**2) @ vectors.T)[1][:, -1]
    direction = pd.Series(
        basis @ best / np.where(fitted.fit.free, fitted.fit.sd, np.inf)[:split],
        fitted.names[:split],
    )
    direction = direction[basis.any(axis=1) | (np.arange(split) < fitted.spans[0].stop)]
    direction /= np.linalg.norm(direction) * np.sign(direction.iloc[np.abs(direction).argmax()])
    pvalue = _tail(sizes[0], sizes[1:])
    return reported(
        f"Test for a missed direction ({_DRAWS} draws of the residuals' signs)",
        "the mean depends on the indices' columns only through the fitted curves",
        float(special.chdtri(1, max(pvalue, 1e-300))),
        1,
        pvalue,
        fitted.caveats,
        {"direction": direction},
    )


def _signed_scores(leverage: Leverage, positions: list[Array]) -> Array:
    """The rows' scores, then copies with random signs, each net of what the model could fit.

    That includes a spline along each index, so that a curve's own bias is no missed direction.
    """
    state, problem = leverage.state, leverage.state.problem
    units, weight = problem.units, state.weight[:, None] + 1e-300
    if units.clusters is None:  # Signs go by their hashes, so that the rows' order does not matter.
        unit, scores = (
            np.argsort(np.lexsort((problem.loss.y, problem.hashes.round(7)))),
            np.sqrt(leverage.row_squares(0.5)),
        )
    else:
        unit, scores = units.clusters, leverage.bias_reduced
    rng = np.random.default_rng(0)
    errors = rng.choice([-1.0, 1.0], (unit.max() + 1, _DRAWS))[unit] * scores[:, None] / weight
    errors += state.expansion.random_effects(rng, state.dispersion, _DRAWS)
    net = np.column_stack((state.scores, state.expansion.curvature(errors)))
    net -= state.expansion.curvature(score.moved_by(leverage, net))
    splines = [np.column_stack((t * t, linearity.bends(t, problem.count))) for t in positions]
    bends = score.for_terms(
        leverage, np.hstack([linearity.by_level(splines[0], problem), *splines[1:]])
    ).gradients
    return net - state.expansion.curvature(bends @ (bends.T @ net))


def _tail(statistic: float, draws: Array) -> float:
    beyond = np.count_nonzero(draws >= statistic)
    if beyond >= _FEW_DRAWS:
        return (1 + beyond) / (1 + len(draws))
    top = np.sort(draws)[-len(draws) // 10 :]  # The top tenth falls off about exponentially.
    decay = (statistic - top[0]) / (np.mean(top - top[0]) + 1e-300)
    return float(min(0.1 * np.exp(-decay), (1 + _FEW_DRAWS) / (1 + len(draws))))
