"""Standard errors, z and p-values for the coefficients, on the scale that is shown."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from sim_efm.common.algebra import transformed
from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, closest, listing
from sim_efm.common.runtime import few_threads
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LinkScale
from sim_efm.fitting.scaling import Scaling, first_signs
from sim_efm.inference.hypotheses import dropping
from sim_efm.inference.laws import empties_index, wald_law
from sim_efm.prediction.margins import ColumnTest
from sim_efm.prediction.slopes import link_scale

#: A constrained column with a z beyond this settles which way its index points.
_CLEAR = 3.0


def estimates(fitted: Fitted, coefficients: Array | None = None) -> Array:
    shown = fitted.scaling.show(fitted.fit.coefficients if coefficients is None else coefficients)
    return np.where(fitted.fit.estimated, shown, np.nan)


def link_of(fitted: Fitted) -> LinkScale:
    found = link_scale(fitted)
    if found is None:
        raise ValueError(
            "This file was saved without its rows before it could hold the link scale. Refit it."
        )
    return found


def covariance(fitted: Fitted) -> Array:
    fit = fitted.fit
    if fit.covariance is None:
        return np.full((len(fit.free), len(fit.free)), np.nan)
    if fitted.scaling.kind == "link":
        shown = link_of(fitted).covariance.copy()
    else:
        shown = transformed(fit.covariance, fitted.scaling.jacobian(fit.coefficients))
    own = slice(fitted.split)  # Rounding leaves these rows not quite their columns.
    shown[own] = (shown[own] + shown[:, own].T) / 2
    shown[:, own] = shown[own].T.copy()
    shown[~fit.free], shown[:, ~fit.free] = np.nan, np.nan
    return shown


def errors(fitted: Fitted) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance(fitted)), 0.0))


def z_values(fitted: Fitted) -> Array:
    """Tests of zero where the index has unit variance, so that units cannot change them.

    The factor cos θ is that of `wald`: it keeps a dominant column's z from being inflated. The
    link scale has units of its own, and needs neither.
    """
    if fitted.scaling.kind == "link":
        return estimates(fitted) / (errors(fitted) + 1e-300)
    fit, pivot = fitted.relaxed.fit, fitted.relaxed.fit.pivot
    z = np.full(len(fit.free), np.nan)
    if pivot is None:
        return z
    tested, b = fit.free.copy(), pivot.coefficients
    for span in fitted.spans:
        tested[span] &= fit.free[span].sum() > 1
    z[tested] = b[tested] / np.sqrt(np.abs(np.diag(pivot.covariance)[tested]) + 1e-200)
    for k, span in enumerate(fitted.spans):
        own = span.start + np.flatnonzero(tested[span])
        cosine = np.sqrt(np.maximum(1 - b[own] ** 2 / np.diag(pivot.precision)[own], 1e-16))
        z[own] *= cosine * np.sign(fitted.scaling.factor(fit.coefficients, k))
    return z


def unit_scale(fitted: Fitted) -> Fitted:
    return fitted.changed(scaling=replace(fitted.scaling, kind="index", reference=None))


def two_sided(fitted: Fitted) -> Array:
    """Each column's p-value is that of its Wald test, without any sign constraints.

    On the link scale, a coefficient is also 0 if the average slope is, so both must be ruled out.
    """
    free = fitted.relaxed
    if "p_values" not in free.memory:
        found = 2 * special.ndtr(-np.abs(z_values(unit_scale(fitted))))
        with few_threads():
            for j in np.flatnonzero(np.isfinite(found) & fitted.fit.settings.calibrated):
                found[j] = wald_law(free, dropping(free, [j])).pvalue
        free.memory["p_values"] = found
    found = free.memory["p_values"].copy()
    if fitted.scaling.kind != "link" or fitted.fit.covariance is None:
        return found
    z = estimates(fitted) / np.sqrt(corrected_variance(fitted))
    own = np.where(
        fitted.fit.free, 2 * special.stdtr(np.minimum(free.calibration.df, 1e9), -np.abs(z)), np.nan
    )
    return np.fmax(found, own) if fitted.fit.settings.calibrated or fitted.fit.relaxed else own


def column_test(fitted: Fitted) -> ColumnTest | None:
    """The test that an effect must also pass, where a robust variance may rest on few units."""
    if not fitted.robust or fitted.fit.covariance is None:
        return None
    return partial(_column_pvalue, fitted.relaxed)


def _column_pvalue(fitted: Fitted, column: int) -> float:
    if not fitted.fit.free[column] or empties_index(fitted, dropping(fitted, [column])):
        return 0.0
    with few_threads():
        return wald_law(fitted, dropping(fitted, [column])).pvalue


def corrected_variance(fitted: Fitted) -> Array:
    """The variances that intervals use: on the link scale if that is shown, else on the fit's."""
    if fitted.scaling.kind == "link":
        return link_of(fitted).corrected + 1e-300
    return np.abs(np.diag(fitted.calibration.covariance)) + 1e-300


def bounds(fitted: Fitted) -> Array:
    """+1 or −1 for a column that has a boundary at 0, on the fit's own scale.

    Signs only bind once it is settled which way the index points, by its shape or another sign.
    """
    signs = fitted.fit.signs
    if signs is None or fitted.fit.covariance is None:
        return np.zeros(len(fitted.names))
    free = fitted.relaxed
    z = signs * free.fit.coefficients / np.sqrt(np.abs(np.diag(free.covariance(""))) + 1e-300)
    settled = np.zeros(len(signs), dtype=bool)
    for span, index in zip(fitted.spans, free.fit.indices, strict=True):
        clear = z[span] > _CLEAR
        settled[span] = (index.shape == "monotone") | (clear.sum() - clear > 0)
    return signs * settled


def p_values(fitted: Fitted) -> Array:
    """At a boundary the only alternative is the allowed side, so the test is one-sided."""
    found, side = two_sided(fitted), bounds(fitted) * np.sign(fitted.relaxed.fit.coefficients)
    if fitted.scaling.kind == "link" and (side < 0).any():  # A 0 that is held has no z of its own.
        found = np.where(side < 0, two_sided(unit_scale(fitted)), found)
    return np.where(side > 0, found / 2, np.where(side < 0, 1 - found / 2, found))


def on_link_scale(fitted: Fitted) -> tuple[Array, Array]:
    """The shown coefficients times the average slope, and their errors; NaN where that misleads."""
    found, fit = link_scale(fitted), fitted.fit
    values, variances = np.full((2, len(fitted.names)), np.nan)
    if found is not None:
        linked = fitted.changed(scaling=rescaled(fitted, "link", None, None))
        units = np.append(fitted.scaling.units, np.ones(len(values) - fitted.split))
        values, variances = (
            estimates(linked) * units,
            np.where(fit.free, np.diag(found.covariance), np.nan) * units**2,
        )
        for span, misleads in zip(fitted.spans, found.misleading, strict=True):
            if misleads and fitted.scaling.kind != "link":
                values[span] = variances[span] = np.nan
    return values, np.sqrt(variances)


def rescaled(fitted: Fitted, to: str | None, reference: str | None, sign: str | None) -> Scaling:
    """The scaling that `SIMResults.rescale` asks for."""
    fit, split, scaling = fitted.fit, fitted.split, fitted.scaling
    first = first_signs(fit.coefficients, fitted.spans, fit.signs)
    if to is None and reference is None and sign is None:
        raise ValueError(
            'Say how to rescale: "link", "standardized", "index", reference= or sign=.'
        )
    if reference is not None:
        if to is not None or sign is not None:
            raise ValueError("reference fixes both the scale and the sign, so give it alone.")
        column = fitted.spec.layout.aliases.get(reference)
        if column is None or column >= split:
            raise ValueError(
                f"{reference!r} is not a column of the index. "
                f"{closest(reference, fitted.names[:split])}"
            )
        if fit.coefficients[column] == 0:
            raise ValueError(
                f"{reference!r} has no coefficient in this fit. Choose another reference."
            )
        return Scaling("reference", np.ones(split), first, scaling.ends, column)
    if to is not None:
        check_choice("The scale", to, ("unit", "standardized", "index", "link"))
        units = fit.sd[:split] if to == "standardized" else np.ones(split)
        scaling = Scaling(
            to,
            units,
            scaling.signs if scaling.increasing else first,
            scaling.ends,
            None,
            scaling.increasing,
        )
        if to == "link":  # A flat curve would leave the index no scale at all.
            scaling = replace(
                scaling, signs=tuple(s or 1e-100 for s in link_of(fitted).slopes), increasing=False
            )
    if sign is None:
        return scaling
    check_choice("sign", sign, ("increasing", "first"))
    if scaling.kind in ("reference", "link"):
        raise ValueError(
            f'The {scaling.kind} fixes the sign. Use rescale("unit", sign=...) instead.'
        )
    if sign == "first":
        return replace(
            scaling, signs=first_signs(fit.coefficients, fitted.spans, None), increasing=False
        )
    return replace(scaling, signs=tuple(index.trend for index in fit.indices), increasing=True)


def misleading_notes(fitted: Fitted) -> list[str]:
    found, names = link_scale(fitted), fitted.spec.layout.indices
    return [
        f"The curve{f' of {name!r}' * (len(names) > 1)} both rises and falls, so its average slope "
        "is no guide to any row's effect. Report get_margeff(at=...), get_contrast() or "
        "plot_effect()."
        for name, misleads in zip(names, found.misleading if found else (), strict=False)
        if misleads
    ]


def scale_notes(fitted: Fitted) -> list[str]:
    """Warnings about the scale that is shown, as opposed to the fit."""
    fit, scaling, notes = fitted.fit, fitted.scaling, []
    if scaling.kind == "link":
        return misleading_notes(fitted)
    if scaling.increasing and any(len(index.runs) > 1 for index in fit.indices):
        notes.append("The curve is not monotone: the sign only makes its overall trend increasing.")
    if fit.covariance is None:
        return notes
    names, z = np.array(fitted.names), np.abs(z_values(fitted))
    for k, span in enumerate(fitted.spans):
        free, reference = span.start + np.flatnonzero(fit.free[span]), scaling.reference_of(k)
        anchor = free[0] if reference is None else reference
        if (
            z[anchor] < 2
            and not scaling.increasing
            and (fit.signs is None or reference is not None)
        ):
            remedy = 'rescale("link")' if reference is None else "another reference"
            notes.append(
                f"The signs are set by {names[anchor]}, which is not clearly different from 0. In "
                f"another sample all of them could flip, together with the curve. Try {remedy}."
            )
        if scaling.kind in ("unit", "standardized") and len(free) > 1:
            units = scaling.units[free]
            b, variance = fit.coefficients[free] * units, np.diag(fit.covariance)[free] * units**2
            dominant = (b**2 + variance > 0.5 * (b @ b + variance.sum())) & (z[free] < 4)
            spread = fit.sd[free] / units
            if dominant.any() and spread[dominant][0] < 0.5 * spread.max():
                notes.append(
                    f"{listing(names[free][dominant])} is poorly determined, yet dominates the "
                    "unit "
                    'norm, and so blurs every coef and std err (but no z). Use rescale("link") or '
                    'rescale("standardized").'
                )
    return notes
