"""The test of proportional hazards (Grambsch and Therneau, 1994), as R's `cox.zph` computes it.

Each coefficient is allowed to drift with τ(t) = 1 − the Kaplan–Meier curve. The score for that
drift is the sum of τ times the Schoenfeld residuals.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array, spans
from sim_efm.common.display import Table, format_p
from sim_efm.common.notes import texts
from sim_efm.covariance.distributions import FDistribution, quadratic_form
from sim_efm.covariance.sandwich import variance_of_totals
from sim_efm.covariance.score import moved_by
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.loss.cox import Hazards
from sim_efm.loss.risk_sets import RiskSets
from sim_efm.prediction.baseline import Baseline


@dataclass(frozen=True, repr=False)
class HazardsTest(HypothesisTest):
    """The test for all the terms together.

    Attributes
    ----------
    table : pandas.DataFrame
        ``statistic``, ``df`` and ``pvalue`` for each term, and then for "GLOBAL".
    """

    table: pd.DataFrame = field(kw_only=True)

    def _display(self) -> tuple[list[str], Table, list[str]]:
        rows = [
            [str(r.Index), f"{r.statistic:.2f}", str(r.df), format_p(r.pvalue)]
            for r in self.table.itertuples()
        ]
        table = Table(rows, ["", "chi2", "df", "p-value"], "lrrr")
        return [self.method, f"H0: {self.hypothesis}"], table, self.notes


def _time_scale(loss: Any) -> Array:
    """τ just before each event time, for all the strata pooled, less its mean over the events."""
    pooled = RiskSets.of(loss.spells, loss.y, 0 * loss.strata, False)
    hazard = pooled.at_exit(loss.w, loss.y) / pooled.at_risk(loss.w, np.ones(len(loss.y)))
    tau = 1 - np.append(1.0, (1 - hazard).cumprod())[pooled.time.searchsorted(loss.risk_sets.time)]
    return tau - np.average(tau, weights=loss.events)


def _drifting(fitted: Fitted) -> dict[str, Array]:
    """How η moves with each term's coefficients, and with the heights of the curves by level.

    A curve of one column drifts as a whole.
    """
    state, problem, layout = fitted.state, fitted.problem, fitted.spec.layout
    columns = problem.columns - problem.centre
    for k, part in enumerate(problem.parts):
        if part.size == 1 and not fitted.fit.indices[k].straight:
            columns[:, part.columns] = state.grid.parts[k].read(state.at_nodes(k))[:, None]
        else:
            columns[:, part.columns] *= state.linear.slopes[k][:, None]
    free = fitted.fit.free
    found = {t.name: columns[:, [j for j in t.columns if free[j]]] for t in layout.terms}
    if layout.by is not None and problem.level is not None:
        groups = fitted.fit.height_groups
        first = [0] if groups is None else np.unique(groups, return_index=True)[1]
        dummies = problem.level[:, None] == np.delete(np.arange(problem.levels), first)
        found[layout.by] = dummies - dummies.mean(axis=0)
    return {name: own for name, own in found.items() if own.size}


def hazards_test(fitted: Fitted) -> HazardsTest:
    """A score test for each term, net of the fit's curves and coefficients."""
    Baseline.of(fitted, "hazards_test()")
    fitted.covariance("hazards_test()")
    fitted.require_rows()
    fitted = fitted.relaxed
    state, terms = fitted.state, _drifting(fitted)
    columns = np.hstack(list(terms.values()))
    loss: Any = state.problem.loss
    if not np.ptp(tau := _time_scale(loss)):
        raise ValueError("All the events are at one time, so no hazard ratio can change with time.")
    once, twice = (Hazards(loss, state.eta, tau**power) for power in (1, 2))
    shared = once.curvature(columns)
    fit = moved_by(fitted.leverage, shared)
    score = once.scores.score @ columns - state.scores @ fit
    if fitted.robust:
        units = state.problem.units
        residuals = once.residuals(columns)(slice(None)) - state.expansion.score_residuals(fit)
        copies = units.copies[:, None] if units.clusters is None else 1.0
        variance = variance_of_totals(units, residuals / np.sqrt(copies))
    else:
        mixed = shared.T @ fit
        variance = columns.T @ twice.curvature(columns) - mixed - mixed.T
        variance += fit.T @ state.expansion.curvature(fit)
    sets, rows = dict(zip(terms, spans(t.shape[1] for t in terms.values()), strict=True)), {}
    for name, own in {**sets, "GLOBAL": slice(None)}.items():
        statistic, df = quadratic_form(variance[own, own], score[own]), len(score[own])
        rows[name] = statistic, df, FDistribution(df).tail(statistic)
    return HazardsTest(
        "Test of proportional hazards"
        + (f" ({fitted.fit.settings.cov_type})" if fitted.robust else ""),
        "no hazard ratio changes with time",
        *rows["GLOBAL"],
        texts(fitted.caveats),
        {},
        table=pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"]),
    )
