"""The joint error of some rows' η and of the baseline hazards, in one or more Cox models.

The time axis is cut into periods. Any probability for a row is a function of its η in each model,
and of each model's baseline hazard in each period. Its variance follows from their covariance, by
the delta method.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sim_efm.common.arrays import Array, row_blocks, spans
from sim_efm.common.limits import check_memory
from sim_efm.covariance.sandwich import design_sums
from sim_efm.design.rows.new_rows import NewRows
from sim_efm.fitting.fitted import Fitted
from sim_efm.prediction.baseline import Baseline, rows_by_code
from sim_efm.prediction.population import Population
from sim_efm.prediction.uncertainty import Uncertainty


class Covariances(NamedTuple):
    """For some ``rows``, C models and M periods: that of η, shaped (rows, C, C); that of η with
    the periods' hazards, (rows, C, C M); and that of those hazards, (C M, C M).
    """

    rows: Array
    eta: Array
    mixed: Array
    hazards: Array


@dataclass(frozen=True)
class _Periods:
    """One model's baseline hazard in the periods that have these ``ends``."""

    baseline: Baseline
    ends: Array

    @cached_property
    def _errors(self) -> tuple[Array, Array, Array]:
        """Each row's pull and influence on its stratum's periods; each stratum's variances."""
        baseline, size = self.baseline, self.baseline.fitted.fit.statistics.nobs
        period = (self.ends + baseline.slack).searchsorted(baseline.time)
        pull, influence = np.empty((2, len(self.ends), size))
        variances = np.empty((len(self.ends), baseline.stratum[-1] + 1))
        for m in range(len(self.ends)):
            pull[m], influence[m], root = baseline.error(1.0 * (period == m))
            variances[m] = np.bincount(baseline.stratum, root**2)
        return pull.T, influence.T, variances.T

    @cached_property
    def _rows(self) -> dict[int, Array]:
        return dict(rows_by_code(self.baseline.fitted.baseline_of(self.baseline.fitted.rows)))

    def of_stratum(self, stratum: int) -> tuple[Array, Array, Array, Array]:
        """The periods' gradients and variances; the stratum's fitted rows, and their influence."""
        fitted, rows = self.baseline.fitted, self._rows.get(stratum, np.zeros(0, dtype=np.intp))
        pull, influence, variances = self._errors
        uncertainty = Uncertainty.of(fitted)
        blocks = (rows[part] for part in row_blocks(len(rows), uncertainty.size))
        each = (pull[b].T @ uncertainty.row_gradients(fitted.rows, b) for b in blocks if len(b))
        gradients = sum(each, np.zeros((len(self.ends), uncertainty.size)))
        return np.asarray(gradients), variances[stratum], rows, influence[rows]


def _on_shared_rows(fits: Sequence[Fitted]) -> tuple[list[Array], list[tuple[float, Any]]]:
    """Where each fit's rows are among those of all, and `Sampling.unit_sums` for those.

    The fits' rows differ if one has dropped a level without events.
    """
    if all(np.array_equal(one.rows.kept, fits[0].rows.kept) for one in fits):
        return [np.arange(len(fits[0].rows.y))] * len(fits), fits[0].sampling.unit_sums
    units = Population(fits[0]).units
    factors = units.copies ** (-0.5 if units.clusters is None else 0.0)
    return [np.flatnonzero(Population(one).was_fitted) for one in fits], design_sums(units, factors)


class HazardErrors:
    """For models of the same rows, which are independent unless their covariance is robust."""

    def __init__(self, baselines: Sequence[Baseline], ends: Array) -> None:
        fits = [baseline.fitted for baseline in baselines]
        self._periods = [_Periods(baseline, ends) for baseline in baselines]
        self._each = [Uncertainty.of(fitted) for fitted in fits]
        self._spans = spans(one.size for one in self._each)
        rows, width = fits[0].fit.statistics.nobs, len(fits) * len(ends)
        check_memory(
            3.0 * (rows + width) * (width + self._spans[-1].stop),
            f"The errors at {len(ends):,} times",
            "Pass fewer times.",
        )
        self._covariance = linalg.block_diag(*(u.covariance(np.eye(u.size)) for u in self._each))
        self._sums = []
        if fits[0].robust:
            self._places, sums = _on_shared_rows(fits)
            influence = np.zeros((sums[0][1].shape[1], self._spans[-1].stop))
            for one, place, own in zip(self._each, self._places, self._spans, strict=True):
                influence[place, own] = one.influence(np.eye(one.size))
            self._sums = [(w, s.tocsc(), s @ influence) for w, s in sums]
            between = np.asarray(sum(w * total.T @ total for w, _, total in self._sums))
            for own in self._spans:
                between[own, own] = 0.0
            self._covariance += between

    def covariances(self, news: Sequence[NewRows], rows: Array) -> Iterator[Covariances]:
        """In blocks, for some ``rows`` of each model's new data that share their strata."""
        pairs = zip(self._periods, news, strict=True)
        parts = [p.of_stratum(p.baseline.fitted.baseline_of(new)[rows[0]]) for p, new in pairs]
        gradients = linalg.block_diag(*(part[0] for part in parts))
        own, beside = self._at_given_eta(parts)
        mixed = self._covariance @ gradients.T + beside
        hazards = gradients @ mixed + (gradients @ beside).T + own
        for some in (rows[part] for part in row_blocks(len(rows), sum(mixed.shape))):
            each = [u.row_gradients(new, some) for u, new in zip(self._each, news, strict=True)]
            both = list(zip(each, self._spans, strict=True))
            eta = [[((a @ self._covariance[i, j]) * b).sum(1) for b, j in both] for a, i in both]
            with_hazards = np.stack([a @ mixed[i] for a, i in both], axis=1)
            yield Covariances(some, np.moveaxis(np.array(eta), 2, 0), with_hazards, hazards)

    def _at_given_eta(self, parts: list[tuple[Array, Array, Array, Array]]) -> tuple[Array, Array]:
        """The hazards' own covariance, and their covariance with the curves and coefficients."""
        variances = np.concatenate([part[1] for part in parts])
        beside = np.zeros((len(self._covariance), len(variances)))
        if not self._sums:
            return np.diag(variances), beside
        rows = np.concatenate([at[part[2]] for at, part in zip(self._places, parts, strict=True)])
        own = np.zeros((len(variances),) * 2)
        if not len(rows):
            return own, beside
        influence = linalg.block_diag(*(part[3] for part in parts))
        for weight, sums, totals in self._sums:
            some = sums[:, rows]
            units, place = np.unique(some.indices, return_inverse=True)
            summed = sparse.csc_matrix((some.data, place, some.indptr)) @ influence
            own += weight * summed.T @ summed
            beside += weight * totals[units].T @ summed
        return own, beside
