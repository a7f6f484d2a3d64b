"""The second pass: the columns' exact moments, and the search on a sample, all on workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.coded import moved, scatter
from sim_efm.common.sums import Range
from sim_efm.covariance.leverage import Leverage
from sim_efm.design.columns import levels
from sim_efm.design.dataset import Rows
from sim_efm.design.rows import uninformative
from sim_efm.design.rows.uninformative import Dropped
from sim_efm.design.tables import plain
from sim_efm.equation import coordinates
from sim_efm.equation.coordinates import Moments
from sim_efm.equation.evaluation import evaluate
from sim_efm.equation.problem import Problem
from sim_efm.equation.units import Units
from sim_efm.fitting.conclusion import Estimation, conclude
from sim_efm.fitting.driver import starting_point
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.prepare import CheckedDesign, is_wide, prepare
from sim_efm.fitting.records import Misfit
from sim_efm.fitting.statistics import flat_level
from sim_efm.inference.nulls import Null
from sim_efm.loss.base import Loss
from sim_efm.partitioned.passes import Partitions, merged, task
from sim_efm.partitioned.reading import Reader, stacked
from sim_efm.partitioned.scanning import Scan, drawn, sample_share
from sim_efm.prediction.misfit import find_misfit
from sim_efm.search.estimate import estimate
from sim_efm.search.line import with_line
from sim_efm.search.null import fit_null
from sim_efm.search.several import Tuned
from sim_efm.search.straight import against_line
from sim_efm.smoothing.local import Curve, offset_spacing

#: A sample's root is a standard error or more from the whole's, so it is found to this share of
#: one.
_ROUGH = 0.3


@dataclass(frozen=True)
class Equation:
    """All that turns a partition into a `Problem`. ``shape`` is one without any rows.

    ``origin`` is taken from the columns, where they would otherwise lose digits. ``step`` spaces
    the offset's cells. ``size`` counts all the rows, and ``null`` confines it.
    """

    reader: Reader
    shape: Problem
    origin: Array
    groups: str | None
    step: float
    size: int
    null: Null | None = None

    def confined(self, problem: Problem) -> Problem:
        """A problem under the ``null``, if there is one."""
        return problem if self.null is None else self.null.restrict(problem)

    def problem(self, rows: Rows, clusters: Array | None = None) -> Problem:
        """The problem of a partition's rows, in the whole's coordinates."""
        w, count = rows.weights(self.reader.spec.kind)
        return self.confined(
            replace(
                self.shape,
                columns=moved(rows.columns, self.origin)[0] if self.origin.any() else rows.columns,
                loss=Loss(self.shape.family, rows.y, w),
                count=count,
                offset=rows.offset,
                units=Units(rows.frequencies, clusters),
            )
        )


@dataclass(frozen=True)
class Plan:
    """Where the solver starts. ``level`` is the height of the sample's flat fit.

    ``means`` has the sample's ĥ at the nodes of its ``curve``. ``linearity`` has the p-value of
    the sample's test of a straight line, and its number of rows, and ``misfit`` is the sample's.
    ``receding`` has the height at the
    centre and the coefficients of a direction in which the sample is separated, if there is one.
    """

    scan: Scan
    equation: Equation
    prepared: CheckedDesign
    tuned: Tuned
    curve: Curve
    means: Array
    sampled: bool
    level: float
    linearity: tuple[float, int] | None
    misfit: Misfit | None
    receding: Array | None


def cluster_codes(frame: pd.DataFrame, groups: str) -> Array:
    """Each row's cluster within the partition."""
    if frame[groups].isna().any():
        raise ValueError(
            "groups is missing in some rows. Fill it in, or leave those rows out with subset=."
        )
    return levels.factorize(plain(frame[groups], "groups"))[0]


def _column_sums(scan: Scan, frame: pd.DataFrame) -> Any:
    frame = scan.reader.usable(frame)
    if not len(frame):
        return None
    rows, layout = scan.reader.rows(frame), scan.reader.spec.layout
    columns, (w, count) = rows.columns, rows.weights(scan.reader.spec.kind)
    weights, outliers = coordinates.downweighted(columns, count, scan.bulk)
    return (
        Range(columns.min(axis=0), columns.max(axis=0)),
        np.array([weights.sum(), w.sum(), w @ rows.y]),
        weights @ columns,
        scatter(columns, scan.centre, weights),
        outliers,
        [
            uninformative.cell_sums(
                g.cells(layout, columns, rows.inputs()), g.size(layout), rows.y, rows.frequencies
            )
            for g in scan.groupings
        ],
    )


def _sample(scan: Scan, frame: pd.DataFrame, number: int) -> pd.DataFrame:
    dense = sum(len(t.columns) for t in scan.reader.spec.layout.terms if not t.is_coded)
    return drawn(scan.reader.usable(frame), sample_share(scan.size, dense), number)


def _sample_rows(scan: Scan, groups: str | None, parts: Any) -> tuple[Rows, Units | None]:
    frame = stacked(parts)
    clusters = None if groups is None else cluster_codes(frame, groups)
    if len(frame) < scan.size:  # Each exemplar is taken as a cluster of its own.
        extra = scan.reader.usable(scan.reader.exemplars)
        frame = stacked([frame[extra.columns], extra])
        if clusters is not None:
            clusters = np.append(clusters, clusters.max(initial=-1) + 1 + np.arange(len(extra)))
    rows = scan.reader.rows(frame)
    if clusters is not None and not clusters.any():
        raise ValueError("groups has a single cluster. Clustered errors need many.")
    return rows, None if clusters is None else Units(rows.frequencies, clusters)


def _search(
    scan: Scan,
    options: FitOptions,
    start: Array | None,
    groups: str | None,
    sums: Any,
    *parts: pd.DataFrame,
) -> Plan | Dropped:
    spec, controls, kernel = scan.reader.spec, options.controls, options.smoother
    if more := uninformative.to_drop(spec.layout, scan.groupings, sums[-1], scan.bounds):
        return more
    rows, units = _sample_rows(scan, groups, parts)
    if is_wide(spec, rows):
        raise ValueError("The model has about as many columns as rows. Use fewer terms.")
    ends, (total, weight, response), first, second, outliers, _ = sums
    centre = first / total
    covariance = second / total - np.outer(centre - scan.centre, centre - scan.centre)
    sd, correlation = coordinates.standardised(
        covariance, coordinates.is_constant(ends.low, ends.high)
    )
    whole = Moments(centre, sd, np.zeros(0), outliers, correlation, scan.bulk)
    prepared = prepare(spec, rows, whole=whole)
    problem = prepared.problem.with_kernel(kernel).with_units(units)
    # The whole's coordinates may have directions in which a sample does not vary.
    sampled = len(rows.y) != scan.size
    prepared_own = prepare(spec, rows, prepared.estimated) if sampled else prepared
    own = prepared_own.problem.with_kernel(kernel).with_units(units)
    rough = replace(controls, tol=max(controls.tol, _ROUGH)) if sampled else controls
    own = with_line(own)
    found, line = estimate(own, rough, starting_point(own, start)), own.line
    assert line is not None
    state, search, ratio = found.root.state, found.parts[0].search, weight / problem.w.sum()
    evidence = search.linearity
    if evidence is None and (not state.straight or search.stop.allows_a_test):
        evidence = against_line(Leverage(state), None)[0]
    linearity = None if evidence is None else (evidence.pvalue, len(rows.y))
    dependence = replace(options.dependence, units=units)
    options = replace(options, spec=spec, rows=rows, dependence=dependence)
    solution = Estimation(found, flat_level(own), own.basis, own.size)
    misfit = find_misfit(conclude(options, prepared_own, solution), len(rows.y) / scan.size)
    if sampled:
        theta = problem.normalised(problem.coordinates(own.basis @ state.theta))
        state = evaluate(problem, theta, state.bandwidth, state.curves)
    if isinstance(controls.rule(0), str):
        search = search.for_more_rows(ratio)
    receding = None
    if line.receding is not None:
        direction = own.basis @ line.receding[1:]
        at_centre = own.centre + centre - prepared_own.moments.centre
        receding = np.append(line.receding[0] + at_centre @ direction, direction)
    shape = replace(problem, units=Units(problem.units.copies)).take(np.arange(0))
    known = (response / weight, ratio * problem.loss.null_deviance)
    shape = replace(shape, loss=replace(shape.loss, whole=known))
    step = offset_spacing(shape.loss, scan.size)
    notes = (*uninformative.notes(spec.layout, spec.dropped), *prepared.notes)
    return Plan(
        scan,
        Equation(
            scan.reader,
            shape,
            centre - problem.centre,
            groups,
            step,
            scan.size,
        ),
        replace(prepared, problem=shape, moments=whole, notes=notes),
        replace(found.parts[0], theta=state.theta, search=search),
        state.curve,
        state.linear.column_means,
        sampled,
        flat_level(problem),
        linearity,
        misfit,
        receding,
    )


def _no_progress() -> None:
    """A worker cannot move the client's progress bar."""


def plan(
    partitions: Partitions,
    scan: Scan,
    options: FitOptions,
    start: Array | None,
    groups: str | None,
) -> Plan:
    """Take the columns' moments and a sample in one pass, and search on that sample.

    If that pass finds levels whose rows carry no information, it is made again without them.
    """
    while True:
        sums, sample = (
            merged(partitions.each(_column_sums, scan)),
            partitions.numbered(_sample, scan),
        )
        search = task(_search, scan, replace(options, tick=_no_progress), start, groups)
        found = partitions.compute(search(sums, *sample))
        if isinstance(found, Plan):
            return found
        spec = replace(scan.reader.spec, dropped=(*scan.reader.spec.dropped, found))
        size = scan.size - int(found.rows.sum())
        scan = replace(scan, reader=replace(scan.reader, spec=spec), size=size)


def _search_null(
    scan: Scan, equation: Equation, theta: Array, bandwidth: float, *parts: pd.DataFrame
) -> tuple[Array, Curve]:
    rows = _sample_rows(scan, None, parts)[0]
    problem = replace(equation.problem(rows), outliers=np.zeros(len(rows.y), dtype=bool))
    problem = replace(problem, hashes=np.random.default_rng(0).random(len(rows.y)))
    state = fit_null(problem, theta, (bandwidth,)).state
    return state.theta, state.curve


def null_start(
    partitions: Partitions, scan: Scan, equation: Equation, theta: Array, bandwidth: float
) -> tuple[Array, Curve]:
    """A start for a null that is too far from the fit to be reached from it."""
    search = task(_search_null, scan, equation, theta, bandwidth)
    return partitions.compute(search(*partitions.numbered(_sample, scan)))
