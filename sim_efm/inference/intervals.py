"""Confidence intervals for the coefficients, which agree with their tests and their constraints."""

from functools import cache

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.common.messages import critical_value
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients
from sim_efm.prediction.margins import inverting


def _reach(fitted: Fitted, normal: Array) -> Array:
    """How many of the shown standard errors stand for ``normal`` z."""
    corrected, df = coefficients.corrected_variance(fitted), fitted.calibration.df
    b, variance = fitted.fit.coefficients, np.abs(np.diag(fitted.covariance("An interval")))
    if fitted.scaling.kind == "link":
        b, variance = coefficients.estimates(fitted), coefficients.errors(fitted) ** 2
    reach = inverting(normal, b / np.sqrt(corrected), df, coefficients.two_sided(fitted))
    return reach * np.sqrt(corrected / (variance + 1e-300))


@cache
def _acceptance(alpha: float) -> tuple[Array, Array, Array]:
    """Means of 0 or more, and the least and greatest normal observation that each accepts.

    This is Feldman and Cousins' (1998) ordering by likelihood ratio. It covers exactly, at the
    boundary too, is never empty, and excludes 0 just when the one-sided test rejects.
    """
    mean = np.append(np.geomspace(1e-4, 0.1, 40, endpoint=False), np.linspace(0.1, 10, 400))
    low, high = np.zeros(len(mean)), np.full(len(mean), 10.0)
    for _ in range(50):
        root = (low + high) / 2
        least = np.where(mean >= root, mean - root, (mean**2 - root**2) / (2 * mean))
        short = special.ndtr(root) - special.ndtr(least - mean) < 1 - alpha
        low, high = np.where(short, root, low), np.where(short, high, root)
    return mean, least, mean + root


def intervals(fitted: Fitted, alpha: float) -> Array:
    normal = np.full(len(fitted.names), critical_value(alpha))
    if fitted.fit.covariance is None:
        return np.full((len(normal), 2), np.nan)
    bounds, free = coefficients.bounds(fitted), fitted.relaxed
    if fitted.scaling.kind == "link" and fitted.fit.signs is not None:
        free = fitted  # The average slope is that of the constrained fit.
    if fitted.fit.signs is None:
        return _limits(free, _reach(free, normal))
    # Without the constraints an estimate is normal, so its interval is found there.
    z = -special.ndtri(np.clip(coefficients.p_values(fitted), 1e-300, 1 - 1e-12))
    mean, least, greatest = _acceptance(alpha)
    near = (bounds != 0) & (z < 5)
    towards, away = (
        np.where(near, np.abs(z - np.interp(z, ends, mean)), normal) for ends in (greatest, least)
    )
    if free is fitted:
        away = np.where(near & (z < 0), np.interp(z, least, mean), away)
    shown = bounds * np.sign(
        fitted.scaling.show(np.where(bounds != 0, 1.0, fitted.fit.coefficients))
    )
    if fitted.scaling.reference is not None:
        shown = shown * 0  # A ratio to an uncertain reference has no boundary of its own.
    inner, outer = (_limits(free, _reach(free, reach)) for reach in (towards, away))
    limits = np.where((shown[:, None] * [1, -1]) > 0, inner, outer)
    for side, sign in enumerate((1, -1)):
        limits[(shown == sign) & ((z <= greatest[0]) | (sign * limits[:, side] < 0)), side] = 0.0
    estimate = coefficients.estimates(fitted)
    return np.column_stack((np.minimum(limits[:, 0], estimate), np.maximum(limits[:, 1], estimate)))


def inverted(fitted: Fitted, column: int, value: float) -> float:
    """The level α at which a coefficient's interval just reaches a value: that value's p-value."""
    low, high = 0.0, 37.0  # As a normal z. Beyond this, a tail underflows.
    for _ in range(30):
        middle = (low + high) / 2
        limits = intervals(fitted, float(2 * special.ndtr(-middle)))[column]
        low, high = (low, middle) if limits[0] <= value <= limits[1] else (middle, high)
    return float(2 * special.ndtr(-high))


def _limits(fitted: Fitted, critical: Array) -> Array:
    """Carry the law of the unit-variance coefficients through each index's normalisation."""
    fit, scaling, covariance = fitted.fit, fitted.scaling, fitted.covariance("An interval")
    limits = coefficients.estimates(fitted)[:, None] + np.outer(
        coefficients.errors(fitted) * critical, [-1, 1]
    )
    for part, span in enumerate(fitted.spans):
        free, reference = span.start + np.flatnonzero(fit.free[span]), scaling.reference_of(part)
        if len(free) == 1 or scaling.kind in ("index", "link"):
            continue
        units = scaling.units[free] * scaling.factor(fit.coefficients, part)
        b, variance = (
            fit.coefficients[free] * units,
            covariance[np.ix_(free, free)] * np.outer(units, units),
        )
        for k, j in enumerate(free):
            if reference is None:
                limits[j] = _on_sphere(b, variance, k, critical[j])
            elif reference != j:
                pair = [int(free.searchsorted(reference)), k]
                angles = _fieller(b[pair], variance[np.ix_(pair, pair)], critical[j])
                limits[j] = (
                    np.tan(angles) if (np.abs(angles) < np.pi / 2).all() else (-np.inf, np.inf)
                )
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
