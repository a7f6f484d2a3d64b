"""Do the effects depend on the predictors being linear in the index?

If a predictor has a curve of its own, the link curve imitates it, and every other effect is then
multiplied by the wrong slope. So a spline of each continuous predictor is added, and one scoring
step is taken. The step is tested, and is carried to a contrast for each variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance import score
from sim_efm.covariance.leverage import Leverage, sum_by
from sim_efm.design.columns.layout import Term
from sim_efm.design.columns.splines import spline_code
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.equation.subsamples import subsample, without_outliers
from sim_efm.fitting.advice import offer, trying
from sim_efm.fitting.fitted import Fitted, Points
from sim_efm.fitting.records import Misfit
from sim_efm.fitting.splines import continuous_terms, on_sample, room_for_splines, spline_size
from sim_efm.prediction.categories import levels_of
from sim_efm.prediction.outcomes import Outcome
from sim_efm.prediction.population import Population
from sim_efm.prediction.scenario import Scenario
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.search.linearity import Bends, tested
from sim_efm.smoothing.additive import curves_at

#: The misfit is reported if its test rejects at this level, and an effect moves by so many errors.
_LEVEL, _FAR = 0.01, 3.0
#: Of n rows, the test uses about so many, or this times √n if that is more. That bounds its time.
_TEST_ROWS, _TEST_GROWTH = 3000, 20
#: The splines have at most so many columns each, and so many together unless they need more.
_MOST_EACH, _MOST_COLUMNS = 3, 30
#: The effects are averaged over so many rows, which are spread evenly along the linear predictor.
_AVERAGED_ROWS = 200
#: Of a factor, only the largest levels are compared with its reference level.
_MOST_LEVELS = 3


@dataclass(frozen=True)
class _Step:
    """One scoring step for the ``bends`` of some terms, whose ``columns`` the tested rows have."""

    fitted: Fitted
    bends: dict[Term, Bends]
    columns: Array
    found: score.Score

    @classmethod
    def of(cls, fitted: Fitted, leverage: Leverage, terms: list[Term]) -> _Step:
        sample, size = leverage.state.problem, np.clip(_MOST_COLUMNS // len(terms), 1, _MOST_EACH)
        origin = fitted.fit.centre - sample.centre  # Timestamps have been moved.
        values = {term: sample.columns[:, term.start] + origin[term.start] for term in terms}
        bends = {term: Bends.of(x, sample.count, size) for term, x in values.items()}
        columns = np.hstack([bends[term](x) for term, x in values.items()])
        if _inside(fitted):
            columns *= leverage.state.linear.slopes[0][:, None]
        return cls(fitted, bends, columns, score.for_terms(leverage, columns))

    @cached_property
    def coefficients(self) -> Array:
        return self.found.axes @ self.found.value

    def added(self, points: Points) -> Array:
        """What the splines add to η at some points."""
        columns = np.hstack([one(points.columns[:, t.start]) for t, one in self.bends.items()])
        if not _inside(self.fitted):
            return columns @ self.coefficients
        t, curves = self.fitted.position(points.columns), self.fitted.fit.indices[0].curves
        return columns @ self.coefficients * curves_at(curves, t, points.level, slope=True)

    def answer(self) -> Array:
        """How far R and β̂ move, since the splines take away a part of the scores."""
        state = self.found.leverage.state
        taken = -state.expansion.curvature(self.columns @ self.coefficients)
        step = state.bread @ state.linear.against(taken[:, None])[:, 0]
        return np.append(state.grid.total(taken), step)

    def clearest(self) -> Term:
        """The term whose bend has the largest Wald statistic."""
        sizes, start = {}, 0
        for term, bends in self.bends.items():
            own = slice(start, start := start + bends.size)
            axes, step = self.found.axes[own], self.coefficients[own]
            sizes[term] = step @ np.linalg.lstsq(axes @ axes.T, step, rcond=1e-12)[0]
        return max(sizes, key=sizes.__getitem__)


def _inside(fitted: Fitted) -> bool:
    """Whether the splines go inside the index, as is right for a curve that is really there.

    A curve that turns may only imitate a predictor. Splines outside it can then take over.
    """
    return len(set(fitted.fit.indices[0].runs)) == 1


def misfit_of(fitted: Fitted) -> Misfit | None:
    """The finding, if there is one. A fit without its rows has kept it."""
    if fitted.kept_rows is None or fitted.call is None:
        return fitted.fit.statistics.misfit
    return fitted.remembered("misfit", lambda: find_misfit(fitted.relaxed))


def find_misfit(fitted: Fitted, share: float = 1.0) -> Misfit | None:
    """Test for bends in the predictors, and see which effect they move most.

    The fit is to this ``share`` of the rows whose standard errors count.
    """
    sound = fitted.fit.covariance is not None and fitted.fit.converged
    if not (sound and (terms := continuous_terms(fitted))):
        return None
    problem = without_outliers(fitted.problem)
    sample = subsample(problem, max(_TEST_ROWS, round(_TEST_GROWTH * problem.rows**0.5)))
    leverage = on_sample(fitted, sample)
    step = _Step.of(fitted, leverage, terms)
    if tested(step.found, fitted.robust or None)[2] >= _LEVEL:
        return None
    scenario = _scenario(fitted, leverage)
    if not (contrasts := dict(_contrasts(scenario))):
        return None
    values, shifts, errors = _moves(scenario, step, list(contrasts.values()))
    errors *= np.sqrt(share * sample.observations / fitted.problem.observations)
    sizes = np.abs(shifts) / np.where(errors > 0, errors, np.inf)
    if sizes[k := int(sizes.argmax())] <= _FAR:
        return None
    term, labels = step.clearest(), list(contrasts)
    return Misfit(
        term.factors[0], labels[k], values[k], values[k] + shifts[k], spline_remedy(fitted, term)
    )


class _OnLink(Outcome):
    def values(self, points: Points, eta: Array) -> tuple[Array, Array]:
        return eta, np.ones(len(eta))


def _on_link(fitted: Fitted) -> bool:
    """Whether the mean depends on a nuisance, which the step would move too."""
    return bool(fitted.spec.groups or fitted.family.ratio or fitted.spec.categories)


def _scenario(fitted: Fitted, leverage: Leverage) -> Scenario:
    rows, state = fitted.rows, fitted.state
    order = state.eta.argsort()
    share = rows.shares(fitted.spec.kind)[order].cumsum()
    drawn = order[share.searchsorted((np.arange(_AVERAGED_ROWS) + 0.5) / _AVERAGED_ROWS)]
    times = np.bincount(drawn, minlength=len(order))
    few = replace(rows.take(times > 0), freq_weights=1.0 * times[times > 0])
    few = replace(few, var_weights=None, trials=None, sampling_weights=None)
    memory = {"uncertainty": Uncertainty.of(fitted)} if leverage.state is state else {}
    local = replace(fitted, kept_rows=few, solved=leverage.state, memory=memory)
    outcome = _OnLink if _on_link(fitted) else Outcome
    return Scenario(local, quiet=True, outcome=outcome(Population(local)))


def _contrasts(scenario: Scenario) -> Iterator[tuple[str, list[NewRows]]]:
    """For each effect that can be estimated: its words, and the two sets of rows it compares."""
    fitted = scenario.fitted
    for name in scenario.observed:
        if name in fitted.spec.grouping or scenario.confounding([name]):
            continue
        for words, *values in _compared(scenario, name):
            try:
                pair = [_points(scenario, name, value) for value in values]
            except ValueError:  # A term that depends on all the rows at once has no effects.
                break
            if not any(fitted.inestimable(points).any() for points in pair):
                yield words, pair


def _points(scenario: Scenario, name: str, value: Any) -> NewRows:
    points = scenario.points(scenario.set({name: value}))
    return replace(points, columns=np.array(points.columns))  # The scenario refills its own.


def _compared(scenario: Scenario, name: str) -> Iterator[tuple[str, Any, Any]]:
    """A number's upper quartile against its lower, or some levels against the reference."""
    observed = scenario.observed[name]
    if scenario.is_continuous(name):
        low, high = np.sort(observed)[[len(observed) // 4, 3 * len(observed) // 4]]
        low, high = (low, high) if low < high else (observed.min(), observed.max())
        yield f"{name} = {high:.4g} against {low:.4g}", high, low
    elif observed.dtype.kind not in "mM":
        (_, _, reference), *others = levels_of(scenario, name)
        others.sort(key=lambda level: -scenario.share @ np.asarray(observed == level[2]))
        yield from ((label, value, reference) for _, label, value in others[:_MOST_LEVELS])


def _moves(
    scenario: Scenario, step: _Step, pairs: list[list[NewRows]]
) -> tuple[Array, Array, Array]:
    """Each contrast's value, how far the step moves it, and its standard error."""
    fitted, uncertainty = scenario.fitted, Uncertainty.of(scenario.fitted)
    points = NewRows.stacked([points for pair in pairs for points in pair])
    mean, slope = scenario.outcome.values(points, fitted.linear_predictor(points))
    shares = np.tile(np.append(scenario.share, -scenario.share), len(pairs))
    summing = sum_by(np.arange(len(pairs)).repeat(2 * len(scenario.share)), shares)
    gradients = summing.multiply(slope) @ uncertainty.row_gradients(points, np.arange(len(mean)))
    shifts = (
        summing @ (slope * step.added(points)) + uncertainty.in_scores(gradients) @ step.answer()
    )
    return summing @ mean, shifts, np.sqrt(np.diag(uncertainty.covariance(gradients)))


def spline_remedy(fitted: Fitted, term: Term, alone: bool = False) -> str:
    """The call that lets a term bend: "auto" if that can help, unless it is to bend ``alone``."""
    call, code = fitted.call, term.factors[0]
    if call and not (alone or "indices" in call.model) and room_for_splines(fitted) >= 2:
        unsigned = {} if fitted.fit.signs is None else {"signs": None}
        if found := offer(fitted, indices="auto", **unsigned):
            return found
    spline = spline_code(code, spline_size(fitted, term))
    if term.linear:
        return offer(fitted, linear=f"{fitted.spec.linear} - {code} + {spline}")
    return offer(fitted, f". ~ . - {code} + {spline}")


def misfit_notes(fitted: Fitted, short: bool = False) -> list[Note]:
    """The note for a summary, or its ``short`` form for a table of effects."""
    if (found := misfit_of(fitted)) is None:
        return []
    remedy = trying(found.remedy)
    if short:
        return [Note(Kind.MISFIT, f"Biased, as {found.predictor} is not linear.{remedy}")]
    scale = " on the link scale" if _on_link(fitted) and not fitted.family.quadratic else ""
    text = (
        f"{found.predictor} does not act linearly, which biases the effects: that of "
        f"{found.effect}{scale} would go from {found.value:.2g} to {found.moved:.2g}.{remedy}"
    )
    return [Note(Kind.MISFIT, text)]
