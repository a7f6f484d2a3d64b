"""What a fit to a Dask frame goes back to the rows for: null fits and marginal effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array, interpolated
from sim_efm.design.dataset import Rows
from sim_efm.design.rows import uninformative
from sim_efm.equation.partitioned import SummedEvaluation
from sim_efm.equation.solver import MAX_ITERATIONS, solve_from
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.hypotheses import Restriction
from sim_efm.inference.nulls import NullFit, null_space
from sim_efm.partitioned import planning
from sim_efm.partitioned.passes import Partitions
from sim_efm.partitioned.planning import Equation
from sim_efm.partitioned.reading import Reader, stacked
from sim_efm.partitioned.scanning import Scan
from sim_efm.partitioned.summing import DaskProblem
from sim_efm.prediction import effects
from sim_efm.prediction.average import Average
from sim_efm.prediction.outcomes import Outcome
from sim_efm.prediction.population import Population
from sim_efm.prediction.scenario import Scenario
from sim_efm.search.null import POOR_START

#: In standard errors. Each further digit costs two passes, and changes no test.
_NULL_TOLERANCE = 0.01


#: A scenario's settings, the name of one of its methods, and that method's arguments.
Question = tuple[tuple[tuple[str, Any], ...], str, tuple[Any, ...]]


def _answers(
    reader: Reader,
    fitted: Fitted,
    questions: list[Question],
    rate: bool,
    frame: pd.DataFrame,
) -> Any:
    """Sums over a partition. The exemplars stand beside it, without weight, for their levels."""
    frame, spec = reader.request.usable(frame, reader.carrier.namespace)[0], fitted.spec
    if not len(frame):
        return None
    rows = reader.rows(stacked([frame[reader.exemplars.columns], reader.exemplars]))
    own = np.arange(len(rows.y)) < len(frame)
    dropped = uninformative.limits_of(spec.layout, spec.dropped, rows.columns, rows.inputs())[0]
    fitted = replace(fitted, kept_rows=rows.informing(~dropped), memory={})
    if not (total := Population(fitted).weights(True) @ own):
        return None
    found, last = [], None
    for fixed, method, arguments in questions:
        if fixed != last:
            scenario, last = Scenario(fitted, "overall", dict(fixed), own, rate, quiet=True), fixed
        found.append(total * getattr(scenario, method)(*arguments))
    return found, total


class _SummedScenario(Scenario):
    """Plans on the excerpt's rows, but takes each average from ``ask``, if that has it."""

    def __init__(
        self,
        ask: Any,
        quiet: bool,
        fitted: Fitted,
        at: str,
        fixed: Mapping[str, Any],
        among: None,
        rate: bool,
        outcome: Outcome | None = None,
    ) -> None:
        self._ask, self._fixed = ask, tuple(fixed.items())
        super().__init__(fitted, at, fixed, among, rate, quiet, outcome)

    def _average(self, method: str, *arguments: Any) -> Average:
        rough = getattr(super(), method)(*arguments)  # This also warns of extrapolation.
        found = self._ask((self._fixed, method, arguments))
        self.capped |= found is not None and bool(
            np.isnan(found.value) and not np.isnan(rough.value)
        )
        return rough if found is None else found

    def degrees_of_freedom(self, gradients: Array) -> Array:
        """The run that only plans makes no pass for them."""
        return np.ones(len(gradients)) if self.quiet else super().degrees_of_freedom(gradients)

    def at_value(self, name: str, value: Any, log: bool) -> Average:
        return self._average("at_value", name, value, log)

    def difference(
        self, name: str, size: float, by_value: bool, log: bool, whole: bool = False
    ) -> Average:
        return self._average("difference", name, size, by_value, log, whole)


@dataclass(frozen=True)
class DaskRows:
    """The rows of a fit to a Dask frame. ``flat_level`` is about the height of a flat curve."""

    scan: Scan
    partitions: Partitions
    equation: Equation
    flat_level: float

    @property
    def excerpt(self) -> Rows:
        """A few rows, with every level and every extreme."""
        return self.scan.excerpt

    def null_fit(self, fitted: Fitted, restriction: Restriction) -> NullFit:
        """The fit under a restriction, over all the partitions."""
        state = fitted.state
        null = null_space(state.problem, restriction)
        if null.emptied:
            raise ValueError(
                f"H0 ({restriction.text}) leaves the index no column, which cannot be tested on a "
                "Dask frame. Test it on a sample in memory."
            )
        equation, theta, curve = (
            replace(self.equation, null=null),
            state.theta @ null.subspace,
            state.curve,
        )
        with self.partitions.working("Fitting the null"):
            if np.linalg.norm(theta[: null.sizes[0]]) < POOR_START:
                theta, curve = planning.null_start(
                    self.partitions, self.scan, equation, theta, curve.bandwidth
                )
            start = SummedEvaluation.at(
                DaskProblem(self.partitions, equation),
                null.restrict(state.problem).normalised(theta),
                curve,
                interpolated(curve.nodes, state.curve.nodes, state.linear.column_means),
            )
            return NullFit(fitted, null, solve_from(start, MAX_ITERATIONS, _NULL_TOLERANCE, None))

    def marginal_effects(
        self, fitted: Fitted, at: Any, atexog: Any, dummy: bool, method: str, by: Any, rate: bool
    ) -> effects.MarginalEffects:
        """A first run, on the excerpt alone, finds the averages that one pass is to take."""
        if by is not None or (isinstance(at, str) and at in ("mean", "median")):
            raise ValueError(
                "On a Dask frame, marginal effects are averaged over all the rows. In place of "
                'by=, "mean" or "median", give values, such as at={"age": [30, 50]}.'
            )
        questions: list[Question] = []
        run = partial(
            effects.marginal_effects,
            Population(replace(fitted, kept_rows=self.excerpt, call=None)),
            at,
            atexog,
            dummy,
            method,
            None,
            rate,
        )
        run(partial(_SummedScenario, questions.append, True))
        with self.partitions.working("Averaging"):
            answers = dict(zip(questions, self._answers(fitted, questions, rate), strict=True))

            def ask(question: Question) -> Average:
                return (
                    answers[question]
                    if question in answers
                    else self._answers(fitted, [question], rate)[0]
                )

            return run(partial(_SummedScenario, ask, False))

    def _answers(self, fitted: Fitted, questions: list[Question], rate: bool) -> list[Average]:
        assert isinstance(fitted.state, SummedEvaluation)
        fitted = replace(fitted, solved=fitted.state.detached(), partitions=None, memory={})
        sums, total = self.partitions.total(_answers, self.scan.reader, fitted, questions, rate)
        return [found / total for found in sums]
