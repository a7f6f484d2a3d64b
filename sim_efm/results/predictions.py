"""The members of `SIMResults` that predict, and that give effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sim_efm.design.tables import is_dask
from sim_efm.partitioned import lazy
from sim_efm.prediction import contrasts, effects, margins, means, ordered
from sim_efm.prediction.estimates import EstimateTable
from sim_efm.results.attributes import Attributes


def _either(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise TypeError("exog is another name for data. Give only one.")
    return exog if data is None else data


class Predictions(Attributes):
    """The members of `SIMResults` that predict, and that average predictions."""

    def link(self, t: Any, deriv: int = 0, *, level: Any = None) -> Any:
        """The link curve ĝ, or its slope.

        Parameters
        ----------
        t : float or array
            Values on the scale of ``index``. Beyond the fitted range, the curve follows its
            end slope for one bandwidth and is then flat.
        deriv : {0, 1}
            1 gives the local linear estimate of the slope.
        level : optional
            Which level's curve, in a model with ``by``.

        Returns
        -------
        float, array or Series, like ``t``
        """
        return means.link_curve(self._fitted, t, deriv, level)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
        exog: Any = None,
    ) -> Any:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        data : table, or array for a model built from arrays, optional
        which : {"mean", "link", "index"}
            μ̂, the linear predictor with any offset and linear part, or βᵀX.
        exog_linear : array, optional
            The linear part, for a model built from arrays.
        offset, exposure : str, Series, array or float, optional
            Needed if the fit had them, unless they were named columns that ``data`` has too.
        exog : optional
            statsmodels' name for ``data``.

        Returns
        -------
        pandas.Series
            One value for each row, with its label; NaN where the row is incomplete. For a Dask
            frame it is a lazy Dask Series. For an ordered response, the mean is a DataFrame with
            each category's probability.
        """
        new = means.NewData(_either(data, exog), exog_linear, offset, exposure)
        if self._fitted.spec.categories and which == "mean":
            if is_dask(new.data):
                raise ValueError('Ordinal() cannot predict for a Dask frame, but for which="link".')
            eta = means.predict(self._fitted, new, "link")
            return ordered.as_frame(self._fitted, eta.to_numpy(), eta.index)
        if is_dask(new.data) or (new.data is None and self._fitted.partitions is not None):
            return lazy.predict(self._fitted, new, which)
        return means.predict(self._fitted, new, which)

    def get_prediction(
        self,
        data: Any = None,
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
        which: str = "mean",
        exog: Any = None,
        against: Mapping[str, Any] | None = None,
    ) -> Any:
        """Predict the mean, with errors that count β̂, ĝ and ĝ's smoothing bias.

        Parameters
        ----------
        data, exog_linear, offset, exposure, exog
            As in `predict`.
        which : {"mean", "linear"}
            The mean, or the linear predictor.
        var_weights : str, Series or array, optional
            The new rows' weights, for Gaussian prediction intervals. The default is 1.
        against : dict, optional
            Give each row's prediction minus that with these values, such as ``{"arm": "control"}``:
            its gain from the treatment that it has.

        Returns
        -------
        Prediction
            Call its ``summary_frame(alpha)``. For an ordered response it is an `EstimateTable`,
            with a row for each row and category.
        """
        new = means.NewData(_either(data, exog), exog_linear, offset, exposure)
        if self._fitted.spec.categories and which == "mean" and against is None:
            return ordered.get_probabilities(self._fitted, new)
        if against is not None:
            return means.get_difference(self._fitted, new, against, which)
        return means.get_prediction(self._fitted, new, var_weights, which)

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        *,
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        method: str = "dydx",
        by: Any = None,
        rate: bool = False,
        scale: str | None = None,
        unconditional: bool = False,
        conditional: bool = False,
        id: Any = None,
    ) -> effects.MarginalEffects:
        """The effect of each original variable on the mean response.

        A numeric variable gets a derivative, and a factor the change from its reference level.

        Parameters
        ----------
        at : {"overall", "mean", "median"} or dict
            Average over the rows, or set numeric variables to their means or medians and
            factors to their shares. A dict stands for "overall" with that ``atexog``.
        atexog : dict, optional
            Variables to hold at given values, such as ``{"age": 40}``. Lists of values make a grid.
        dummy : bool
            Give numeric 0/1 variables the change from 0 to 1.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Derivatives, elasticities, or the two semi-elasticities.
        by : str, Series or array, optional
            Average within each of these groups.
        rate : bool
            Give effects for each unit of exposure.
        scale : {"ratio", "odds ratio", "difference"}, optional
            In place of a derivative, give `get_contrast` on this scale: for one more unit of a
            numeric variable, or for a level against the reference level. A 0/1 variable is a level.
        unconditional, conditional, id
            As in `get_margins`.

        Returns
        -------
        MarginalEffects
            Print it, or call its ``summary_frame(alpha)``.
        """
        if self._fitted.partitions is not None and scale is None:
            if unconditional or conditional or id is not None:
                self._fitted.require_rows()
            return self._fitted.partitions.marginal_effects(
                self._fitted, at, atexog, dummy, method, by, rate
            )
        groups = self._grouping(by)
        population = self._population(unconditional, conditional, id, groups)
        with self._threads():
            return effects.marginal_effects(
                population, at, atexog, dummy, method, groups, rate, scale=scale
            )

    def get_margins(
        self,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        *,
        time: Any = None,
        rate: bool = False,
        unconditional: bool = False,
        conditional: bool = False,
        id: Any = None,
    ) -> EstimateTable:
        """Average predictions, as Stata's ``margins`` gives them. `get_contrast` compares them.

        Parameters
        ----------
        at : dict, optional
            Values to give to every row, such as ``{"age": 60}``. The other variables stay as
            observed. Lists of values make a grid, with a row of the table for each combination.
        by : str, Series or array, optional
            Average within each of these groups.
        time : float or array, optional
            For a Cox model: give the average risk of the event by this time.
        rate : bool
            Give predictions for each unit of exposure.
        unconditional : bool
            Let the standard error count the sampling of the predictors too, as Stata's
            ``vce(unconditional)`` does. The interval is then for the population's average.
        conditional : bool
            With ``random=``: keep each unit's predicted intercept. By default, the mean is averaged
            over the intercepts' distribution, except within groups ``by`` a random term.
        id : str, Series or array, optional
            For ``Surv(start, stop, event)``: the person in each row. Each then counts once, with
            their first row. The default is the fit's clusters.

        Returns
        -------
        EstimateTable
            Print it, or call its ``summary_frame(alpha)``.
        """
        groups = self._grouping(by)
        population = self._population(unconditional, conditional, id, groups)
        with self._threads():
            return margins.margins(population, at, groups, time, rate)

    def get_contrast(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        scale: str | None = None,
        *,
        rate: bool = False,
        time: Any = None,
        unconditional: bool = False,
        conditional: bool = False,
        id: Any = None,
    ) -> Any:
        """The average prediction under one setting, against that under another.

        Parameters
        ----------
        first, second : dict
            Values for some variables, such as ``{"age": 60}``. The rest stay as observed. A value
            may be a function of the observed Series, such as ``lambda age: age + 1``.
        scale : {"difference", "ratio", "odds ratio", "rmst"}, optional
            By default a difference. A Cox model gives a hazard ratio, and matched sets an odds
            ratio. For a response such as ``np.log(y)``, the ratio is that of y's geometric means.
        rate : bool
            Compare predictions for each unit of exposure.
        time : float or array, optional
            For a Cox model: compare the average risks of the event by this time. With "rmst", give
            the difference in the restricted mean survival time, up to this time.
        unconditional, conditional, id
            As in `get_margins`.

        Returns
        -------
        Contrast, or GroupContrasts for several times or for an ordered response
        """
        population = self._population(unconditional, conditional, id)
        with self._threads():
            return contrasts.contrast(population, first, second, scale, rate, time)

    def get_joint_effect(
        self,
        variables: Any = None,
        quantiles: tuple[float, float] = (0.25, 0.75),
        scale: str | None = None,
        *,
        rate: bool = False,
        by: Any = None,
        time: Any = None,
        unconditional: bool = False,
        conditional: bool = False,
        id: Any = None,
    ) -> contrasts.Contrast | contrasts.GroupContrasts:
        """The effect of moving several variables together from one quantile to another.

        Parameters
        ----------
        variables : list of str, optional
            By default, the continuous variables of every index that has more than one.
        quantiles : (from, to)
        scale, rate, time
            As in `get_contrast`.
        by : str, Series or array, optional
            Give the effect within each group, and then each one's difference from the first. The
            quantiles are those of all the rows.
        unconditional, conditional, id
            As in `get_margins`.

        Returns
        -------
        Contrast, or GroupContrasts
            Its ``shares`` give each variable's part, and ``shares_se`` their errors.
        """
        groups = self._grouping(by)
        population = self._population(unconditional, conditional, id, groups)
        with self._threads():
            return contrasts.joint_effect(
                population, variables, quantiles, scale, rate, groups, time
            )
