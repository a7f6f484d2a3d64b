"""Predictions, with their standard errors and intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, closest, listing, rows_phrase
from sim_efm.covariance.distributions import critical_value
from sim_efm.design.columns import levels
from sim_efm.design.matrices import new_table
from sim_efm.design.rows.extras import read_extra
from sim_efm.design.rows.new_rows import NewRows, read_new
from sim_efm.design.tables import Table, select
from sim_efm.exceptions import ExtrapolationWarning, IdentificationWarning, warn
from sim_efm.fitting import estimability
from sim_efm.fitting.findings import capped_text
from sim_efm.fitting.fitted import Fitted
from sim_efm.loss.base import Family
from sim_efm.prediction import intercepts
from sim_efm.prediction.bands import Band
from sim_efm.prediction.confounding import confounded
from sim_efm.prediction.uncertainty import Uncertainty


@dataclass(frozen=True)
class NewData:
    """The arguments that describe rows to predict for. ``data`` None means the fitted rows."""

    data: Any = None
    exog_linear: Any = None
    offset: Any = None
    exposure: Any = None

    def read(self, fitted: Fitted, with_offsets: bool = True) -> NewRows:
        """The design and offset of those rows."""
        if self.data is None:
            if any(value is not None for value in (self.exog_linear, self.offset, self.exposure)):
                raise ValueError(
                    "offset, exposure and exog_linear describe new rows: pass data too."
                )
            rows = fitted.rows
            whole = np.ones(len(rows.y), bool)
            return NewRows(
                rows.columns, rows.offset, rows.labels, whole, rows.level, None, rows.groups
            )
        offsets = {"offset": self.offset, "exposure": self.exposure} if with_offsets else None
        return read_new(
            fitted.spec,
            new_table(fitted.spec, self.data, self.exog_linear),
            offsets,
            fitted.kept_rows,
        )


def shown_index(fitted: Fitted, t: Array, k: int = 0) -> Array:
    """From the standardised index to the scale of ``params``."""
    fit, scaling = fitted.fit, fitted.scaling
    return scaling.origin(fit.coefficients, fit.centre, k) + scaling.factor(fit.coefficients, k) * t


def curve_level(fitted: Fitted, k: int = 0) -> float:
    """What the first index's stored curves include for the linear part's mean, or a modifier's."""
    linear = slice(fitted.split, None)
    if k or fitted.spec.layout.modifier:
        return fitted.fit.indices[k].height
    return float(fitted.fit.centre[linear] @ fitted.fit.coefficients[linear])


def mean_shift(fitted: Fitted) -> float:
    """The average row's offset and linear part."""
    return float(np.average(fitted.shift(fitted.rows), weights=fitted.problem.count))


def level_number(fitted: Fitted, k: int, level: Any) -> int:
    known = [] if k else fitted.spec.layout.levels
    if not known and level is not None:
        raise ValueError("level is for a model with by=, and for its first index. Leave it out.")
    number = levels.position(level, known) if known else 0
    if number is None:
        raise ValueError(
            f"There is a curve for each level. Pass level= one of {listing(known, 10)}."
        )
    return number


def link_curve(fitted: Fitted, index: Any, deriv: int, level: Any = None, k: int = 0) -> Any:
    """ĝ or ĝ′ of the k-th index, at values on the scale of ``params``."""
    if deriv not in (0, 1):
        raise ValueError(f"deriv must be 0 or 1, not {deriv!r}.")
    curve = fitted.fit.indices[k].curves[level_number(fitted, k, level)]
    factor = fitted.scaling.factor(fitted.fit.coefficients, k)
    t = (np.asarray(index, dtype=float) - shown_index(fitted, np.zeros(1), k)[0]) / factor
    if deriv and fitted.fit.settings.bias_correction:  # The local slopes are of the first pass.
        curve = curve.differentiated()
    values = curve.slope_at(t) / factor if deriv else curve.at(t) - curve_level(fitted, k)
    return pd.Series(values, index.index) if isinstance(index, pd.Series) else values[()]


def checked_predictor(fitted: Fitted, new: NewRows, in_tiers: bool = False) -> Array:
    """η for new rows, with a warning for each way in which it may fail.

    ``in_tiers`` makes a Cox model's η relative to the row's own baseline hazard, and so finite.
    """
    names = fitted.spec.layout.indices
    free = np.ones(len(new.columns), dtype=bool) if new.limits is None else np.isnan(new.limits)
    for k, index in enumerate(fitted.fit.indices):
        t, (low, high) = fitted.position(new.columns, k), index.limits(new.level)
        past = (t < low - 1e-6 * (1 + np.abs(low))) | (t > high + 1e-6 * (1 + np.abs(high)))
        if outside := np.count_nonzero(past & free):
            which = f" {names[k]!r}" if len(names) > 1 else ""
            beyond = "follows its end slope for one bandwidth, and is then flat"
            if index.curves[0].reach is not None and not index.curves[0].endless:
                beyond = "follows its end slope for a short way, and is then flat"
            elif index.straight or index.curves[0].endless:
                beyond = "is carried on as a straight line"
            warn(
                f"In {rows_phrase(outside)} of {len(new.labels):,}, the index"
                f"{which} lies beyond its fitted range. There the "
                f"curve {beyond}.",
                ExtrapolationWarning,
            )
    eta = fitted.family.clip(fitted.linear_predictor(new))
    family = fitted.family
    unseen = _unseen_levels(fitted, new)
    eta[fitted.inestimable(new)] = np.nan
    if new.limits is not None and not family.ratio and not free.all():
        eta[~free] = family.at_bound(new.limits[~free])
    if new.limits is not None and family.censored:  # A level without events has a hazard of 0.
        eta[new.limits == 0] = -np.inf
    if fitted.spec.direction is not None and family.censored and not in_tiers:
        limits = fitted.spec.direction.limits(new.columns)
        eta = np.where(limits == 0, -np.inf, np.where((limits > 0) & (eta != -np.inf), np.inf, eta))
    if count := np.count_nonzero(np.isnan(eta) & ~unseen):
        what = f"The prediction for {rows_phrase(count)} of {len(new.labels):,}"
        warn(estimability.not_estimable(what), IdentificationWarning)
    _warn_if_capped(family, family.mean(eta[free]), "the prediction")
    return eta


def _unseen_levels(fitted: Fitted, new: NewRows) -> Array:
    """Which rows have a level without an absorbed effect, after a warning that names the term."""
    found = np.zeros(len(new.columns), dtype=bool)
    for k, effects in enumerate(fitted.fit.effects if fitted.spec.absorbed else ()):
        assert new.groups is not None
        if (own := np.isnan(np.append(effects, np.nan)[new.groups[:, k]])).any():
            warn(
                f"The prediction for {rows_phrase(int(own.sum()))} is NaN: the level of "
                f"{fitted.spec.groups[k].name} has no fixed effect, since it is new or was "
                "dropped.",
                IdentificationWarning,
            )
        found |= own
    return found


def _warn_if_capped(family: Family, mean: Array, what: str) -> None:
    if count := np.count_nonzero(family.is_capped(mean)):
        warn(capped_text(f"{what} for {rows_phrase(count)}"), ExtrapolationWarning)


def predict(fitted: Fitted, data: NewData, which: str) -> pd.Series:
    """The mean, the linear predictor or the index for each row; NaN where a row is incomplete."""
    check_choice("which", which, ("mean", "link", "linear", "index"))
    new = data.read(fitted, with_offsets=which != "index")
    if which == "index":
        values = shown_index(fitted, fitted.position(new.columns))
    else:
        eta = checked_predictor(fitted, new)
        values = fitted.family.mean(eta) if which == "mean" else eta
    return pd.Series(new.spread(values), new.labels)


class Prediction:
    """Predicted means with their uncertainty, one for each row asked for.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        NaN for incomplete rows.
    predicted, se : numpy.ndarray
        The same on the scale that ``which`` asked for.
    row_labels : pandas.Index
    """

    def __init__(
        self,
        band: Band,
        noise: Array | None,
        labels: pd.Index,
        df: Array,
        linear: bool,
    ) -> None:
        self._band, self._noise, self._df, self._linear = (
            band,
            None if linear else noise,
            df,
            linear,
        )
        self.row_labels = labels
        self.predicted_mean = band.family.mean(band.eta)
        self.se_mean = np.abs(band.family.mean_slope(band.eta)) * band.error
        self.predicted, self.se = (
            (band.eta.copy(), band.error.copy()) if linear else (self.predicted_mean, self.se_mean)
        )

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Intervals for the mean or, with ``obs``, for a new Gaussian observation.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        obs : bool

        Returns
        -------
        numpy.ndarray
            Lower and upper limits, in two columns.
        """
        if self._linear and not obs:
            return self._band.on_link(critical_value(alpha, self._df))
        if not obs:
            limits = self._band.on_mean(critical_value(alpha, self._df))
            _warn_if_capped(self._band.family, limits[:, 1], "the upper limit")
            return limits
        if self._noise is None:
            raise ValueError("Prediction intervals are given for the Gaussian family only.")
        half = critical_value(alpha, self._df) * np.sqrt(self.se_mean**2 + self._noise)
        return self.predicted_mean[:, None] + np.outer(half, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a table, with statsmodels' column names.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for the Gaussian
            family also ``obs_ci_lower`` and ``obs_ci_upper``. For the linear predictor,
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        if self._linear:
            values = np.column_stack((self.predicted, self.se, self.conf_int(alpha)))
            return pd.DataFrame(
                values, self.row_labels, ["predicted", "se", "ci_lower", "ci_upper"]
            )
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        table["mean_ci_lower"], table["mean_ci_upper"] = self.conf_int(alpha).T
        if self._noise is not None:
            table["obs_ci_lower"], table["obs_ci_upper"] = self.conf_int(alpha, obs=True).T
        return pd.DataFrame(table, self.row_labels)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=20)


def get_prediction(fitted: Fitted, data: NewData, var_weights: Any, which: str) -> Prediction:
    """Predictions with their errors, from `Uncertainty.row_errors`."""
    check_choice("which", which, ("mean", "link", "linear"))
    fitted.covariance("get_prediction()")
    fitted.require_rows()
    if fitted.spec.absorbed:
        raise ValueError(
            "get_prediction() needs each effect's error, which absorb= does not keep. Use "
            "predict(), get_contrast() or against=, or put the factor in linear=."
        )
    uncertainty, new, noise = Uncertainty.of(fitted), data.read(fitted), None
    eta = new.spread(checked_predictor(fitted, new))
    error, df = uncertainty.row_errors((new, np.ones(len(new.columns))))
    if fitted.has_intercepts and new.groups is not None:
        error = intercepts.with_known_levels(fitted, new)
        df = np.where((new.groups >= 0).all(axis=1), fitted.residual_df, df)
    error[fitted.inestimable(new)] = np.nan
    error, df = new.spread(error), new.spread(df)
    support, shift = (
        uncertainty.support(fitted.position(new.columns)),
        fitted.shift(new) - mean_shift(fitted),
    )
    band = Band(
        fitted.family,
        eta,
        error,
        None if support is None else new.spread(support),
        new.spread(shift),
    )
    if fitted.family.normal_errors:
        weights = fitted.rows.var_weights if data.data is None else None
        if var_weights is not None:
            table = Table(pd.DataFrame(index=new.labels))
            if data.data is not None:
                table = new_table(fitted.spec, data.data, data.exog_linear)
            weights = read_extra("var_weights", var_weights, table, new.complete)[new.complete]
        noise = fitted.fit.statistics.scale / np.maximum(
            1.0 if weights is None else weights, 1e-300
        )
        noise = new.spread(
            noise * fitted.variance_factor(new) + intercepts.of_new_levels(fitted, new)
        )
    return Prediction(band, noise, new.labels, df, which != "mean")


def get_difference(fitted: Fitted, data: NewData, against: Any, which: str) -> Prediction:
    """Each row's prediction, less that of the same row with some variables set to other values."""
    check_choice("which", which, ("mean", "link", "linear"))
    fitted.covariance("get_prediction()")
    known, layout, new = fitted.rows, fitted.spec.layout, data.read(fitted)
    nuisance = (
        (fitted.spec.groups and not fitted.spec.random)
        or fitted.family.ratio
        or fitted.spec.categories
    )
    if which == "mean" and nuisance and not fitted.family.identity_link:
        raise ValueError(
            "With absorb=, strata=, Cox() or Ordinal(), a row's gain has an error only "
            "on the link scale. Add "
            'which="linear".'
        )
    if not isinstance(against, Mapping) or not all(map(np.isscalar, against.values())):
        raise TypeError('against maps variables to one value each, such as {"arm": "control"}.')
    fitted.spec.check_movable(against)
    if unknown := [name for name in against if name not in layout.variables]:
        raise ValueError(
            f"{unknown[0]!r} is not a variable of the model. "
            + closest(unknown[0], layout.variables)
        )
    columns = known.inputs()
    if data.data is not None:
        table = new_table(fitted.spec, data.data, data.exog_linear)
        columns = {name: select(table.column(name), new.complete) for name in layout.variables}
    columns = {name: getattr(values, "array", values) for name, values in columns.items()}
    columns.update({name: [value] * len(new.columns) for name, value in against.items()})
    other = replace(
        read_new(fitted.spec, Table(columns), None, known), offset=new.offset, groups=new.groups
    )
    family = fitted.family if which == "mean" else Family()
    first, second = (checked_predictor(fitted, rows) for rows in (new, other))
    terms = ((new, family.mean_slope(first)), (other, -family.mean_slope(second)))
    error, df = Uncertainty.of(fitted).row_errors(*terms)
    gain = family.mean(first) - family.mean(second)
    heights = fitted.fit.height_departures
    gain = np.where(heights(new.level) == heights(other.level), gain, np.nan)
    if text := confounded(fitted, against):
        warn(text, IdentificationWarning)
        gain *= np.nan
    error[np.isnan(gain) | fitted.inestimable(new) | fitted.inestimable(other)] = np.nan
    band = Band(Family(), new.spread(gain), new.spread(error))
    return Prediction(band, None, new.labels, new.spread(df), which != "mean")
