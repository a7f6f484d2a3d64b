"""Effects when the predictors bend: on populations with a known mean, and on real responses."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from joblib import Parallel, delayed
from scipy import stats

from benchmarks import mgcv, textbook
from benchmarks.harness import Run, markdown, percent, with_error
from benchmarks.populations import (
    CHOSEN_ON,
    CONFIRMED_ON,
    Contrast,
    Population,
    contrasts_of,
    formula_of,
    real,
)
from sim_efm import Binomial, Gaussian, Poisson, efm
from sim_efm.prediction.misfit import find_misfit

_ROWS, _Z = 1500, stats.norm.ppf(0.975)
_MODELS = ("GLM", "default", "auto", "mgcv")
_NAMES = ("GLM", "Default", '`"auto"`', "mgcv")
_SKIPPED = f"{textbook.SKIPPED} {mgcv.SKIPPED}"


def is_noted(results: Any) -> bool:
    return any("does not act linearly" in note for note in results.notes)


def _ours(results: Any, contrasts: list[Contrast]) -> np.ndarray:
    """Each contrast's estimate, and its interval's half-width over the normal critical value."""
    found = (results.get_contrast({name: one}, {name: two}) for name, one, two in contrasts)
    return np.array([(one.estimate, np.ptp(one.conf_int()) / (2 * _Z)) for one in found])


def _population(item: str, seeds: list[Any]) -> pd.DataFrame:
    """A row for each draw and model."""
    warnings.simplefilter("ignore", UserWarning)
    population, rows = Population.of(item), []
    contrasts, family = contrasts_of(population.x), population.family
    draws = [population.draw(_ROWS, np.random.default_rng(seed)) for seed in seeds]
    gams = mgcv.fit([(data, *mgcv.model(population.x, family)) for data in draws], contrasts)
    for seed, data, gam in zip(seeds, draws, gams, strict=True):
        mean = np.array(data.attrs.pop("mean"))
        truth = [population.contrast(data, contrast) for contrast in contrasts]
        default = efm(formula_of(data), data, family).fit(progress=False)
        fits = {
            "GLM": default.update(bandwidth="straight", cov_type="HC3"),
            "default": default,
            "auto": default.update(indices="auto"),
        }
        found = {name: (fit.predict(data), _ours(fit, contrasts)) for name, fit in fits.items()}
        found["mgcv"] = gam["mean"], gam.attrs["contrasts"]
        single = population.draw(_ROWS, np.random.default_rng(seed), index=True)
        index_mean, plain = np.array(single.attrs.pop("mean")), default.update(data=single)
        of_index = {"default": plain, "auto": plain.update(indices="auto")}
        for name, (fitted, estimates) in found.items():
            errors = np.abs(estimates[:, 0] - truth) / estimates[:, 1]
            row = {"item": item, "model": name, "error": np.mean((fitted - mean) ** 2)}
            row.update(covered=np.mean(errors < _Z), far=errors.max() > 4)
            if name in of_index:
                row.update(noted=is_noted(fits[name]), false_note=is_noted(of_index[name]))
                row["index error"] = np.mean((of_index[name].predict(single) - index_mean) ** 2)
            rows.append(row)
    return pd.DataFrame(rows)


def _geometric(values: Any) -> Any:
    return np.exp(np.log(values).mean())


def run_populations(run: Run) -> str:
    if not (textbook.available() and mgcv.available()):
        return _SKIPPED
    items = CONFIRMED_ON[:1] if run.quick else CHOSEN_ON + CONFIRMED_ON
    jobs = (delayed(_population)(item, run.seeds(item, 5)) for item in items)
    draws = pd.concat(Parallel(run.jobs)(jobs))
    means = draws.astype({"noted": float, "false_note": float}).groupby(["item", "model"]).mean()
    covered, error = (means[name].unstack()[list(_MODELS)] for name in ("covered", "error"))
    error = error.div(error.GLM, axis=0)

    def row(label: str, own: list[str]) -> list[str]:
        ratios = (f"{value:.2f}" for value in _geometric(error.loc[own]).iloc[1:])
        return [label, *(f"{value:.0%}" for value in covered.loc[own].mean()), *ratios]

    rows = [row(item + "*" * (item in CHOSEN_ON), [item]) for item in items]
    rows.append(row("**Without a star**", [item for item in items if item in CONFIRMED_ON]))
    rows.append(row("**All**", list(items)))
    header = ["Population", *(f"Covers: {n}" for n in _NAMES), *(f"Error: {n}" for n in _NAMES[1:])]
    default, index = draws[draws.model == "default"], means["index error"].unstack()
    auto = draws[draws.model == "auto"].groupby("item").covered
    chance = np.sqrt((auto.var() / auto.size()).sum()) / len(items)
    overall, ratios = covered.mean(), _geometric(error)
    run.claim(
        f"With real predictors that bend, 95% intervals cover {overall.GLM:.0%} of the time for a "
        f'GLM, {overall.default:.0%} for the default, {overall.auto:.0%} for `"auto"` and '
        f'{overall.mgcv:.0%} for mgcv. The squared error of `"auto"` is {ratios.auto:.2f} times '
        f"the GLM's, and mgcv's {ratios.mgcv:.2f}."
    )
    return (
        f"{markdown(header, rows)}\n\n"
        f'The Monte Carlo error of the overall coverage of `"auto"` is {100 * chance:.1f} points. '
        f"Of the {default.far.sum()} default fits with a contrast four standard errors off, "
        f"{percent(default.noted[default.far])} carry the note. With the same predictors and one "
        f"true index, {percent(default.false_note)} of {len(default)} fits carry it, and the "
        f'squared error of `"auto"` is {_geometric(index.auto / index.default):.2f} times the '
        "default's."
    )


def _held_out(item: str, seeds: list[Any]) -> dict[str, float]:
    warnings.simplefilter("ignore", UserWarning)
    x, y, family = real(item)
    data, totals, jobs, held = x.assign(y=y), dict.fromkeys(_MODELS, 0.0), [], []
    for seed in seeds[: 1 if len(y) > 1000 else None]:
        folds = np.random.default_rng(seed).permutation(len(y)) % 5
        held += [folds == k for k in range(5)]
    for rows in held:
        default = efm(formula_of(x), data[~rows], family).fit(progress=False)
        glm = smf.glm(formula_of(x), data[~rows], family=family).fit()
        for name, fit in zip(_MODELS, (glm, default, default.update(indices="auto")), strict=False):
            totals[name] += family.deviance(y[rows], np.asarray(fit.predict(data[rows])))
        jobs.append((data.assign(train=1 * ~rows, test=1 * rows), *mgcv.model(x[~rows], family)))
    for rows, gam in zip(held, mgcv.fit(jobs), strict=True):
        totals["mgcv"] += family.deviance(y[rows], gam["mean"].to_numpy())
    return totals


def run_responses(run: Run) -> str:
    if not (textbook.available() and mgcv.available()):
        return _SKIPPED
    lists = {
        "textbook": list(textbook.MODELS.index),
        "further": list(textbook.FURTHER_MODELS.index),
    }
    lists = {"further": ["Auto"]} if run.quick else lists
    rows, medians = [], []
    for name, items in lists.items():
        jobs = (delayed(_held_out)(item, run.seeds(item, 1)) for item in items)
        found = pd.DataFrame(Parallel(run.jobs)(jobs), items)
        ratios = found[list(_MODELS[1:])].div(found.GLM, axis=0)
        rows.append([f"{len(items)} {name} models", "Geometric mean"])
        rows[-1] += [f"{value:.3f}" for value in _geometric(ratios)]
        medians.append(ratios)
        rows.append(["", "Median", *(f"{value:.3f}" for value in ratios.median())])
        rows.append(
            ["", "Worst", *(f"{ratios[m].max():.2f} ({ratios[m].idxmax()})" for m in ratios)]
        )
    typical = pd.concat(medians).median()
    run.claim(
        f"On real responses, the median held-out deviance over the GLM's is {typical.default:.2f} "
        f'for the default, {typical.auto:.2f} for `"auto"` and {typical.mgcv:.2f} for mgcv.'
    )
    return markdown(["Held-out deviance over the GLM's", "", *_NAMES[1:]], rows)


def _one_index(design: str, seed: Any) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=(1000, 4)), np.arange(1000) // 20
    if design == "skewed columns":
        x = (np.exp(0.8 * x) - 1.38) / 1.3
    noise, options = rng.normal(size=1000), {}
    if design == "50 clusters":
        x, noise = (x + rng.normal(size=(50, 4))[group]) / 1.4, noise + rng.normal(size=50)[group]
        options = {"cov_kwds": {"groups": group}}
    data = pd.DataFrame(x, columns=list("abcd")).assign(e=rng.integers(0, 2, 1000))
    t = x @ [0.7, 0.5, -0.4, 0.0] + 0.5 * data.e
    eta, family = 0.4 * t + np.tanh(1.5 * t), Gaussian()
    y = eta + 0.5 * noise
    if design == "overdispersed counts":
        y, family = rng.poisson(rng.gamma(2, np.exp(1 + 0.6 * eta) / 2)), Poisson()
    elif design == "binary":
        y, family = rng.binomial(1, stats.logistic.cdf(1.5 * eta)), Binomial()
    results = efm("y ~ a + b + c + d + e", data.assign(y=y), family).fit(progress=False, **options)
    return {"noted": is_noted(results)}


def _wages(seed: Any) -> dict[str, bool]:
    data = textbook.table("stevedata", "gss_wages")[["realrinc", "age", "gender", "childs", "year"]]
    data = data.dropna().sample(5000, random_state=np.random.default_rng(seed))
    default = efm("np.log(realrinc) ~ age + gender + childs + year", data).fit(progress=False)
    found = {"noted": is_noted(default)}
    for name, fit in (("default", default), ("auto", default.update(indices="auto"))):
        low, high = fit.get_contrast({"gender": "Male"}, {"gender": "Female"}).conf_int()
        found[name] = low < 0.59 < high
    return found


def run_note(run: Run) -> str:
    designs = ("normal columns", "skewed columns", "50 clusters", "overdispersed counts", "binary")
    rates = [with_error(run.repeat(design, 150, _one_index, design).noted) for design in designs]
    text = markdown(["One true index", *designs], [["Fits with the note", *rates]])
    if not textbook.available():
        return text
    wages = run.repeat("wages", 40, _wages)
    return (
        f"{text}\n\nIn {len(wages)} samples of 5,000 wages, {percent(wages.noted)} of the default "
        f"fits carry the note. Their intervals for the gender gap contain 0.59 in "
        f'{percent(wages.default)} of them, and those of `"auto"` in {percent(wages.auto)}.'
    )


def run_time(run: Run) -> str:
    if not mgcv.available():
        return mgcv.SKIPPED
    rng, size, rows = np.random.default_rng(run.seed), 2000 if run.quick else 20_000, []
    x = pd.DataFrame(rng.normal(size=(size, 6)), columns=list("abcdef"))
    eta = np.sin(1.5 * x.a) + 0.3 * x.b**2 + np.tanh(x.c) + 0.4 * x.d - 0.3 * x.e
    responses = (eta + rng.normal(size=size), rng.binomial(1, stats.logistic.cdf(eta)))
    for y, family in zip(responses, (Gaussian(), Binomial()), strict=True):
        data, seconds = x.assign(y=y), []
        for _ in range(1 if run.quick else 3):
            clock = [time.perf_counter()]
            results = efm(formula_of(x), data, family).fit(progress=False)
            clock.append(time.perf_counter())
            results.summary()
            clock.append(time.perf_counter())
            assert find_misfit(results._fitted)  # The summary has made this check already.
            clock.append(time.perf_counter())
            efm(formula_of(x), data, family, indices="auto").fit(progress=False).summary()
            seconds.append(np.diff([*clock, time.perf_counter()]))
        fit, summary, check, auto = np.median(seconds, axis=0)
        gam = mgcv.fit([(data, *mgcv.model(x, family))])[0].seconds[0]
        shown = (
            f"{fit + summary:.2f} s",
            f"{check / (fit + summary - check):+.0%}",
            f"{auto:.2f} s",
        )
        rows.append([type(family).__name__, *shown, f"{gam:.2f} s"])
    header = ["20,000 × 6, with the summary", "Default", "Its check", '`"auto"`', "mgcv (REML)"]
    return markdown(header, rows)
