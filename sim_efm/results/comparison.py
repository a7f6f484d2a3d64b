"""`SIMResults.compare`: did the curve change an effect, or improve the predictions?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sim_efm.common.arrays import Array
from sim_efm.common.display import Displayed, Table, format_number
from sim_efm.common.messages import listing, rows_phrase
from sim_efm.common.runtime import progress_bar
from sim_efm.covariance.distributions import critical_value
from sim_efm.exceptions import quietly
from sim_efm.fitting.advice import is_possible
from sim_efm.inference import held_out
from sim_efm.prediction.effects import MarginalEffects
from sim_efm.prediction.misfit import misfit_notes
from sim_efm.results.plots import plotting

_GLM, _THIS, _AUTO = "GLM", "single index", "auto"
_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False)
class Comparison(Displayed):
    """Several models' average marginal effects, and how well each predicts held-out rows.

    Attributes
    ----------
    held_out : pandas.DataFrame
        A row for each model: its cross-validated ``deviance``, its ``difference`` from the GLM's,
        and the paired ``std_error`` of that difference. A negative difference is a gain.
    """

    held_out: pd.DataFrame
    _effects: dict[str, MarginalEffects]
    _description: str
    _notes: list[str]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, with a row for each ``model`` and ``term``, at level 1 − ``alpha``."""
        tables = []
        for model, one in self._effects.items():
            values = np.column_stack((one.margeff, one.margeff_se, one.conf_int(alpha)))
            table = pd.DataFrame(values, columns=_COLUMNS)
            tables.append(table.assign(model=model, term=_terms(one._labels)))
        return pd.concat(tables, ignore_index=True)[["model", "term", *_COLUMNS]]

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw each model's effects with their intervals, in units of the GLM's standard errors.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting("effects").comparison(self.summary_frame(alpha), ax, alpha)

    def _verdict(self) -> str:
        """An effect has changed if it lies outside the GLM's 95% interval."""
        table, sentences = self.summary_frame().set_index(["model", "term"]), []
        glm = table.loc[_GLM]
        for model, row in self.held_out.iloc[1:].iterrows():
            own = table.loc[model].estimate.reindex(glm.index)
            changed = glm.index[(own < glm.conf_low) | (own > glm.conf_high)]
            effects = (
                f"changes the effect of {listing(changed, 3)}"
                if len(changed)
                else "changes no effect"
            )
            margin = critical_value(0.05) * row.std_error + 1e-6 * abs(row.deviance)
            predicts = "no clearly better than"
            if abs(row.difference) > margin:
                predicts = "better than" if row.difference < 0 else "worse than"
            subject = {_THIS: "The single index", _AUTO: 'indices="auto"'}.get(model, model)
            sentences.append(f"{subject} {effects}, and predicts {predicts} the GLM.")
        return " ".join(sentences)

    def _display(self) -> tuple[list[str], Table, list[str]]:
        models, rows = list(self._effects), []
        for term, own in self.summary_frame().groupby("term", sort=False):
            cells = own.set_index("model").reindex(models)[_COLUMNS].to_numpy()
            shown = [[format_number(value) for value in one] for one in cells]
            rows.append([term, *(one[0] for one in shown)])
            rows.append(["", *(f"[{one[2]}, {one[3]}]" for one in shown)])
        deviance, difference, error = self.held_out.to_numpy().T
        rows.append(["Held-out deviance", *(format_number(value, 6) for value in deviance)])
        for name, values in (("  less the GLM's", difference), ("  std err of that", error)):
            rows.append([name, "", *(format_number(value, 5) for value in values[1:])])
        table = Table(rows, ["", *models], "l" + "r" * len(models))
        return [f"{self._description}, with 95% intervals"], table, [*self._notes, self._verdict()]


def _terms(labels: pd.Index) -> list[str]:
    """An ordered response has an effect for each of its categories."""
    if not isinstance(labels, pd.MultiIndex):
        return list(labels)
    return [f"{term} ({labels.names[0]} = {category})" for category, term in labels]


def _models(results: Any, others: tuple[Any, ...]) -> dict[str, Any]:
    fitted, quiet = results._fitted, {"progress": False}
    fitted.covariance("compare()")
    fitted.require_rows()
    if fitted.fit.selection is not None:
        raise ValueError("compare() is for a fit by fit(). Fit the selected columns with that.")
    auto = fitted.call is not None and fitted.call.auto
    unused = dict.fromkeys(("shape", "df", "start_params", "method", *("indices",) * auto))
    models = {_GLM: results.update(bandwidth="straight", **unused, **quiet), _THIS: results}
    if "indices" not in fitted.call.model and is_possible(fitted, indices="auto"):
        found = results.update(indices="auto", start_params=None, **quiet)
        models |= {_AUTO: found} if found._fitted.names != fitted.names else {}
    for k, other in enumerate(others, 1):
        if not isinstance(other, type(results)):
            raise TypeError("compare takes other fits of this package. Call .fit() on each model.")
        one, two = fitted.rows.whole, other._fitted.rows.whole
        alike = type(other.model.family) is type(results.model.family)
        if not (alike and one.labels.equals(two.labels) and np.array_equal(one.y, two.y)):
            raise ValueError(
                f"The other fit {k} has another family, response or rows, so its deviance cannot "
                "be compared. Fit it with results.update(...)."
            )
        models[f"model {k}"] = other
    return models


def _held_out(models: dict[str, Any], fold: Array, tick: Callable[[], Any]) -> Array:
    """Each model's deviance in each row, shaped (models, rows). NaN where one cannot predict."""
    base = models[_THIS]._fitted
    found = np.full((len(models), len(fold)), np.nan)
    for held in (fold == k for k in range(fold.max() + 1)):
        left_out = np.zeros(len(base.rows.kept), dtype=bool)
        left_out[base.rows.kept] = held
        trained, etas = [], np.full(found.shape, np.nan)
        for eta, results in zip(etas, models.values(), strict=True):
            whole, kept = results._fitted, results._fitted.rows.kept
            subset = pd.Series(~left_out[whole.rows.whole.kept], whole.rows.whole.labels)
            trained.append(results.update(subset=subset, progress=False)._fitted)
            own = left_out[kept] & held_out.seen_levels(whole, left_out[kept])
            every = np.full(len(kept), np.nan)
            if own.any():
                every[np.flatnonzero(kept)[own]] = held_out.predictor(trained[-1], whole, own)
            eta[:] = every[base.rows.kept]
            tick()
        if (rows := ~np.isnan(etas).any(axis=0)).any():
            pairs = zip(trained, etas[:, rows], strict=True)
            found[:, rows] = [held_out.deviances(base, one, rows, eta) for one, eta in pairs]
    return found


def compare(
    results: Any, others: tuple[Any, ...], folds: int, seed: Any, progress: bool, **averaging: Any
) -> Comparison:
    """The comparison. The refits' own warnings would only repeat those of the fit."""
    units = held_out.units_of(results._fitted)
    fold = held_out.folds_of(units, folds, seed)
    with quietly():
        models = _models(results, others)
        effects = {name: one.get_margeff(**averaging) for name, one in models.items()}
        with progress_bar(progress, "Comparing", folds * len(models), "fits") as tick:
            each = _held_out(models, fold, tick)
    scored = ~np.isnan(each[0])
    gaps, copies = each[:, scored] - each[0, scored], results._fitted.rows.frequencies[scored]
    units = np.unique(units[scored], return_inverse=True)[1]
    sizes = copies if len(copies) == units.max() + 1 else np.ones(units.max() + 1)
    sums = np.array([np.bincount(units, gap) for gap in gaps])
    centred = sums - np.outer(sums.sum(axis=1), sizes / sizes.sum())
    errors = np.sqrt((centred**2 / sizes).sum(axis=1) * sizes.sum() / max(sizes.sum() - 1, 1))
    values = {
        "deviance": each[:, scored].sum(axis=1),
        "difference": gaps.sum(axis=1),
        "std_error": errors,
    }
    notes = [
        f"The {name} fit has not converged." for name, one in models.items() if not one.converged
    ]
    notes += [f"{_THIS}: {note.text}" for note in misfit_notes(results._fitted, short=True)]
    if lost := np.count_nonzero(~scored):
        notes.append(
            f"The deviance leaves out {rows_phrase(lost)} in rare levels, which the other folds "
            "cannot predict."
        )
    table = pd.DataFrame(values, pd.Index(list(models), name="model"))
    return Comparison(table, effects, effects[_THIS].description, notes)
