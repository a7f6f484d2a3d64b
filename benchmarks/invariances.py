"""Every pair of features, against truths that need no reference.

A feature changes a `Case`. A truth fits the case in two ways that must agree, and raises if they do
not. A new feature joins `FEATURES`, and a pair that it cannot serve joins design/refusals.py.
"""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod import families

import sim_efm
from benchmarks.harness import Run, markdown

ROWS = 360


@lru_cache(maxsize=2)
def rows(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.uniform(-1.7, 1.7, (ROWS, 5)), columns=["x1", "x2", "x3", "z", "s"])
    df["g"], df["arm"] = rng.choice(list("abc"), ROWS), rng.choice(["u", "v"], ROWS)
    df["firm"], df["psu"] = rng.integers(0, 12, ROWS), np.arange(ROWS) % 24
    df["stratum"], df["units"] = df.psu % 6, 20
    df["f"], df["n"] = rng.integers(1, 4, ROWS), rng.integers(2, 7, ROWS)
    df["v"], df["p"], df["e"] = rng.uniform(0.6, 1.6, (3, ROWS))
    df["o"], df["use"] = rng.uniform(-0.03, 0.03, ROWS), rng.random(ROWS) < 0.85
    df["w"] = rng.uniform(-1.7, 1.7, ROWS)
    t = 0.8 * df.x1 + 0.6 * df.x2 + 0.3 * (df.g == "b")
    eta = np.tanh(1.6 * t) + 0.15 * df.z + 0.15 * np.sin(2 * df.s) + 0.02 * df.firm
    eta += 0.2 * np.cos(2 * df.w) + 0.3 * (df.arm == "v") * np.tanh(t)
    mean = np.exp(1 + 0.7 * eta)
    df["Gaussian"] = eta + 0.25 * rng.normal(size=ROWS)
    df["Binomial"] = rng.binomial(1, expit(2 * eta))
    df["hits"] = rng.binomial(df.n, expit(2 * eta))
    df["misses"] = df.n - df.hits
    df["Poisson"] = rng.poisson(2 * mean)
    df["NegativeBinomial"] = rng.poisson(rng.gamma(10, mean / 5))
    df["Gamma"], df["InverseGaussian"] = rng.gamma(30, mean / 30), rng.wald(mean, 150)
    df["Tweedie"] = rng.gamma(rng.poisson(3 * mean**0.5), mean**0.5 / 3)
    event, follow = rng.exponential(np.exp(-1.5 * eta)), rng.exponential(3, ROWS)
    df["time"], df["event"] = np.minimum(event, follow).round(2), event <= follow
    df["Ordinal"] = np.digitize(2 * eta + rng.logistic(size=ROWS), [-1, 0.5, 2])
    df["person"] = (
        3 * df.psu
        + (df.Gaussian + df.hits / df.n + df.Poisson / 8 - 2.2 * np.tanh(1.6 * t))
        .groupby(df.psu)
        .rank()
        // 6
    )
    df["set"], df["period"] = np.arange(ROWS) % 72, rng.integers(0, 4, ROWS)
    return df


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    response: str = "Gaussian"
    family: Any = field(default_factory=families.Gaussian)
    terms: tuple[str, ...] = ("x1", "x2", "x3", "g")
    linear: tuple[str, ...] = ()
    model: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    marks: frozenset[str] = frozenset()

    def given(self, **model: Any) -> Case:
        return replace(self, model={**self.model, **model})

    def without(self, name: str, data: pd.DataFrame) -> Case:
        return replace(self, data=data, model={k: v for k, v in self.model.items() if k != name})

    def asked(self, **options: Any) -> Case:
        options["cov_kwds"] = {**self.options.get("cov_kwds", {}), **options.get("cov_kwds", {})}
        return replace(self, options={**self.options, **{k: v for k, v in options.items() if v}})

    def marked(self, mark: str) -> Case:
        return replace(self, marks=self.marks ^ {mark})

    @property
    def relative(self) -> bool:
        """Whether only ratios are modelled."""
        return "strata" in self.model or isinstance(self.family, sim_efm.Cox)

    @property
    def survey(self) -> bool:
        return "sampling_weights" in self.model or "strata" in self.options.get("cov_kwds", {})

    def fit(self) -> sim_efm.SIMResults:
        data = dd.from_pandas(self.data, 3, sort=False) if "Dask" in self.marks else self.data
        formula, linear = f"{self.response} ~ {' + '.join(self.terms)}", " + ".join(self.linear)
        model = sim_efm.efm(formula, data, self.family, linear=linear or None, **self.model)
        if "selection" in self.marks:
            results = model.fit_regularized(refit=True, progress=False, **self.options)
        else:
            results = model.fit(progress=False, **self.options)
        if "saving" not in self.marks:
            return results
        with tempfile.TemporaryDirectory() as folder:
            results.save(Path(folder) / "fit")
            return sim_efm.load(Path(folder) / "fit")


def _family(name: str, response: str = "", **arguments: Any) -> Callable[[Case], Case]:
    family = getattr(families, name)(**arguments)
    return lambda case: replace(case, response=response or name, family=family)


def _is_plain(case: Case) -> bool:
    return isinstance(case.family, families.Gaussian)


def _exposure(case: Case) -> Case:
    return (FAMILIES["Poisson"](case) if _is_plain(case) else case).given(exposure="e")


def _estimated(case: Case) -> Case:
    plain = _is_plain(case) or ("exposure" in case.model and case.response == "Poisson")
    return (FAMILIES["NegativeBinomial"](case) if plain else case).asked(estimate_family=True)


FAMILIES = {
    "Binomial": _family("Binomial"),
    "binomial counts": _family("Binomial", "hits + misses"),
    "Poisson": _family("Poisson"),
    "NegativeBinomial": _family("NegativeBinomial", alpha=0.1),
    "Gamma": _family("Gamma"),
    "InverseGaussian": _family("InverseGaussian", link=families.links.Log()),
    "Tweedie": _family("Tweedie", var_power=1.5),
    "Cox": lambda c: replace(c, response="Surv(time, event)", family=sim_efm.Cox()),
    "matched sets": lambda c: _family("Binomial")(c).given(strata="set"),
    "Quantile": lambda c: replace(c, family=sim_efm.Quantile(0.3)),
    "Ordinal": lambda c: replace(c, response="Ordinal", family=sim_efm.Ordinal()),
}
DESIGN = {"groups": "psu", "strata": "stratum", "fpc": "units"}
FEATURES: dict[str, Callable[[Case], Case]] = {
    **FAMILIES,
    "freq_weights": lambda c: c.given(freq_weights="f"),
    "var_weights": lambda c: c.given(var_weights="v"),
    "sampling_weights": lambda c: c.given(sampling_weights="p"),
    "offset": lambda c: c.given(offset="o"),
    "exposure": _exposure,
    "subset": lambda c: c.given(subset="use"),
    "missing values": lambda c: replace(c, data=c.data.assign(x3=c.data.x3.mask(c.data.e < 0.7))),
    "clusters": lambda c: c.asked(cov_kwds={"groups": "psu"}),
    "HAC": lambda c: c.asked(cov_type="HAC", cov_kwds={"maxlags": 3}),
    "a survey's design": lambda c: c.asked(cov_kwds=DESIGN),
    "linear": lambda c: replace(c, linear=(*c.linear, "z")),
    "fixed effects": lambda c: replace(c, linear=(*c.linear, "C(firm)")),
    "absorb": lambda c: c.given(absorb="psu + period"),
    "random": lambda c: c.given(random="person"),
    "strata": lambda c: (FAMILIES["Cox"](c) if _is_plain(c) else c).given(strata="stratum"),
    "indices": lambda c: c.given(indices={"s": "s"}),
    "s()": lambda c: replace(c, linear=(*c.linear, "s(w)")),
    'indices="auto"': lambda c: c.given(indices="auto"),
    "a modifier": lambda c: replace(c.given(by="arm"), linear=(*c.linear, *c.terms)),
    "by": lambda c: c.given(by="arm"),
    "shape": lambda c: c.asked(shape="monotone"),
    "signs": lambda c: c.asked(signs={"x1": 1, "x3": 1}),
    "estimate_family": _estimated,
    "selection": lambda c: c.marked("selection"),
    "Dask": lambda c: c.marked("Dask"),
    "saving": lambda c: c.marked("saving"),
}
#: Sets of features that are values of one argument, and so cannot meet.
_RIVALS = (set(FAMILIES), {"matched sets", "strata"}, {"indices", 'indices="auto"'})
PAIRS = [p for p in itertools.combinations(FEATURES, 2) if not any(set(p) <= r for r in _RIVALS)]


def case_of(pair: tuple[str, ...], seed: int) -> Case:
    case = Case(rows(seed))
    for name in pair:
        case = FEATURES[name](case)
    return case


def is_refused(case: Case) -> bool:
    """Whether it raises. `fit_regularized` refuses an option by not having the argument."""
    try:
        case.fit()
    except ValueError:
        return True
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):
            raise
        return True
    return False


def figures(case: Case, new: pd.DataFrame, unit: float = 1.0) -> dict[str, Any]:
    """What a user would publish, in terms that no recoding changes."""
    results = case.fit()
    found = {
        "prediction": results.predict(new).to_numpy() / unit,
        "deviance": results.deviance / results.null_deviance,
        "edf": results.df_model,
        # "auto" may give x2 a spline, whose single columns depend on how its basis is centred.
        "z": abs(results.tvalues["x2"])
        if "x2" in results.tvalues
        else results.wald("x2").statistic,
        "Wald": np.log(results.wald("x1").pvalue + 1e-300),
        "joint Wald": results.wald(["x1", "x2"]).statistic,
    }
    if case.marks >= {"Dask", "saving"}:  # The file of such a fit has no rows.
        return found
    found["joint p"] = np.log(results.wald(["x1", "x2"]).pvalue + 1e-300)
    found["QLR"] = results.qlr_test("x2").statistic
    effects = _of_x2(results.get_margeff())
    found["effect"] = effects[[0, 1, 4]] / unit
    if "Dask" not in case.marks:
        gain = {"against": {"x2": 0.0}, "which": "linear"} if "absorb" in case.model else {}
        found["interval"] = results.get_prediction(new, **gain).conf_int() / unit
        joint = results.get_contrast({"x2": lambda x: x + 0.5}, {})
        found["contrast"] = joint.summary_frame().to_numpy()[-1, :2] / unit
        found.update(_tables(case, results, new, unit))
    return found


def _of_x2(effects: Any) -> Any:
    """A row of a table of effects. For an ordered response, it is that of the highest category."""
    return effects.summary_frame().to_numpy()[np.array(effects.names) == "x2"][-1]


def _tables(case: Case, results: Any, new: pd.DataFrame, unit: float) -> dict[str, Any]:
    """Margins, ratios and risks, each with its standard error."""
    tables = {}
    if isinstance(case.family, sim_efm.Cox):
        tables["risk"] = results.get_margins({"x2": [0, 1]}, time=0.5)
        tables["survival"] = results.get_survival(new, [0.2, 0.5])
        tables["restricted mean"] = results.get_contrast({"x2": 1}, {"x2": 0}, "rmst", time=0.5)
    elif not case.relative:
        tables["margins"] = results.get_margins({"x2": [0, 1]})
    found = {
        name: one.summary_frame().iloc[:, :2].to_numpy() / unit for name, one in tables.items()
    }
    if case.response != "Gaussian":
        ratios = results.get_margeff(scale=None if "strata" in case.model else "ratio")
        found["ratio"], tables["ratio"] = _of_x2(ratios)[:2], ratios
    # Under an inverse link, moving x2 may take a row out of the link's range. The table says so.
    return {k: v for k, v in found.items() if "link's range" not in " ".join(tables[k].notes)}


class Truths:
    """Each public method is a truth. It returns False if it does not apply to the case."""

    def __init__(self, case: Case) -> None:
        self.case, self.data = case, case.data
        self.new = case.data.dropna().iloc[:12]
        self.found = figures(case, self.new)

    def _agree(self, other: Case, new: Any = None, unit: float = 1.0, tol: float = 2e-3) -> bool:
        theirs = figures(other, self.new if new is None else new, unit)
        for name in theirs.keys() & self.found.keys():
            assert_allclose(theirs[name], self.found[name], tol, tol / 2, False, name)
        return True

    def frequency_weights_are_repeated_rows(self) -> bool:
        repeated = self.data.loc[self.data.index.repeat(self.data.f)].reset_index(drop=True)
        return "freq_weights" in self.case.model and self._agree(
            self.case.without("freq_weights", repeated)
        )

    def a_zero_weight_is_a_dropped_row(self) -> bool:
        names = [v for k, v in self.case.model.items() if k.endswith("weights")]
        if self.case.survey or not names:
            return False
        extra = self.data.iloc[:40].assign(x2=-self.data.x2, **{names[0]: 0})
        return self._agree(
            replace(self.case, data=pd.concat([self.data, extra], ignore_index=True))
        )

    def rows_left_out_are_dropped_rows(self) -> bool:
        kept = self.data[self.data.use | ("subset" not in self.case.model)].dropna()
        return (
            len(kept) < ROWS
            and not self.case.survey
            and self._agree(self.case.without("subset", kept))
        )

    def the_order_of_rows(self) -> bool:
        shuffled = replace(self.case, data=self.data.sample(frac=1, random_state=0))
        return "cov_type" not in self.case.options and self._agree(shuffled)  # A series has one.

    def the_order_of_columns(self) -> bool:
        case = self.case
        return self._agree(replace(case, terms=case.terms[::-1], linear=case.linear[::-1]))

    def the_units_of_a_column(self) -> bool:
        def changed(df: pd.DataFrame) -> pd.DataFrame:
            return df.assign(x1=1e6 * df.x1 + 3e6, z=1e-5 * df.z, s=40 * df.s - 7)

        return self._agree(replace(self.case, data=changed(self.data)), changed(self.new))

    def the_units_of_the_response(self) -> bool:
        data = self.data.assign(Gaussian=1e4 * self.data.Gaussian, o=1e4 * self.data.o)
        return self.case.response == "Gaussian" and self._agree(
            replace(self.case, data=data), data.loc[self.new.index], 1e4
        )

    def the_reference_level(self) -> bool:
        def changed(df: pd.DataFrame) -> pd.DataFrame:
            return df.assign(g=df.g.replace("a", "d"), arm=df.arm.replace("u", "w"), firm=-df.firm)

        return self._agree(replace(self.case, data=changed(self.data)), changed(self.new))

    def a_straight_fit_is_the_glm(self) -> bool:
        case, model = self.case, self.case.model
        if (
            "by" in model
            or model.get("indices") == "auto"
            or "signs" in case.options
            or "selection" in case.marks
            or case.relative
            or isinstance(case.family, (sim_efm.Quantile, sim_efm.Ordinal))
            or "random" in model
        ):
            return False
        kept = self.data[self.data.use | ("subset" not in model)].dropna()
        given = {k: kept[model[k]] for k in ("offset", "exposure", "freq_weights") if k in model}
        factors = (kept[model[k]] for k in ("var_weights", "sampling_weights") if k in model)
        given["var_weights"] = np.prod([np.ones(len(kept)), *factors], axis=0)
        right = " + ".join((*case.terms, *case.linear, *"s" * ("indices" in model)))
        right += " + C(psu) + C(period)" * ("absorb" in model)
        right, ours = right.replace("s(w)", "w"), case.asked(bandwidth=1e6).fit()
        if ours.nobs < len(kept):  # A level without events.
            return False
        glm = smf.glm(f"{case.response} ~ {right}", kept, family=ours.family, **given)
        # From its own start, statsmodels can end at negative means under the inverse link.
        near = np.linalg.lstsq(glm.exog, ours.predict(kept, "link"), rcond=None)[0]
        glm = glm.fit(start_params=near if case.response == "Gamma" else None)
        link, shared = ours.rescale("link"), ["x1", "x2", "x3", "g[T.b]"]
        assert_allclose(link.params[shared], glm.params[shared], 3e-3, 1e-3)
        assert_allclose(ours.predict(kept), glm.fittedvalues, 5e-3)
        if ours.cov_type == "nonrobust":
            assert_allclose(
                link.bse[shared] / ours.scale**0.5, glm.bse[shared] / glm.scale**0.5, 5e-3
            )
        return True

    def effects_are_differences_of_predictions(self) -> bool:
        if "effect" not in self.found:
            return False
        results, model = self.case.fit(), self.case.model
        kept = self.data[self.data.use | ("subset" not in model)].dropna()
        names = [model.get("freq_weights"), model.get("sampling_weights")]
        if isinstance(self.case.family, families.Binomial):  # The average is over the trials.
            names += [model.get("var_weights"), "n" * ("+" in self.case.response)]
        weights = kept[[name for name in names if name]].prod(axis=1)

        weights = weights.loc[kept.index if "Dask" in self.case.marks else results.index.index]
        which, shown = ("link", np.exp) if self.case.relative else ("mean", float)

        def mean(step: float) -> float:
            moved = kept.assign(x2=kept.x2 + step).loc[weights.index]
            predicted = pd.DataFrame(results.predict(moved, which)).iloc[:, -1]
            return np.average(predicted, weights=weights)

        # A prediction keeps its level's random intercept, so the averages must keep it too.
        given = {"conditional": True} if "random" in model else {}
        effect = _of_x2(results.get_margeff(**given))[0]
        assert_allclose(effect, shown((mean(1e-5) - mean(-1e-5)) / 2e-5), 2e-3)
        if "contrast" in self.found:
            contrast = results.get_contrast({"x2": lambda x: x + 0.5}, {}, **given)
            assert_allclose(np.ravel(contrast.estimate)[-1], shown(mean(0.5) - mean(0)), 1e-8)
        return True

    def plots_draw_what_methods_return(self) -> bool:
        if "Dask" in self.case.marks:
            return False
        results, (left, right) = self.case.fit(), Figure().subplots(1, 2)
        results.plot_link(ax=left, scale="link")
        x, y = left.lines[0].get_data()
        level = {"level": "u"} if "by" in self.case.model else {}
        x = -x if left.get_xlabel().startswith("−") else x
        assert_allclose(y, results.link(x, **level), 1e-7, 1e-9)
        results.plot_effect("x2", ax=right)
        x, y = right.lines[0].get_data()
        change = y[-1] / y[0] if self.case.relative else y[-1] - y[0]
        assert_allclose(
            change, np.ravel(results.get_contrast({"x2": x[-1]}, {"x2": x[0]}).estimate)[0]
        )
        return True

    def validation_on_the_fitted_rows_gives_the_deviance(self) -> bool:
        model = self.case.model
        if (
            "Dask" in self.case.marks
            or isinstance(self.case.family, sim_efm.Quantile)
            or "random" in model
        ):
            return False
        results, weights = self.case.fit(), {k: v for k, v in model.items() if "weights" in k}
        found = results.validate(self.data.loc[results.index.index], **weights)
        assert_allclose(found.deviance, results.deviance, 1e-6)
        return True

    def pooling_copies_of_a_fit(self) -> bool:
        if "effect" not in self.found:
            return False
        results = self.case.fit()
        pooled, link = sim_efm.pool([results, results]), results.rescale("link")
        # A curve that turns has no link scale, and its index is pooled at unit variance.
        on_link_scale = pooled.tidy().link_estimate.notna().to_numpy()
        for ours, single in ((pooled.params, link.params), (pooled.bse, link.bse)):
            assert_allclose(ours[on_link_scale], single[on_link_scale])
        effect = _of_x2(pooled.get_margeff())
        assert_allclose(effect[:2], self.found["effect"][:2], 1e-6)
        return True

    def dask_equals_memory(self) -> bool:
        return "Dask" in self.case.marks and self._agree(self.case.marked("Dask"), tol=0.01)

    def a_loaded_fit_equals_the_saved_one(self) -> bool:
        return self._agree(self.case.marked("saving"), tol=1e-4)


TRUTHS = [name for name in vars(Truths) if not name.startswith("_")]


def outcomes(pair: tuple[str, str], seed: int) -> dict[str, str] | None:
    """For each truth that applies, "" or what went wrong. None if the pair is refused."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_refused(case := case_of(pair, seed)):
            return None
        truths = Truths(case)
        for name in TRUTHS:
            try:
                found.update({name: ""} if getattr(truths, name)() else {})
            except AssertionError as error:
                found[name] = " ".join(str(error).split())[:250]
    return found


def run(run: Run) -> str:
    pairs = PAIRS[:: 150 if run.quick else 1]
    jobs = (delayed(outcomes)(pair, run.seed + k) for k, pair in enumerate(pairs))
    results = dict(zip(pairs, Parallel(run.jobs)(jobs), strict=True))
    table = []
    for name in TRUTHS:
        own = {pair: found[name] for pair, found in results.items() if found and name in found}
        failed = [" with ".join(pair) for pair, fault in own.items() if fault]
        table.append(
            [
                name.replace("_", " ").capitalize().replace("glm", "GLM"),
                len(own),
                "; ".join(failed) or "none",
            ]
        )
    refused = sum(found is None for found in results.values())
    return (
        f"Of {len(pairs)} pairs of {len(FEATURES)} features, {refused} are refused.\n\n"
        + markdown(["Truth, or what changes nothing", "Pairs", "Failures"], table)
    )
