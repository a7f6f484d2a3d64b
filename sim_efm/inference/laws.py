"""The law behind a p-value.

Wald's χ² needs β̂ to be nearly normal, and fails when a few units or the noise in ĝ′ steer it.
The score at the null fit is a plain sum whatever β̂ does, so its law takes over there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.limits import MANY_LEVELS
from sim_efm.covariance.score import Score, f_tail, hotelling_tail
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference.hypotheses import Restriction
from sim_efm.inference.nulls import NullFit
from sim_efm.search.linearity import Evidence, drop_in_deviance

#: Wald's law is trusted if κ and the squared angular error of the index are below the first of
#: these, and a robust variance has more degrees of freedom than the second.
_LITTLE_NOISE, _MANY_UNITS = 0.02, 200
#: The score is blind if H₀ removes the only column of a symmetric curve. So this share of the
#: level goes to two blunt tests: the drop in deviance, and Wald's with errors times `_CAUTION`.
_WALD_SHARE, _CAUTION = 0.05, 2.0
#: If even that cautious p-value is below this, the null is not fitted.
_SETTLED = 1e-6


@dataclass(frozen=True)
class Law:
    """A p-value, and where it comes from. ``source`` is empty for the plain χ²."""

    pvalue: float
    source: str = ""


def quadratic(matrix: Array, vector: Array) -> float:
    """vᵀM⁻¹v, whatever the units of v's entries."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-100
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return float((((vector / scale) @ vectors) ** 2 / np.maximum(values, 1e-15)).sum())


def wald_statistic(fitted: Fitted, restriction: Restriction, corrected: bool = False) -> float:
    """W = (Bb)ᵀ(BCBᵀ)⁻¹(Bb) cos²θ, where the index has unit variance.

    θ is the angle between the index and the nearest one that obeys H₀. The factor tends to
    1 under H₀, and makes W the least-squares Wald statistic at a very wide bandwidth.
    """
    pivot, matrix = fitted.fit.pivot, restriction.matrix
    assert pivot is not None
    gap = matrix @ pivot.coefficients - np.append(
        np.zeros(len(restriction.index)), restriction.values
    )
    for span in fitted.spans:
        if len(own := np.flatnonzero(matrix[:, span].any(axis=1))):
            rows = matrix[own, span]
            cosine = 1 - quadratic(rows @ pivot.precision[span, span] @ rows.T, gap[own])
            gap[own] *= np.sqrt(max(cosine, 1e-16))
    covariance = fitted.calibration.pivot_covariance if corrected else pivot.covariance
    own = restriction.columns
    return quadratic(matrix[:, own] @ covariance[np.ix_(own, own)] @ matrix[:, own].T, gap)


def _df(fitted: Fitted, restriction: Restriction) -> float:
    """The harmonic mean of the tested columns' degrees of freedom."""
    return float(1 / np.mean(1 / fitted.calibration.df[restriction.columns] + 1e-300))


def _f_law(df: float, residual_df: float) -> str:
    return "the chi2 law" if residual_df > 1e9 else f"the F({df:g}, {residual_df:.4g}) law"


def _corrected_wald(fitted: Fitted, restriction: Restriction, caution: float = 1.0) -> Law:
    statistic = wald_statistic(fitted, restriction, corrected=True) / caution**2
    df, noise = _df(fitted, restriction), fitted.calibration.noise * bool(len(restriction.index))
    if fitted.robust:
        law = _f_law(restriction.df, max(df - restriction.df + 1, 1.0))
        source = f"{law}, for the robust Wald test corrected for leverage"
        return Law(hotelling_tail(statistic, restriction.df, df), source)
    return _scaled_law(statistic, restriction.df, df, (1 - noise) ** 2 / fitted.calibration.excess)


def _scaled_law(statistic: float, df: float, residual_df: float, factor: float) -> Law:
    """The law of a sandwich-free statistic that has been multiplied by ``factor``."""
    source = "" if residual_df > 1e9 and factor == 1 else _f_law(df, residual_df)
    if factor != 1:
        source += f", for {factor:.3f} times the statistic, which allows for the estimated curve"
    return Law(f_tail(statistic, df, residual_df), source)


def needs_null_fit(fitted: Fitted, restriction: Restriction) -> bool:
    """Whether Wald's law cannot be trusted for this hypothesis."""
    fit = fitted.fit
    if not fit.settings.calibrated:
        return False
    # Over partitions, a null fit for each column is too dear a remedy for a corrected test.
    few = fitted.robust and _df(fitted, restriction) < _MANY_UNITS and not fit.settings.partitioned
    if not len(restriction.index):
        # So it is for many levels. And the signs of a few treated clusters could never reject.
        return few and fit.design_df is None and len(fit.free) - fitted.split < MANY_LEVELS
    if few:
        return True
    if (
        fitted.straight and fitted.plain and fitted.quasi.linear
    ):  # Least squares, whose F law is exact.
        return False
    assert fitted.fit.pivot is not None
    return max(fitted.calibration.noise, fitted.fit.pivot.turn) > _LITTLE_NOISE


def score_law(fitted: Fitted, restriction: Restriction, found: Score, robust: bool) -> Law:
    """The score's p-value, joined by Bonferroni's rule to one that covers its blind spot."""
    if not found.df:
        pvalue = 1.0
    elif robust:
        pvalue = found.robust_pvalue()
    else:
        statistics, scale = fitted.fit.statistics, fitted.fit.statistics.scale
        if fitted.fit.settings.estimate_scale:  # From the null fit too, or β̂ would steer it.
            scale = max(found.pearson - found.drop, 1e-12 * found.drop, 1e-300) / statistics.divisor
        pvalue = f_tail(
            found.drop / (scale * fitted.calibration.excess), found.df, _df(fitted, restriction)
        )
    law = Law(pvalue, f"the {'robust ' * robust}score test at the null fit")
    if fitted.straight or empties_index(fitted, restriction):
        return law
    law = Law(min(pvalue / (1 - _WALD_SHARE), 1.0), law.source)
    routes = [law, _cautious_wald(fitted, restriction)]
    # With estimated weights the null has others, and so another deviance.
    if fitted.precision is None and fitted.kept_rows is not None:
        drop = drop_in_deviance(found.leverage.state, fitted.leverage)
        routes.append(
            Law(
                drop.pvalue / _WALD_SHARE,
                drop_source(drop),
            )
        )
    return min(routes, key=lambda route: route.pvalue)


def drop_source(drop: Evidence) -> str:
    return f"the drop in deviance, {drop.statistic:.1f} on a generous {drop.df:.1f} df"


def _cautious_wald(fitted: Fitted, restriction: Restriction) -> Law:
    pvalue = _corrected_wald(fitted, restriction, _CAUTION).pvalue / _WALD_SHARE
    return Law(pvalue, "a Wald test with doubled errors, which bounds it from above")


def empties_index(fitted: Fitted, restriction: Restriction) -> bool:
    """Whether H₀ leaves some index without a column."""
    counts = (
        (restriction.index[:, s].any(axis=1).sum(), fitted.fit.free[s].sum()) for s in fitted.spans
    )
    return any(removed == present for removed, present in counts)


def _at_null_fit(fitted: Fitted, restriction: Restriction, null: NullFit | None) -> Law:
    """The score's law. It is remembered, so the table, the tests and a saved file share one."""
    known = fitted.memory.setdefault("score laws", {})
    key = restriction.matrix.tobytes(), restriction.values.tobytes()
    if key not in known:
        found = (null or NullFit.of(fitted, restriction)).score()
        known[key] = score_law(fitted, restriction, found, fitted.robust)
    return known[key]


def wald_law(fitted: Fitted, restriction: Restriction, null: NullFit | None = None) -> Law:
    """The p-value that goes with a Wald statistic. ``null`` saves fitting it again."""
    if not fitted.fit.settings.calibrated:
        return Law(float(special.chdtrc(restriction.df, wald_statistic(fitted, restriction))))
    if not needs_null_fit(fitted, restriction):
        return _corrected_wald(fitted, restriction)
    if (cautious := _cautious_wald(fitted, restriction)).pvalue < _SETTLED:
        return cautious
    if fitted.kept_rows is not None or fitted.elsewhere is not None:
        return _at_null_fit(fitted, restriction, null)
    if restriction.zeroes in fitted.calibration.pvalues:
        source = f"the {'robust ' * fitted.robust}score test at the null fit"
        return Law(fitted.calibration.pvalues[restriction.zeroes], source)
    law = _corrected_wald(fitted, restriction)
    return Law(law.pvalue, law.source + ". The score test would be surer, but needs the rows")


def qlr_law(fitted: Fitted, restriction: Restriction, statistic: float, null: NullFit) -> Law:
    """Wilks' law holds only under the family's variance, and where Wald's does."""
    if not fitted.fit.settings.calibrated:
        return Law(f_tail(statistic, restriction.df, np.inf))
    if fitted.robust or needs_null_fit(fitted, restriction):
        return wald_law(fitted, restriction, null)
    factor = 1 - fitted.calibration.noise * bool(len(restriction.index))
    factor /= fitted.calibration.excess
    return _scaled_law(statistic * factor, restriction.df, _df(fitted, restriction), factor)
