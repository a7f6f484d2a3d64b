"""Wald and quasi-likelihood ratio tests of a restriction."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from sim_efm.arrays import Array
from sim_efm.estimation.coordinates import as_one_index
from sim_efm.estimation.fit import fit_glm, fit_null
from sim_efm.estimation.problem import Problem
from sim_efm.estimation.tether import continuous_span
from sim_efm.exceptions import ConvergenceWarning, warn
from sim_efm.fitting.records import Fitted
from sim_efm.fitting.statistics import constant_fit
from sim_efm.inference import bootstrap
from sim_efm.inference.hypotheses import Restriction
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.messages import listing

_QLR = "Quasi-likelihood ratio test"
_BOOTSTRAP = 'qlr_test(..., method="bootstrap")'


def _fit_notes(fitted: Fitted, restriction: Restriction, asymptotic: bool = True) -> list[str]:
    fit, notes = fitted.fit, [*restriction.notes, *fitted.caveats]
    if (aliased := ~fit.estimated & (fit.sd > 0)).any():
        names = listing(np.array(fitted.names)[aliased], 3)
        notes.append(f"Collinear columns stay out under H0, even if they could stand in: {names}.")
    if asymptotic and fit.liberal and len(restriction.index):
        notes.append(
            f"This test may be liberal, because {fit.liberal}. Check it with {_BOOTSTRAP}."
        )
    if asymptotic and fit.variance_doubted:
        notes.append(
            f'The variance function looks wrong. Use wald() with cov_type="HC3", or {_BOOTSTRAP}.'
        )
    return notes


def empties_index(fitted: Fitted, restriction: Restriction) -> bool:
    return len(restriction.index) == fitted.fit.free[: fitted.split].sum()


def wald(fitted: Fitted, restriction: Restriction) -> HypothesisTest:
    """W = (Bb)ᵀ(BCBᵀ)⁻¹(Bb) cos²θ, where the index has unit variance.

    θ is the angle between the index and the nearest one that obeys H₀. The factor tends to
    1 under H₀, and makes W the least-squares Wald statistic at a very wide bandwidth.
    """
    fit, pivot, split = fitted.fit, fitted.fit.pivot, fitted.split
    if empties_index(fitted, restriction):
        raise ValueError(
            f"H0 ({restriction.text}) sets the whole index to 0, which the unit norm rules out, so "
            "there is no Wald test. qlr_test() can compare the fit with a flat curve."
        )
    assert pivot is not None
    matrix = np.vstack((restriction.index, restriction.linear))
    gap = matrix @ pivot.coefficients - np.append(
        np.zeros(len(restriction.index)), restriction.values
    )
    if len(restriction.index):
        rows, own = restriction.index[:, :split], gap[: len(restriction.index)]
        own *= np.sqrt(max(1 - _quadratic(rows @ pivot.precision @ rows.T, own), 1e-16))
    if fit.clusters is not None and restriction.df >= fit.clusters:
        raise ValueError(
            f"{restriction.df} restrictions cannot be tested with {fit.clusters} clusters. Test "
            "fewer."
        )
    statistic = _quadratic(matrix @ pivot.covariance @ matrix.T, gap)
    name = "Wald test" + (
        "" if fit.settings.cov_type == "nonrobust" else f" ({fit.settings.cov_type})"
    )
    pvalue = float(special.chdtrc(restriction.df, statistic))
    return HypothesisTest(
        name,
        restriction.text,
        statistic,
        restriction.df,
        pvalue,
        _fit_notes(fitted, restriction),
        {},
    )


def _quadratic(matrix: Array, vector: Array) -> float:
    """vᵀM⁻¹v, whatever the units of v's entries."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-100
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return float((((vector / scale) @ vectors) ** 2 / np.maximum(values, 1e-15)).sum())


def null_space(problem: Problem, restriction: Restriction) -> bootstrap.Null:
    """The values of θ that obey a restriction."""
    size, parts, fixed = problem.index_size, [], np.zeros(problem.size)
    for matrix, part in ((restriction.index, slice(size)), (restriction.linear, slice(size, None))):
        rows = matrix @ problem.basis[:, part]
        parts.append(linalg.qr(rows.T)[0][:, len(rows) :] if len(rows) else np.eye(rows.shape[1]))
    if restriction.values.any():
        fixed[size:] = rows.T @ np.linalg.solve(rows @ rows.T, restriction.values)
    return bootstrap.Null(linalg.block_diag(*parts), parts[0].shape[1], fixed)


def qlr(
    fitted: Fitted, restriction: Restriction, plan: bootstrap.Plan | None = None
) -> HypothesisTest:
    """T = (deviance under H₀ − deviance of the fit) / σ̂², both at the fit's bandwidth."""
    state, fit = fitted.state, fitted.fit
    null = null_space(state.problem, restriction)
    problem, notes = null.restrict(state.problem), _fit_notes(fitted, restriction, plan is None)
    if fit.settings.cov_type != "nonrobust" and plan is None:
        notes.append(
            f"This test ignores cov_type={fit.settings.cov_type!r}. Use wald(), or {_BOOTSTRAP}."
        )
    if not null.index_size:
        if plan is not None:
            raise ValueError("H0 leaves no index, so there is no null model to bootstrap from.")
        return _against_flat_curve(fitted, restriction, problem, notes)
    solution = fit_null(problem, state.theta @ null.subspace, state.bandwidth)
    statistic = (solution.state.deviance - state.deviance) / fit.statistics.scale
    if not continuous_span(problem.basis[:, : null.index_size], problem.discrete).size:
        notes.append(
            "H0 leaves no continuous column in the index. That is outside the theorem behind the "
            "chi-squared law, so the p-value is only a rough guide."
        )
    for doubt in _solution_doubts(solution.converged, statistic):
        warn(doubt, ConvergenceWarning)
        notes.append(doubt)
    if -2 <= statistic < -0.005:
        notes.append(
            "A slightly negative statistic can occur: the root is not quite the least deviance."
        )
    details = {"deviance": state.deviance, "under H0": solution.state.deviance}
    pvalue = float(special.chdtrc(restriction.df, max(statistic, 0.0)))
    test = HypothesisTest(_QLR, restriction.text, statistic, restriction.df, pvalue, notes, details)
    if plan is None:
        return replace(test, notes=notes + _disagreement(fitted, restriction, pvalue))
    scheme, draws = bootstrap.null_statistics(fitted, null, solution.state, plan)
    failed = plan.reps - len(draws)
    return replace(
        test,
        method=f"{_QLR}, {scheme} bootstrap",
        pvalue=(1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws)),
        notes=notes + bootstrap.resampling_notes(fitted, scheme, failed, plan.reps),
        details={**details, "reps": plan.reps, "failed": failed},
    )


def _disagreement(fitted: Fitted, restriction: Restriction, pvalue: float) -> list[str]:
    """The two tests agree when the model holds, so a clash is worth telling."""
    if fitted.fit.settings.cov_type != "nonrobust":
        return []
    other = wald(fitted, restriction).pvalue
    if min(pvalue, other) > 0.01 or max(pvalue, other) < 0.1:
        return []
    return [
        f"The Wald test disagrees (p = {other:.2g}). The model may not fit, or the coefficient "
        "may be poorly identified: see diagnose()."
    ]


def _solution_doubts(converged: bool, statistic: float) -> list[str]:
    doubts = (
        [] if converged else ["The fit under H0 did not converge, so the statistic is unreliable."]
    )
    if statistic < -2:
        doubts.append(
            "The null model fits better than the full one, so the statistic is negative. The "
            "full fit is a poor local solution, or the curve is oversmoothed. Try another "
            "bandwidth or start_params, and compare with wald()."
        )
    return doubts


def _against_flat_curve(
    fitted: Fitted, restriction: Restriction, null: Problem, notes: list[str]
) -> HypothesisTest:
    statistics, state = fitted.fit.statistics, fitted.state
    if null.size:
        deviance = fit_glm(as_one_index(null)).state.deviance
    else:
        deviance = constant_fit(null, null.y)
    statistic, df = (
        (deviance - state.deviance) / statistics.scale,
        restriction.df + statistics.edf - 2,
    )
    notes.append(
        "H0 leaves no column in the index, so the curve is flat. That is outside the theorem: df "
        "counts the curve's effective degrees of freedom, and the p-value is only a rough guide."
    )
    details = {"deviance": state.deviance, "under H0": deviance}
    pvalue = float(special.chdtrc(max(df, 1.0), max(statistic, 0.0)))
    return HypothesisTest(_QLR, restriction.text, statistic, max(df, 1.0), pvalue, notes, details)
