"""What a user must be told about a survival time, matched sets, a quantile or absorbed effects."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.distributions import FDistribution
from sim_efm.design.rows.groups import incidental_notes, names_of
from sim_efm.equation.evaluation import Evaluation
from sim_efm.exceptions import DataWarning
from sim_efm.fitting.advice import clustering, clustering_by_unit, trying
from sim_efm.fitting.estimability import absorber
from sim_efm.fitting.fitted import Fitted

#: Normal distributions need about so many events for each parameter (Vittinghoff and McCulloch,
#: 2007).
_FOR_A_PARAMETER = 5
#: The share below a fitted quantile may be off by this much more than chance explains.
_OFF_TARGET = 0.02
#: A variance this many times the family's makes a 5% test reject 7% of the time.
_OVERDISPERSED = 1.17
#: A serial correlation is noted above this size and this z. It is measured on the first rows.
_CORRELATED, _CLEAR_Z, _ROWS_FOR_A_CORRELATION = 0.1, 3.0, 50_000


def response_notes(fitted: Fitted, state: Evaluation) -> list[Note | None]:
    """The findings. A GLM's family has none."""
    return [_few_informing(fitted), _share_below(fitted, state), *_nuisance(fitted, state)]


def _few_informing(fitted: Fitted) -> Note | None:
    found = fitted.family.informing(fitted.rows.y, fitted.rows.frequencies)
    df = fitted.fit.statistics.df_model
    if found is None or found[0] >= _FOR_A_PARAMETER * df:
        return None
    return Note(
        Kind.LIBERAL,
        f"There are only {found[0]:.3g} {found[1]}, for {df:.1f} degrees of freedom, so the "
        "standard errors may be too small. Use fewer terms, or a wider bandwidth.",
    )


def _share_below(fitted: Fitted, state: Evaluation) -> Note | None:
    """A quantile needs a density around it, and its share of the rows below it."""
    if (q := fitted.family.q) is None:
        return None
    y, n = fitted.rows.y, state.problem.observations
    values, which = np.unique(y, return_inverse=True)
    near, share = (
        np.bincount(which, state.weight),
        np.average(y < state.mu, weights=state.problem.w),
    )
    met = fitted.fit.statistics.df_model + 1  # The fit passes through about so many rows.
    if near.max() > near.sum() / 2:
        finding = (
            f"Most responses near the fitted {q:g} quantile are exactly {values[near.argmax()]:g}"
        )
    elif abs(share - q) > _OFF_TARGET + met / n + (q * (1 - q) / n) ** 0.5:
        finding = f"{share:.0%} of the responses lie below the fitted {q:g} quantile"
    else:
        return None
    text = (
        f"{finding}, so the estimates and errors owe much to the loss's smoothing. For a discrete "
        "response, use a family for counts."
    )
    return Note(Kind.VARIANCE, text, DataWarning)


def _nuisance(fitted: Fitted, state: Evaluation) -> Iterator[Note]:
    """What absorbed effects, strata or a baseline hazard do to the fit."""
    spec = fitted.spec
    loss: Any = state.problem.loss
    if fitted.fit.variances is not None:
        yield from _random_intercepts(fitted, state, fitted.fit.variances)
    if spec.absorbed and spec.kind.counts_trials and fitted.rows.groups is not None:
        yield from incidental_notes(spec.groups, fitted.rows.groups, state.problem.observations)
    if spec.absorbed and fitted.units is None:
        yield from _serial_correlation(fitted, state)
    if spec.absorbed and (sets := loss.factors.connected_sets) > 1:
        yield Note(
            Kind.OTHER,
            f"The levels of {names_of(spec.groups)} fall into {sets:,} sets that no row connects. "
            "Fixed effects can be compared only within a set.",
        )
    if fitted.fit.height_groups is not None:
        yield Note(
            Kind.IDENTIFICATION,
            f"{spec.layout.by} is {absorber(spec)}, so its curves' heights cannot be compared. "
            "Each is centred, and only its shape is estimated.",
        )


def _random_intercepts(fitted: Fitted, state: Evaluation, variances: Array) -> Iterator[Note]:
    """Say if a variance is 0, or if counts vary more than the family and the intercepts allow."""
    if flat := [term for term, v in zip(fitted.spec.groups, variances, strict=True) if not v]:
        yield Note(
            Kind.OTHER,
            f"The variance of {names_of(flat)} is estimated at 0: the levels differ no more than "
            "chance would make them. This is the fit without that random intercept.",
        )
    if not fitted.robust and (ratio := overdispersion_within_units(fitted)):
        yield Note(
            Kind.VARIANCE,
            f"Overdispersion: within a unit, the variance is {ratio:.2g} times the family's, "
            f"so these standard errors are too small.{trying(clustering_by_unit(fitted))}",
            DataWarning,
        )


def overdispersion_within_units(fitted: Fitted) -> float | None:
    """The variance of counts beside random intercepts, over the family's, if it is clearly more."""
    known = fitted.fit.statistics
    if not fitted.has_intercepts or known.binary or fitted.family.quadratic:
        return None
    ratio = known.pearson_chi2 / known.divisor
    clear = ratio > _OVERDISPERSED and FDistribution(known.divisor).tail(known.pearson_chi2) < 0.01
    return ratio if clear else None


def _serial_correlation(fitted: Fitted, state: Evaluation) -> Iterator[Note]:
    """Say if the residuals of a level's successive rows correlate."""
    assert fitted.rows.groups is not None
    residuals = (state.scores / np.sqrt(state.variance + 1e-300))[:_ROWS_FOR_A_CORRELATION]
    for term, codes in zip(fitted.spec.groups, fitted.rows.groups.T, strict=True):
        order = codes[: len(residuals)].argsort(kind="stable")
        values, levels = residuals[order], codes[order]
        # A level's residuals sum to 0, which alone makes any two of them correlate.
        induced = values**2 / np.maximum(np.bincount(codes) - 1, 1)[levels]
        products = (values[1:] * values[:-1] + induced[1:]) * (levels[1:] == levels[:-1])
        correlation = products.sum() / (values @ values + 1e-300)
        if correlation > _CORRELATED and products.sum() > _CLEAR_Z * np.linalg.norm(products):
            yield Note(
                Kind.CLUSTERS,
                f"Within a level of {term.name}, the residuals of successive rows correlate at "
                f"{correlation:.2f}. So these standard errors may be far too small."
                + trying(clustering(fitted, term.variables[0])),
            )
            return
