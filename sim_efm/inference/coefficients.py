"""Standard errors, z and p-values for the coefficients, on the scale that is shown."""

from dataclasses import replace

import numpy as np

from sim_efm.common.algebra import transformed
from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, closest, listing
from sim_efm.covariance.distributions import StudentT
from sim_efm.fitting.findings import BARELY_DETERMINED
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import LinkScale
from sim_efm.fitting.scaling import AVERAGES, Scaling, first_signs
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction.slopes import link_scale


def estimates(fitted: Fitted, coefficients: Array | None = None) -> Array:
    """The coefficients on the scale that is shown; NaN if left out or infinite."""
    shown = fitted.scaling.show(fitted.fit.coefficients if coefficients is None else coefficients)
    return np.where(fitted.fit.estimated & fitted.finite, shown, np.nan)


def link_of(fitted: Fitted) -> LinkScale:
    """The fit's `LinkScale`. Raises for an old file that lacks it."""
    found = link_scale(fitted)
    if found is None:
        raise ValueError(
            "This file was saved without its rows before it could hold this link scale. Refit it."
        )
    return found


def covariance(fitted: Fitted) -> Array:
    """The covariance of `estimates`, by the delta method."""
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
    shown[~fitted.testable], shown[:, ~fitted.testable] = np.nan, np.nan
    return shown


def errors(fitted: Fitted) -> Array:
    """The square roots of its diagonal."""
    return np.sqrt(np.maximum(np.diag(covariance(fitted)), 0.0))


def orientation(fitted: Fitted) -> Array:
    """+1 or −1 for each column: whether it is shown with the sign that the fit holds it with."""
    signs = np.ones(len(fitted.names))
    for k, span in enumerate(fitted.spans):
        signs[span] = np.sign(fitted.scaling.factor(fitted.fit.coefficients, k))
    return signs


def statistics(fitted: Fitted) -> Array:
    """Each column's t, with the sign of its shown coefficient. No scale changes its size."""
    return np.copysign(Coefficients(fitted).each.statistic, estimates(fitted)) + 0.0


def unit_scale(fitted: Fitted) -> Fitted:
    """The fit, shown with each index at unit variance."""
    return replace(fitted, scaling=replace(fitted.scaling, kind="index", reference=None))


def link_scaled(fitted: Fitted) -> Fitted:
    """The fit, shown on the link scale."""
    return replace(fitted, scaling=rescaled(fitted, "link", None, None, fitted.scaling.average))


def normalised(fitted: Fitted) -> Fitted:
    """The fit with each index normalised: as the user asked, or else as in the paper."""
    if fitted.scaling.kind != "link":
        return fitted
    return replace(fitted, scaling=rescaled(fitted, "unit", None, None))


def coef_factors(fitted: Fitted, tested: Coefficients) -> Array:
    """What turns the ``tested`` coefficients into the summary's coef.

    That is each column's unit and, for an index at unit variance, the sign of its ``params``.
    """
    factors, signs = np.ones(len(fitted.names)), orientation(normalised(fitted))
    factors[: fitted.split] = fitted.scaling.units
    for span, standardised in zip(fitted.spans, tested.standardised, strict=True):
        factors[span] *= signs[span] if standardised else 1.0
    return factors


def coef(fitted: Fitted) -> StudentT:
    """The summary's coef, with its standard errors and degrees of freedom."""
    tested = Coefficients(fitted)
    each, factors = tested.each, coef_factors(fitted, tested)
    return StudentT(each.estimate * factors + 0.0, each.error * np.abs(factors), each.df)


def opposed(fitted: Fitted) -> list[bool]:
    """For each index of several columns, whether ``params`` has the opposite signs to coef."""
    link = link_scale(fitted)
    if link is None:
        return [False] * len(fitted.spans)
    return [
        not link.misleading[k]
        and span.stop - span.start > 1
        and link.slopes[k] * fitted.scaling.factor(fitted.fit.coefficients, k) < 0
        for k, span in enumerate(fitted.spans)
    ]


def as_displayed(fitted: Fitted) -> Fitted:
    """The fit as summaries and plots show it: in the direction of coef, unless it was rescaled."""
    if not fitted.scaling.is_default:
        return fitted
    pairs = zip(fitted.scaling.signs, opposed(fitted), strict=True)
    signs = tuple(-sign if turn else sign for sign, turn in pairs)
    return replace(fitted, scaling=replace(fitted.scaling, signs=signs))


def on_link_scale(fitted: Fitted) -> tuple[Array, Array]:
    """The shown coefficients times the average slope, and their errors; NaN where that misleads."""
    found = link_scale(fitted)
    values, variances = np.full((2, len(fitted.names)), np.nan)
    if found is not None:
        units = np.append(fitted.scaling.units, np.ones(len(values) - fitted.split))
        values, variances = (
            estimates(link_scaled(fitted)) * units,
            np.where(fitted.testable, np.diag(found.covariance), np.nan) * units**2,
        )
        for span, misleads in zip(fitted.spans, found.misleading, strict=True):
            if misleads and fitted.scaling.kind != "link":
                values[span] = variances[span] = np.nan
    return values, np.sqrt(variances)


def rescaled(
    fitted: Fitted,
    to: str | None,
    reference: str | None,
    sign: str | None,
    average: str | None = None,
) -> Scaling:
    """The scaling that `SIMResults.rescale` asks for."""
    fit, split, scaling = fitted.fit, fitted.split, fitted.scaling
    first = first_signs(fit.coefficients, fitted.spans, fit.signs)
    if to is None and reference is None and sign is None:
        raise ValueError(
            'Say how to rescale: "link", "standardized", "index", reference= or sign=.'
        )
    if average is not None:
        check_choice("average", average, AVERAGES)
        if to != "link":
            raise ValueError('average belongs to the link scale. Use rescale("link", average=...).')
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
            slopes = tuple(s or 1e-100 for s in link_of(fitted.averaged(average)).slopes)
            scaling = replace(scaling, signs=slopes, increasing=False, average=average)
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


def _misleading_notes(fitted: Fitted) -> list[str]:
    layout, names = fitted.spec.layout, fitted.spec.layout.indices
    turns = "both rises and falls, so its average slope"
    modifies = "averages 0 over the levels, as a modifier's does, so its average slope"
    return [
        f"The curve{f' of {name!r}' if len(names) > 1 else ''} "
        f"{modifies if layout.modifier and name == names[0] else turns} "
        "is no guide to any row's effect. The p-values say whether a column is in the index, and "
        "not whether its average effect is 0. Report get_margeff(at=...), get_contrast() or "
        "plot_effect()."
        for name, misleads in zip(names, link_of(fitted).misleading, strict=True)
        if misleads
    ]


def scale_notes(fitted: Fitted) -> list[str]:
    """Warnings about the scale that is shown, as opposed to the fit."""
    fit, scaling, notes = fitted.fit, fitted.scaling, []
    if scaling.kind == "link":
        return _misleading_notes(fitted)
    if scaling.increasing and any(len(index.runs) > 1 for index in fit.indices):
        notes.append("The curve is not monotone: the sign only makes its overall trend increasing.")
    for name in np.array(fitted.spec.layout.indices)[opposed(fitted)]:
        whose = f" of {str(name)!r}" if len(fitted.spans) > 1 else ""
        notes.append(
            f"params and index{whose} have the opposite signs to coef, because the normalisation "
            "fixes their sign. Read the direction of an effect from coef."
            + (" The plots follow coef too." if scaling.is_default else "")
        )
    if fit.covariance is None:
        return notes
    if fitted.straight and fit.angular_variance >= BARELY_DETERMINED:
        notes.append("The direction of the index is barely determined, so params means little.")
    names, z = np.array(fitted.names), np.abs(statistics(fitted))
    for k, span in enumerate(fitted.spans):
        free, reference = span.start + np.flatnonzero(fit.free[span]), scaling.reference_of(k)
        anchor = free[0] if reference is None else reference
        if (
            z[anchor] < 2
            and not scaling.increasing
            and (fit.signs is None or reference is not None)
        ):
            notes.append(
                f"The signs of params are set by {names[anchor]}, which is not clearly different "
                "from 0. In another sample all of them could flip. That does not affect coef."
            )
        if scaling.kind in ("unit", "standardized") and len(free) > 1:
            units = scaling.units[free]
            b, variance = fit.coefficients[free] * units, np.diag(fit.covariance)[free] * units**2
            dominant = (b**2 + variance > 0.5 * (b @ b + variance.sum())) & (z[free] < 4)
            spread = fit.sd[free] / units
            if dominant.any() and spread[dominant][0] < 0.5 * spread.max():
                notes.append(
                    f"{listing(names[free][dominant])} has a large and uncertain entry in params. "
                    "Since params is scaled to length 1, all its entries are then imprecise. coef "
                    "is not affected. "
                    'To compare the columns, use rescale("standardized").'
                )
    return notes
