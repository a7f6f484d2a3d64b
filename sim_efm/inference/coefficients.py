"""Standard errors, z and intervals for the coefficients, on the scale that is shown."""

from dataclasses import replace

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_alpha, check_choice, closest, listing
from sim_efm.common.runtime import few_threads
from sim_efm.fitting.records import Fitted
from sim_efm.fitting.scaling import Scaling, first_positive
from sim_efm.inference.hypotheses import dropping
from sim_efm.inference.laws import wald_law


def critical_value(alpha: float, df: float = np.inf) -> float:
    check_alpha(alpha)
    return float(-special.stdtrit(df, alpha / 2) if df < 1e9 else -special.ndtri(alpha / 2))


def estimates(fitted: Fitted, coefficients: Array | None = None) -> Array:
    shown = fitted.scaling.show(fitted.fit.coefficients if coefficients is None else coefficients)
    return np.where(fitted.fit.estimated, shown, np.nan)


def covariance(fitted: Fitted) -> Array:
    fit = fitted.fit
    if fit.covariance is None:
        return np.full((len(fit.free), len(fit.free)), np.nan)
    jacobian = fitted.scaling.jacobian(fit.coefficients)
    shown = jacobian @ fit.covariance @ jacobian.T
    return np.where(np.outer(fit.free, fit.free), (shown + shown.T) / 2, np.nan)


def errors(fitted: Fitted) -> Array:
    if fitted.fit.covariance is None:
        return np.full(len(fitted.fit.free), np.nan)
    return np.sqrt(np.maximum(np.diag(covariance(fitted)), 0.0))


def z_values(fitted: Fitted) -> Array:
    """Tests of zero where the index has unit variance, so that units cannot change them.

    The factor cos θ is that of `wald`: it keeps a dominant column's z from being inflated.
    """
    fit, pivot, split = fitted.fit, fitted.fit.pivot, fitted.split
    z = np.full(len(fit.free), np.nan)
    if pivot is None:
        return z
    tested, b = fit.free.copy(), pivot.coefficients
    tested[:split] &= fit.free[:split].sum() > 1
    z[tested] = b[tested] / np.sqrt(np.abs(np.diag(pivot.covariance)[tested]) + 1e-200)
    index = np.flatnonzero(tested[:split])
    cosine = np.sqrt(np.maximum(1 - b[index] ** 2 / np.diag(pivot.precision)[index], 1e-16))
    z[index] *= cosine * np.sign(fitted.scaling.factor(fit.coefficients))
    return z


def p_values(fitted: Fitted) -> Array:
    """Each column's p-value is that of its Wald test."""
    if "p_values" not in fitted.memory:
        found = 2 * special.ndtr(-np.abs(z_values(fitted)))
        with few_threads():
            for j in np.flatnonzero(np.isfinite(found) & fitted.fit.settings.calibrated):
                found[j] = wald_law(fitted, dropping(fitted, [j])).pvalue
        fitted.memory["p_values"] = found
    return fitted.memory["p_values"].copy()


def _multipliers(fitted: Fitted, alpha: float) -> Array:
    """How many standard errors each interval spans, so that it inverts the column's test.

    The corrected Wald test gives a z for each distance from the estimate. The test that is
    reported is known at 0, where it gives z*. In between it is taken to level off as a score
    test does, with 1/z*² − 1/z² constant. Beyond 0 it goes on in step with z.
    """
    normal, covariance = critical_value(alpha), fitted.fit.covariance
    if covariance is None:
        return np.full(len(fitted.names), normal)
    variance, corrected = (
        np.abs(np.diag(c)) + 1e-300 for c in (covariance, fitted.calibration.covariance)
    )
    df = np.minimum(fitted.calibration.df, 1e9)
    tails = special.stdtr(df, -np.abs(fitted.fit.coefficients) / np.sqrt(corrected))
    z, reported = (
        -special.ndtri(np.clip(p, 1e-300, 0.5 - 1e-12)) for p in (tails, p_values(fitted) / 2)
    )
    inside = normal / np.sqrt(np.maximum(1 - normal**2 * (reported**-2 - z**-2), 1e-12))
    reach = np.nan_to_num(np.where(reported > normal, inside, z + normal - reported), nan=normal)
    return -special.stdtrit(df, np.maximum(special.ndtr(-reach), 1e-300)) * np.sqrt(
        corrected / variance
    )


def intervals(fitted: Fitted, alpha: float) -> Array:
    """Carry the law of the unit-variance coefficients through the normalisation."""
    critical, fit, scaling = _multipliers(fitted, alpha), fitted.fit, fitted.scaling
    limits = estimates(fitted)[:, None] + np.outer(errors(fitted) * critical, [-1, 1])
    free = np.flatnonzero(fit.free[: fitted.split])
    if fit.covariance is None or len(free) == 1:
        return limits
    units = scaling.units[free] * scaling.factor(fit.coefficients)
    b, variance = (
        fit.coefficients[free] * units,
        fit.covariance[np.ix_(free, free)] * np.outer(units, units),
    )
    for k, j in enumerate(free):
        if scaling.reference is None and scaling.kind != "index":
            limits[j] = _on_sphere(b, variance, k, critical[j])
        elif scaling.reference not in (None, j):
            pair = [int(free.searchsorted(scaling.reference or 0)), k]
            angles = _fieller(b[pair], variance[np.ix_(pair, pair)], critical[j])
            limits[j] = np.tan(angles) if (np.abs(angles) < np.pi / 2).all() else (-np.inf, np.inf)
    return limits


def _on_sphere(b: Array, variance: Array, k: int, critical: float) -> tuple[float, float]:
    """Limits for b[k] / ‖b‖, from its angle with the length of all the other coefficients.

    Noise across that length can only add to it, which matters when the others are mostly
    noise. So the limits must also allow for the shorter length that the noise may hide.
    """
    own = np.arange(len(b)) == k
    length = np.linalg.norm(b[~own])
    pair = np.array([np.where(own, 0.0, b) / (length + 1e-300), own])
    rest, along = variance[np.ix_(~own, ~own)], pair[0, ~own]
    image = rest @ along
    noise = max(np.trace(rest) - along @ image, 0.0)
    spread = np.sqrt(2 * max((rest**2).sum() - 2 * image @ image + (along @ image) ** 2, 0.0))
    hidden = noise + critical * spread * min(1.0, 2.5 * noise / (length**2 + 1e-300))
    lengths = (length, np.sqrt(max(length**2 - hidden, 1e-6 * length**2)))
    plane = pair @ variance @ pair.T
    angles = np.concatenate([_fieller(np.array([r, b[k]]), plane, critical) for r in lengths])
    sines = np.sin(angles)
    return (
        -1.0 if angles.min() <= -np.pi / 2 else sines.min(),
        1.0 if angles.max() >= np.pi / 2 else sines.max(),
    )


def _fieller(point: Array, variance: Array, critical: float) -> Array:
    """The angles of the two lines through 0 that touch a normal point's confidence ellipse."""
    length = np.hypot(*point)
    along, across = point / length, np.array([-point[1], point[0]]) / length
    radial, mixed, turn = (
        critical**2 * u @ variance @ v
        for u, v in ((along, along), (along, across), (across, across))
    )
    leading = length**2 - radial
    if leading <= 0 and mixed**2 + leading * turn <= 0:  # The ellipse holds the origin.
        return np.array([-np.pi, np.pi])
    root = np.sqrt(max(mixed**2 + leading * turn, 0.0))
    sides = np.arctan2(max(turn, 0.0), [root - mixed, root + mixed])
    return np.arctan2(point[1], point[0]) + sides * [-1, 1]


def rescaled(fitted: Fitted, to: str | None, reference: str | None, sign: str | None) -> Scaling:
    """The scaling that `SIMResults.rescale` asks for."""
    fit, split, scaling = fitted.fit, fitted.split, fitted.scaling
    if to is None and reference is None and sign is None:
        raise ValueError('Say how to rescale: "standardized", "index", reference= or sign=.')
    if reference is not None:
        if to is not None or sign is not None:
            raise ValueError("reference fixes both the scale and the sign, so give it alone.")
        names = fitted.names[:split]
        column = fitted.spec.layout.aliases.get(reference)
        if column is None or column >= split:
            raise ValueError(
                f"{reference!r} is not a column of the index. {closest(reference, names)}"
            )
        if fit.coefficients[column] == 0:
            raise ValueError(
                f"{reference!r} has no coefficient in this fit. Choose another reference."
            )
        return Scaling(
            "reference", np.ones(split), float(np.sign(fit.coefficients[column])), column
        )
    if to is not None:
        check_choice("The scale", to, ("unit", "standardized", "index"))
        units = fit.sd[:split] if to == "standardized" else np.ones(split)
        kept_sign = scaling.sign if scaling.increasing else first_positive(fit.coefficients)
        scaling = Scaling(to, units, kept_sign, None, scaling.increasing)
    if sign is None:
        return scaling
    check_choice("sign", sign, ("increasing", "first"))
    if scaling.reference is not None:
        raise ValueError('The reference fixes the sign. Use rescale("unit", sign=...) instead.')
    if sign == "first":
        return replace(scaling, sign=first_positive(fit.coefficients), increasing=False)
    return replace(scaling, sign=fit.trend, increasing=True)


def scale_notes(fitted: Fitted) -> list[str]:
    """Warnings about the scale that is shown, as opposed to the fit."""
    fit, scaling, notes = fitted.fit, fitted.scaling, []
    free = np.flatnonzero(fit.free[: fitted.split])
    if scaling.increasing and len(fit.runs) > 1:
        notes.append("The curve is not monotone: the sign only makes its overall trend increasing.")
    if fit.covariance is None or len(free) < 2:
        return notes
    names, z = np.array(fitted.names), np.abs(z_values(fitted))
    anchor = free[0] if scaling.reference is None else scaling.reference
    if z[anchor] < 2 and not scaling.increasing:
        remedy = 'rescale(sign="increasing")' if scaling.reference is None else "another reference"
        notes.append(
            f"The signs are set by {names[anchor]}, which is not clearly different from 0. In "
            f"another sample all of them could flip, together with the curve. Try {remedy}."
        )
    if scaling.kind in ("unit", "standardized"):
        units = scaling.units[free]
        b, variance = fit.coefficients[free] * units, np.diag(fit.covariance)[free] * units**2
        dominant = (b**2 + variance > 0.5 * (b @ b + variance.sum())) & (z[free] < 4)
        if (
            dominant.any()
            and fit.sd[free][dominant][0] / units[dominant][0] < 0.5 * (fit.sd[free] / units).max()
        ):
            notes.append(
                f"{listing(names[free][dominant])} is poorly determined, yet dominates the unit "
                "norm, and so blurs every coef and std err (but no z). Use "
                'rescale("standardized") or rescale(reference=...).'
            )
    return notes
