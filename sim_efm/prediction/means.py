"""Predictions, with their standard errors and intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, rows_phrase
from sim_efm.design.dataset import NewRows, read_new
from sim_efm.design.extras import read_extra
from sim_efm.design.matrices import new_table
from sim_efm.design.tables import Table
from sim_efm.exceptions import ExtrapolationWarning, warn
from sim_efm.fitting.findings import capped_text
from sim_efm.fitting.records import Fitted
from sim_efm.inference.coefficients import critical_value
from sim_efm.prediction.bands import Band
from sim_efm.prediction.uncertainty import Uncertainty
from sim_efm.smoothing.quasi import Quasi


@dataclass(frozen=True)
class NewData:
    """The arguments that describe rows to predict for. ``data`` None means the fitted rows."""

    data: Any = None
    exog_linear: Any = None
    offset: Any = None
    exposure: Any = None

    def read(self, fitted: Fitted, with_offsets: bool = True) -> NewRows:
        if self.data is None:
            if any(value is not None for value in (self.exog_linear, self.offset, self.exposure)):
                raise ValueError(
                    "offset, exposure and exog_linear describe new rows: pass data too."
                )
            rows = fitted.rows
            return NewRows(rows.columns, rows.offset, rows.labels, np.ones(len(rows.y), dtype=bool))
        offsets = {"offset": self.offset, "exposure": self.exposure} if with_offsets else None
        return read_new(
            fitted.spec,
            new_table(fitted.spec, self.data, self.exog_linear),
            offsets,
            fitted.kept_rows,
        )


def shown_index(fitted: Fitted, t: Array) -> Array:
    """From the standardised index to the scale of ``params``."""
    fit, scaling = fitted.fit, fitted.scaling
    return scaling.origin(fit.coefficients, fit.centre) + scaling.factor(fit.coefficients) * t


def curve_level(fitted: Fitted) -> float:
    """What the stored curve includes for the linear part's mean."""
    return float(fitted.fit.centre[fitted.split :] @ fitted.fit.coefficients[fitted.split :])


def mean_shift(fitted: Fitted) -> float:
    """The average row's offset and linear part."""
    rows = fitted.rows
    return float(
        np.average(fitted.parts(rows.columns, rows.offset)[1], weights=fitted.problem.count)
    )


def link_curve(fitted: Fitted, index: Any, deriv: int) -> Any:
    if deriv not in (0, 1):
        raise ValueError(f"deriv must be 0 or 1, not {deriv!r}.")
    fit = fitted.fit
    factor = fitted.scaling.factor(fit.coefficients)
    t = (np.asarray(index, dtype=float) - shown_index(fitted, np.zeros(1))[0]) / factor
    values = fit.curve.slope_at(t) / factor if deriv else fit.curve.at(t) - curve_level(fitted)
    return pd.Series(values, index.index) if isinstance(index, pd.Series) else values[()]


def _linear_predictor(fitted: Fitted, new: NewRows) -> Array:
    t, shift = fitted.parts(new.columns, new.offset)
    low, high = fitted.fit.index_range
    outside = np.count_nonzero((t < low - 1e-6 * (1 - low)) | (t > high + 1e-6 * (1 + high)))
    if outside:
        beyond = "follows its end slope for one bandwidth, and is then held level"
        beyond = "is carried on as a straight line" if fitted.straight else beyond
        warn(
            f"In {rows_phrase(outside)} of {len(new.labels):,}, the index lies beyond its fitted "
            f"range. There the curve {beyond}.",
            ExtrapolationWarning,
        )
    eta = fitted.quasi.clip(fitted.fit.curve.at(t) + shift)
    _warn_if_capped(fitted.quasi, fitted.quasi.mean(eta), "the prediction")
    return eta


def _warn_if_capped(quasi: Quasi, mean: Array, what: str) -> None:
    if count := np.count_nonzero(quasi.is_capped(mean)):
        warn(capped_text(f"{what} for {rows_phrase(count)}"), ExtrapolationWarning)


def predict(fitted: Fitted, data: NewData, which: str) -> pd.Series:
    check_choice("which", which, ("mean", "link", "linear", "index"))
    new = data.read(fitted, with_offsets=which != "index")
    if which == "index":
        values = shown_index(fitted, fitted.parts(new.columns, None)[0])
    else:
        eta = _linear_predictor(fitted, new)
        values = fitted.quasi.mean(eta) if which == "mean" else eta
    return pd.Series(new.spread(values), new.labels)


class Prediction:
    """Predicted means with their uncertainty, one for each row asked for.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        NaN for incomplete rows.
    row_labels : pandas.Index
    """

    def __init__(self, band: Band, noise: Array | None, labels: pd.Index, df: float) -> None:
        self._band, self._noise, self._df = band, noise, df
        self.row_labels = labels
        self.predicted_mean = band.quasi.mean(band.eta)
        self.se_mean = np.abs(band.quasi.mean_slope(band.eta)) * band.error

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
        if not obs:
            limits = self._band.on_mean(critical_value(alpha, self._df))
            _warn_if_capped(self._band.quasi, limits[:, 1], "the upper limit")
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
            family also ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        table["mean_ci_lower"], table["mean_ci_upper"] = self.conf_int(alpha).T
        if self._noise is not None:
            table["obs_ci_lower"], table["obs_ci_upper"] = self.conf_int(alpha, obs=True).T
        return pd.DataFrame(table, self.row_labels)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=20)


def get_prediction(fitted: Fitted, data: NewData, var_weights: Any) -> Prediction:
    fitted.covariance("get_prediction()")
    uncertainty, new = Uncertainty.of(fitted), data.read(fitted)
    eta, error = _linear_predictor(fitted, new), np.sqrt(uncertainty.row_variance(new.columns))
    t, shift = fitted.parts(new.columns, new.offset)
    support, shift = uncertainty.support(t), new.spread(shift - mean_shift(fitted))
    support = None if support is None else new.spread(support)
    band, noise = Band(fitted.quasi, new.spread(eta), new.spread(error), support, shift), None
    if isinstance(fitted.spec.family, families.Gaussian):
        weights = fitted.rows.var_weights if data.data is None else None
        if var_weights is not None:
            table = Table(pd.DataFrame(index=new.labels))
            if data.data is not None:
                table = new_table(fitted.spec, data.data, data.exog_linear)
            weights = read_extra("var_weights", var_weights, table, new.complete)[new.complete]
        noise = fitted.fit.statistics.scale / np.maximum(
            1.0 if weights is None else weights, 1e-300
        )
        if fitted.fit.log_variance is not None:
            noise = noise * np.exp(fitted.fit.log_variance.at(t))
        noise = new.spread(noise)
    return Prediction(band, noise, new.labels, fitted.residual_df)
