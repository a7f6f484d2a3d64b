"""The variances of random intercepts: by REML for a normal response, and else by Laplace's rule.

At a fit, the model is replaced by its tangent, which is linear in the coefficients. The variances
minimise that linear mixed model's criterion, as in lme4 (Bates, Mächler, Bolker and Walker, 2015).
The fit and the variances are found in turn. For a straight curve, the tangent is the model itself.

For a rare outcome in small units, Laplace's rule can give a variance that is many times too large.
If half that variance has a higher exact likelihood, quadrature takes the rule's place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, optimize
from statsmodels.tools.numdiff import approx_hess3

from sim_efm.common.arrays import Array
from sim_efm.equation.evaluation import Evaluation, evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.solver import solve_from
from sim_efm.loss.absorbed import check_inside_range
from sim_efm.loss.intercepts import Components, with_intercepts
from sim_efm.loss.newton import LinearModel
from sim_efm.search.controls import Controls
from sim_efm.search.estimate import TunedRoot
from sim_efm.search.line import least_deviance
from sim_efm.search.linearity import bends, by_level
from sim_efm.search.starts import TIED
from sim_efm.smoothing.local import STRAIGHT

#: The turns end when the criterion gains less than this, or after so many.
_SETTLED, _MOST_TURNS = 1e-3, 6
#: A variance is sought on the scale u = log(1 + ρ m), where m is a level's information. The
#: criterion is nearly quadratic in u, which runs from 0 to this.
_LARGEST = 25.0
#: Below this variance, the posteriors are too near normal for Laplace's rule to overshoot it.
_MAY_OVERSHOOT = 1.0


class _Criterion:
    """−2 log-likelihood of the ratios ρ, at the best coefficients for some columns.

    For a normal response it is REML's, unless it is not ``restricted``.
    """

    def __init__(
        self,
        problem: Problem,
        groups: Array,
        columns: Array,
        eta: Array,
        quadrature: bool = False,
        restricted: bool = True,
    ) -> None:
        self._loss, self._groups, self._eta = problem.loss, groups, eta
        self._columns, self.quadrature, self._restricted = columns, quadrature, restricted
        if columns.size:
            self._columns = linalg.orth(columns - columns.mean(axis=0), 1e-9) * np.sqrt(len(eta))
        self._point = np.zeros(self._columns.shape[1] + 1)
        self._left = problem.units.copies.sum() - len(self._point) * restricted

    def __call__(self, ratios: Array) -> float:
        loss = with_intercepts(self._loss, self._groups, Components(ratios, None, self.quadrature))
        model = LinearModel(loss, self._columns, np.eye(self._columns.shape[1]), self._eta)
        found: Any = model.minimise(self._point, tol=1e-4)
        self._point, here = found.point, found.expansion
        if not loss.family.quadratic:
            return found.deviance
        volume = here.projection.log_determinant if loss.coupled else 0.0
        if self._restricted:
            design = np.column_stack((np.ones(len(self._eta)), self._columns))
            volume += np.linalg.slogdet(design.T @ here.curvature(design))[1]
        return self._left * np.log(loss.dispersion(found.deviance, 1.0)) + volume

    def minimum(self, start: Array | None) -> Array:
        """The best ratios."""
        levels = np.array([len(np.unique(codes)) for codes in self._groups.T])
        plain = with_intercepts(self._loss, self._groups, Components(0.0 * levels))
        masses, scale = plain.scores(self._eta).curvature.sum() / levels, np.sqrt(levels)
        found = optimize.minimize(
            lambda x: self(np.expm1(x / scale) / masses),
            scale * (np.log1p(masses / 2) if start is None else np.log1p(start * masses)),
            method="L-BFGS-B",
            bounds=[(0.0, _LARGEST * size) for size in scale],
            options={"eps": 1e-3, "gtol": 2e-3, "ftol": 0.0, "maxls": 4},
        )
        return np.expm1(found.x / scale) / masses

    def covariance(self, ratios: Array) -> Array:
        """That of the logs of the positive ratios, from the criterion's curvature."""
        varying = ratios > 0

        def moved(steps: Array) -> float:
            factors = np.ones(len(ratios))
            factors[varying] += steps
            return self(ratios * factors)

        if not varying.any():
            return np.zeros((0, 0))
        values, vectors = np.linalg.eigh(approx_hess3(np.zeros(varying.sum()), moved, 0.05))
        return 2 * (vectors / np.maximum(np.abs(values), 1e-6)) @ vectors.T


def _tangent(state: Evaluation) -> Array:
    """Columns that span the fit's changes in η. A spline stands in for each curve's own bends."""
    problem, parts = state.problem, []
    columns = problem.whitened()
    for k, part in enumerate(problem.parts):
        t, slope = problem.index(state.theta, k), state.linear.slopes[k]
        curve = [
            np.ones(len(t)),
            t,
            *(bends(t, problem.count).T if state.bandwidths[k] < STRAIGHT else ()),
        ]
        curves = np.column_stack(curve) if k else by_level(np.column_stack(curve), problem)
        turning = linalg.null_space(state.theta[None, part.coordinates])
        slope = slope / (np.abs(slope).max() + 1e-300)
        parts += [curves, columns[:, part.coordinates] @ turning * slope[:, None]]
    return np.hstack([*parts, columns[:, problem.index_size :]])


def likelihood_gain(
    state: Evaluation, groups: Array, components: Components, flat: Array | None = None
) -> float:
    """How far the log-likelihood rises from these variances to those that maximise it.

    That is for the fit itself, or for the ``flat`` linear predictor of a model without columns.
    """
    columns, eta = (
        (_tangent(state), state.eta) if flat is None else (np.empty((len(flat), 0)), flat)
    )
    criterion = _Criterion(state.problem, groups, columns, eta, components.quadrature, False)
    return (
        max(criterion(components.ratios) - criterion(criterion.minimum(components.ratios)), 0) / 2
    )


def with_variances(
    problem: Problem, groups: Array, controls: Controls, fit: Callable[[Problem], TunedRoot]
) -> tuple[TunedRoot, Components]:
    """A ``fit`` to the problem with random intercepts for some ``groups``, and their variances."""

    def at(components: Components) -> Problem:
        components = replace(components, quadrature=criterion.quadrature)
        return replace(problem, loss=with_intercepts(problem.loss, groups, components), line=None)

    eta = least_deviance(problem, tol=0.1).expansion.eta
    check_inside_range(problem.family, problem.family.mean(eta), "random")
    criterion = _Criterion(problem, groups, problem.whitened(), eta)
    ratios = criterion.minimum(None)
    if len(ratios) == 1 and ratios[0] > _MAY_OVERSHOOT and not problem.family.quadratic:
        exact = _Criterion(problem, groups, problem.whitened(), eta, quadrature=True)
        if exact(ratios / 2) < exact(ratios):
            criterion, ratios = exact, exact.minimum(None)
    found = fit(at(Components(ratios)))
    for turn in range(_MOST_TURNS):
        state = found.root.state
        criterion = _Criterion(problem, groups, _tangent(state), state.eta, criterion.quadrature)
        better = criterion.minimum(ratios)
        if (gain := criterion(ratios) - criterion(better)) < _SETTLED:
            break
        vanished, ratios = (better > 0).any() != (ratios > 0).any(), better
        if vanished or (gain > TIED and not turn):  # The bandwidth may change too.
            found = fit(at(Components(ratios)))
        else:
            state = evaluate(at(Components(ratios)), state.theta, state.bandwidths, state.curves)
            found = replace(found, root=solve_from(state, controls.maxiter, controls.tol, None))
    components = Components(ratios, criterion.covariance(ratios), criterion.quadrature)
    state = found.root.state
    state = evaluate(at(components), state.theta, state.bandwidths, state.curves)
    return replace(found, root=replace(found.root, state=state)), components
