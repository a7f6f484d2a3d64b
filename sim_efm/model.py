"""`efm` and `SIM`: the ways to build a model."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.messages import check_choice, check_count, check_positive
from sim_efm.common.notes import Kind, Note
from sim_efm.common.runtime import few_threads, progress_bar
from sim_efm.design.call import Call, given, on_kept_rows
from sim_efm.design.dataset import Rows, Specification, formula_features
from sim_efm.design.formulas import formula as formulas
from sim_efm.design.formulas.names import caller_environment
from sim_efm.design.from_table import read_data
from sim_efm.design.matrices import column_labels, from_arrays
from sim_efm.design.reading import integer_columns, parse_model, read_model
from sim_efm.design.refusals import check_features, option_features
from sim_efm.design.response import own_family
from sim_efm.design.rows import dependence
from sim_efm.design.rows.extras import Extras
from sim_efm.design.rows.informative import informative
from sim_efm.design.tables import Table, is_dask
from sim_efm.equation.solver import MAX_ITERATIONS, TOLERANCE
from sim_efm.fitting.conclusion import announced
from sim_efm.fitting.constraints import read_bandwidths, read_shapes, read_signs
from sim_efm.fitting.driver import fit_design
from sim_efm.fitting.family_parameter import fit_family
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.options import FitOptions
from sim_efm.fitting.penalised import fit_penalised, fit_wide
from sim_efm.fitting.prepare import is_wide
from sim_efm.fitting.splines import with_chosen_splines
from sim_efm.fitting.spread import with_local_spread
from sim_efm.loss.glm import as_family
from sim_efm.loss.quantile import Quantile
from sim_efm.partitioned import fitting as partitioned
from sim_efm.partitioned import scanning
from sim_efm.results import SIMResults
from sim_efm.results.model_data import ModelData
from sim_efm.search.controls import Controls
from sim_efm.smoothing.kernels import KERNELS


def efm(
    formula: str,
    data: Any,
    family: Any = None,
    *,
    linear: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
    subset: Any = None,
    eval_env: Any = 0,
    indices: Mapping[str, str] | str | None = None,
    by: str | None = None,
    sampling_weights: Any = None,
    strata: str | Sequence[str] | None = None,
    absorb: str | Sequence[str] | None = None,
    random: str | Sequence[str] | None = None,
) -> SIM:
    """Build a single-index model from a formula.

    Parameters
    ----------
    formula : str
        A patsy formula, such as ``"y ~ x1 + C(group)"``. The right side is the index. It has
        no intercept, because the link curve holds that. Binomial counts are written
        ``"successes + failures ~ ..."``, and a censored time ``"Surv(time, event) ~ ..."`` or
        ``"Surv(start, stop, event) ~ ..."``. A term ``s(x)`` or ``s(x, df=10)``, here or in
        ``linear``, has a curve of its own. Smooth terms and factors alone make an additive model.
    data : DataFrame, pyarrow Table or dict
        A pandas, polars or Dask frame, or columns by name. A Dask frame is scanned here, and
        its rows stay on the workers.
    family : statsmodels family, Cox, Ordinal or Quantile, optional
        Gaussian by default, and Cox for ``Surv``. It is copied, not changed.
    linear : str, optional
        Terms that enter outside the curve, such as ``"z + C(region)"``.
    offset, exposure, freq_weights, var_weights : str, Series or array, optional
        As in statsmodels' GLM. A string names a column, a Series is matched by row label,
        and an array by position.
    missing : {"drop", "raise"}
        What to do with rows that lack a value the model uses.
    subset : bool array, str or row labels, optional
        The rows to use.
    eval_env : int or mapping
        Where the formula finds names that are not columns: that many frames above the
        caller, or in this mapping.
    indices : dict or "auto", optional
        Further indices by name, such as ``{"metals": "pb + cd + hg", "age": "age"}``. Each has
        a curve of its own, added on the link scale. The formula's index is named ``"index"``.
        With "auto", its continuous predictors become natural splines, if that predicts better.
    by : str, optional
        A factor. The formula's index then has one β, and a curve for each level. If ``linear``
        has all of its terms too, the curves average 0, and β says who gains from a treatment.
    sampling_weights : str, Series or array, optional
        Survey weights. Errors then follow the design: see ``cov_kwds`` in `SIM.fit`.
    strata : str, optional
        A column, or several as in ``"centre + sex"``. A Cox model has a baseline hazard for each
        stratum. With ``Binomial()``, they are the matched sets of a conditional logistic model.
    absorb : str, optional
        Fixed effects, such as ``"firm + year"`` or ``"firm + region:year"``. They are fitted, but
        are not in ``params`` or the covariance, so there may be any number of levels.
    random : str, optional
        Random intercepts, such as ``"patient"``, ``"worker + firm"`` or ``"school +
        school:class"``, for the Gaussian, Binomial and Poisson families. The terms may be nested or
        crossed.

    Returns
    -------
    SIM
        The model. Call its ``fit()``.

    Examples
    --------
    >>> data = datasets.make_example(1)
    >>> efm("y ~ x1 + x2 + x3", data).fit().converged
    True
    """
    arguments = given(
        formula=formula,
        family=family,
        linear=linear,
        offset=offset,
        exposure=exposure,
        freq_weights=freq_weights,
        var_weights=var_weights,
        missing=missing,
        subset=subset,
        indices=indices,
        by=by,
        sampling_weights=sampling_weights,
        strata=strata,
        absorb=absorb,
        random=random,
    )
    return _model(arguments, data, caller_environment(eval_env))


def _model(arguments: dict[str, Any], data: Any, environment: Mapping[str, Any]) -> SIM:
    if not is_dask(data):
        table = Table(data).frozen()
        spec, rows, notes = informative(*read_model(arguments, table, environment))
        return SIM._of(spec, rows, notes, table, Call(arguments, integer_columns(table, rows)))
    parsed, family, extras = parse_model(
        arguments, Table(pd.DataFrame(columns=data.columns)), environment
    )
    used = {"A Dask frame", *(['indices="auto"'] if Call(arguments).auto else [])}
    check_features(used | formula_features(parsed, family, extras))
    if not as_family(family).binnable:  # A family of the user's own.
        raise ValueError(f"A Dask frame cannot be fitted with {family!r}. Use data.compute().")
    source = scanning.read(parsed, data, environment, family, extras)
    texts = {"formula": arguments["formula"], "linear": arguments.get("linear")}
    spec = replace(source.scan.reader.spec, **texts)
    return SIM._of(spec, None, source.scan.notes, None, Call(arguments), source)


class SIM(ModelData):
    """A generalized single-index model, E(Y|X, Z) = μ{g(βᵀX) + γᵀZ}, from arrays.

    Parameters
    ----------
    endog : array
        The response; for Binomial, it may be two columns of successes and failures. For Cox, it is
        ``Surv(time, event)``.
    exog : array or DataFrame
        The columns of the index. A constant column is left out.
    family : statsmodels family, optional
        Gaussian by default.
    exog_linear : array or DataFrame, optional
        The columns of the linear part.
    offset, exposure, freq_weights, var_weights, missing, subset, sampling_weights
        As in `efm`.
    """

    from_formula = staticmethod(efm)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        *,
        exog_linear: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
        subset: Any = None,
        sampling_weights: Any = None,
    ) -> None:
        if isinstance(endog, str):
            raise TypeError("SIM takes arrays. For a formula, use efm(formula, data).")
        formula, table, *names = from_arrays(endog, exog, exog_linear)
        extras = Extras(
            offset, exposure, freq_weights, var_weights, missing, subset, sampling_weights
        )
        spec, rows, notes = informative(*read_data(formula, table, {}, own_family(family), extras))
        labels = column_labels(exog), column_labels(exog_linear)
        spec = replace(spec, matrices=(names[0], names[1]), matrix_labels=labels)
        arguments = given(
            formula=f"{' + '.join(formula.response)} ~ {formulas.as_text(formula.index)}",
            linear=formulas.as_text(formula.linear) or None,
            family=family,
            **vars(extras),
        )
        self._spec, self._kept_rows, self._notes = spec, rows, tuple(notes)
        self._table, self._call, self._source = table.frozen(), Call(arguments), None

    @classmethod
    def _of(
        cls,
        spec: Specification,
        rows: Rows | None,
        notes: Sequence[Note],
        table: Table | None,
        call: Call | None,
        source: scanning.Source | None = None,
    ) -> SIM:
        """A model of rows that have been read. The ``table`` lets groups name a column."""
        model = cls.__new__(cls)
        model._spec, model._kept_rows, model._notes = spec, rows, tuple(notes)
        model._table, model._call, model._source = table, call, source
        return model

    def _with_rows(self, rows: Rows | None, data: Any = None) -> SIM:
        if rows is not None:
            table = self._table if data is None else Table(data)
            return SIM._of(self._spec, rows, (), table, self._call)
        return SIM._of(self._spec, None, (), None, None)

    def _update(
        self, fitted: Fitted, data: Any, changes: dict[str, Any], caller: Mapping[str, Any]
    ) -> SIMResults:
        """`SIMResults.update`, for a fit of this model."""
        old, spec = fitted.call, fitted.spec
        if old is None:
            raise ValueError(
                "This fit has no record of its arguments: it is a bootstrap replicate, or was "
                "saved by release 0.4.0 or earlier. Fit it again with efm()."
            )
        if spec.matrices is not None and (data is not None or "formula" in changes):
            raise ValueError("A model from arrays has no formula or data to change. Use SIM().")
        call = old.changed(changes, list(inspect.signature(getattr(SIM, old.method)).parameters))
        environment = ChainMap(spec.layout.namespace, caller)  # type: ignore[arg-type]
        if data is None and self._source is not None:
            data = self._source.live
        if data is not None:
            call.check_complete()
            return getattr(_model(call.model, data, environment), call.method)(**call.options)
        if fitted.kept_rows is None:
            raise ValueError("This fit no longer has its rows, so pass data= to update().")

        whole = fitted.rows.whole
        table, arguments = on_kept_rows(call, old, changes, spec, whole)
        new, rows, notes = read_model(arguments, table, environment)
        if spec.matrices is not None:
            arrays: Any = {"matrices": spec.matrices, "matrix_labels": spec.matrix_labels}
            new = replace(new, formula=None, linear=None, **arrays)
        kept = whole.kept.copy()
        kept[whole.kept] = rows.kept  # Groups and strata are still given for the user's rows.
        new, rows, notes = informative(
            new, replace(rows, kept=kept), [*fitted.notes_of(Kind.OMITTED), *notes]
        )
        options = {**call.options, **given(cov_kwds=call.groupings)}
        results = getattr(SIM._of(new, rows, notes, self._table, call), call.method)(**options)
        call = replace(call, groupings=results._fitted.call.groupings)
        return SIMResults(results.model, replace(results._fitted, call=call))

    def _results(self, fitted: Fitted, method: str, options: dict[str, Any]) -> SIMResults:
        """They have a model of their own if rows were dropped, or splines were chosen."""
        call = self._call and self._call.fitted_by(method, options)
        if call and self._source is None and (cov_kwds := options.get("cov_kwds")):
            codes = dependence.as_codes(cov_kwds, len(self._rows.y), self._fitted_values)
            call = replace(call, groupings=codes)
        model = self
        if self._source is None and fitted.rows.columns is not self._rows.columns:
            spec = replace(fitted.spec, family=self._spec.family)
            notes = [*self._notes, *fitted.notes_of(Kind.SEPARATION)]
            model = SIM._of(spec, fitted.rows, list(dict.fromkeys(notes)), self._table, self._call)
        return SIMResults(model, announced(replace(fitted, call=call)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_table": None}

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(SIMResults, name):
            raise AttributeError(f"This model is not fitted. Call .fit() first: model.fit().{name}")
        raise AttributeError(f"'SIM' object has no attribute {name!r}")

    def __repr__(self) -> str:
        shown = self.formula or f"{len(self.exog_names)} columns"
        return f"<SIM: {shown}, {type(self._spec.family).__name__}; call .fit() for results>"

    def fit(
        self,
        *,
        bandwidth: str | float | Mapping[str, str | float] = "cv",
        kernel: str = "epanechnikov",
        method: str = "scoring",
        M: str | float | None = None,
        start_params: Any = None,
        scale: str | float | None = None,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = MAX_ITERATIONS,
        tol: float = TOLERANCE,
        progress: bool = True,
        adaptive: bool | None = None,
        variance: str = "family",
        shape: str | Mapping[str, str] | None = None,
        signs: str | Mapping[str, Any] | None = None,
        disp: bool | None = None,
        df: float | Mapping[str, float] | None = None,
        estimate_family: bool = False,
        bias_correction: bool | None = None,
    ) -> SIMResults:
        """Fit the model by the estimating function method.

        Parameters
        ----------
        bandwidth : {"cv", "gcv", "rot", "straight"} or float
            Cross-validation, generalized cross-validation, a rule of thumb, a straight line, or a
            number in standard deviations of the index. "straight" gives the GLM, and so does any
            number from 1e6 up. The first two fall back on a line if the signal is weak or the rows
            are few, and no test shows a bend; if the index has only dummies; or if the curve fits
            worse than the line. With several indices, a dict gives one for each by name.
        kernel : {"epanechnikov", "biweight", "gaussian"}
            The bandwidth is the half-width of the first two, and the Gaussian's SD.
        method : {"scoring", "fixed-point"}
            Fisher scoring, or the paper's scheme with scoring to finish.
        M : float or "cv", optional
            The fixed-point scheme's constant; by default it is cross-validated.
        start_params : array or Series, optional
            A start for the index, or for all of ``params``. It replaces the multistart.
        scale : None, "X2" or float
            σ². None means 1 for Binomial and Poisson, and Pearson's estimate otherwise.
        cov_type : {"auto", "nonrobust", "HC0", "HC1", "HC2", "HC3", "CR2", "cluster", "HAC"}
            "auto" is sandwich-free where the data agrees with the family's variance, HC3 where it
            does not, and CR2 for clusters. "nonrobust" is the paper's procedure, with χ²
            distributions.
        cov_kwds : dict, optional
            ``{"groups": ...}`` for clusters: a column's name, a Series or an array, or a list
            of two. ``{"maxlags": 4}`` for HAC, with the rows in time order. With sampling
            weights, ``{"groups": ..., "strata": ..., "fpc": ...}``; any may be left out. ``fpc``
            has the number of primary units in each stratum's population.
        maxiter : int
            The most scoring steps at the final bandwidth.
        tol : float
            The fit has converged when the remaining step is below this many standard errors.
        progress : bool
            Whether a fit that takes more than three seconds shows a progress bar.
        adaptive : bool, optional
            Whether windows widen where the index is sparse. By default they do if the bandwidth
            is chosen, and do not if it is given.
        variance : {"family", "estimated"}
            "estimated" weights the rows by a variance that is estimated along the index.
        shape : {"monotone", "convex", "concave"} or dict, optional
            The shape of the curve g. A dict gives one for each index, by name.
        signs : "positive", "negative" or dict, optional
            Keep every index coefficient on that side of 0, or some of them, as in
            ``{"pb": 1, "zn": -1}``. Under a monotone curve, the mean then rises with the index.
        disp : bool, optional
            statsmodels' name for ``progress``.
        df : float or dict, optional
            In place of a bandwidth, the curve's effective degrees of freedom: 2 for a line.
        estimate_family : bool
            Estimate the negative binomial's ``alpha`` or Tweedie's ``var_power``. The results'
            ``family`` has it, and the summary gives its interval.
        bias_correction : bool, optional
            Whether the curve's smoothing bias is corrected, by smoothing the residuals and adding
            the result (twicing). By default it is, unless the bandwidth is given as a number.

        Returns
        -------
        SIMResults

        Notes
        -----
        With about as many columns as rows, or more, the estimate is that of
        `fit_regularized`, and has no standard errors.
        """
        asked = given(**{name: value for name, value in locals().items() if name != "self"})
        check_choice("method", method, ("scoring", "fixed-point"))
        if M is not None:
            check_positive("M", M, ("cv",))
            if method != "fixed-point":
                raise ValueError('M belongs to the fixed-point scheme. Add method="fixed-point".')
        check_choice("variance", variance, ("family", "estimated"))
        if variance == "estimated" and scale not in (None, "X2"):
            raise ValueError('variance="estimated" estimates the scale too. Leave scale out.')
        switches = {"adaptive": adaptive, "bias_correction": bias_correction}
        for name, value in switches.items():
            if not (value is None or isinstance(value, (bool, np.bool_))):
                raise ValueError(f"{name} must be True, False or None, not {value!r}.")
        check_count("maxiter", maxiter, 0)
        check_positive("tol", tol)
        layout = self._spec.layout
        rules, shapes = read_bandwidths(self._spec, bandwidth, df), read_shapes(layout, shape)
        check_features(self._features | option_features(asked))
        controls = Controls(rules, method, "cv" if M is None else M, maxiter, tol)
        start, required = self._start(start_params), read_signs(layout, signs)
        progress, source = progress if disp is None else bool(disp), self._source
        with self._request(controls, kernel, scale, progress) as request:
            request = replace(request, variance=variance, shapes=shapes, signs=required)
            turned: Any = {name: bool(on) for name, on in switches.items() if on is not None}
            request = replace(request, **turned)
            if source is not None:
                cov_type, groups = partitioned.read_groups(cov_type, cov_kwds)
                fitted = partitioned.fit(source, request, start, cov_type, groups, progress)
                return self._results(fitted, "fit", asked)
            read = partial(self._dependence, cov_type, cov_kwds)
            design = read(self._spec, self._rows)
            robust = None if design.cov_type == "auto" else design.cov_type != "nonrobust"
            request = replace(request, dependence=design, read_dependence=read)
            request = replace(request, controls=replace(controls, robust=robust))
            return self._results(self._fitter(start, estimate_family)(request), "fit", asked)

    def _fitter(self, start: Array | None, estimate_family: bool) -> Callable[[FitOptions], Fitted]:
        """`fit_design`, inside the steps that call it more than once."""
        fit: Callable[[FitOptions], Fitted] = partial(fit_design, start=start)
        if is_wide(self._spec, self._rows):
            fit = fit_wide
        if self._auto:
            fit = partial(with_chosen_splines, fit)
        if estimate_family:
            return partial(fit_family, fit=fit)
        return partial(with_local_spread, fit) if isinstance(self._spec.kind, Quantile) else fit

    def _dependence(
        self, cov_type: str, cov_kwds: Mapping[str, Any] | None, spec: Specification, rows: Rows
    ) -> dependence.Dependence:
        return dependence.read(cov_type, cov_kwds, spec, rows, self._with_rows(rows)._fitted_values)

    def fit_regularized(
        self,
        *,
        penalty: str = "scad",
        alpha: float | None = None,
        criterion: str = "bic",
        refit: bool = False,
        bandwidth: str | float = "cv",
        kernel: str = "epanechnikov",
        scale: str | float | None = None,
        progress: bool = True,
    ) -> SIMResults:
        """Select the index's terms with a penalty. It works with more columns than rows.

        A term's columns are kept or dropped together. The linear part is not penalised.

        Parameters
        ----------
        penalty : {"scad", "lasso"}
        alpha : float, optional
            The penalty, on the scale of the standardised columns' coefficients when the
            index has unit variance. By default ``criterion`` chooses it along a path.
        criterion : {"bic", "aic", "cv"}
        refit : bool
            Refit the selected columns without a penalty. That gives standard errors and
            tests, which ignore the selection and say so.
        bandwidth, kernel, scale, progress
            As in `fit`.

        Returns
        -------
        SIMResults
            Dropped columns have coefficients of exactly 0.
        """
        asked = given(**{name: value for name, value in locals().items() if name != "self"})
        check_features({"fit_regularized()", *self._features, *option_features(asked)})
        check_choice("penalty", penalty, ("scad", "lasso"))
        check_choice("criterion", criterion, ("bic", "aic", "cv"))
        if alpha is not None and not (np.isscalar(alpha) and alpha == 0):
            check_positive("alpha", alpha)
        controls = Controls(read_bandwidths(self._spec, bandwidth))
        with self._request(controls, kernel, scale, progress) as request:
            fitted = fit_penalised(request, penalty, alpha, criterion, refit)
            return self._results(fitted, "fit_regularized", asked)

    @contextmanager
    def _request(
        self, controls: Controls, kernel: str, scale: str | float | None, progress: bool
    ) -> Iterator[FitOptions]:
        check_choice("kernel", kernel, list(KERNELS))
        if scale is not None:
            check_positive("scale", scale, ("X2",))
        rows = self._rows if self._source is None else self._source.scan.excerpt
        progress = progress and self._source is None  # That fit counts its passes itself.
        with few_threads(rows.columns.size), progress_bar(progress, "Fitting") as tick:
            rules = [controls.rule(k) for k in range(len(self._spec.layout.indices))]
            chosen = any(isinstance(rule, str) for rule in rules)
            options = FitOptions(
                self._spec, rows, self._notes, controls, kernel, scale, tick, chosen
            )
            numeric = all(isinstance(rule, Real) for rule in rules)
            yield replace(options, bias_correction=not numeric)
