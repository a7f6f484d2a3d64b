"""Coverage for the mean and for marginal effects, and the size and power of linearity_test."""

from typing import Any

import numpy as np

from benchmarks.calibration import SETTINGS
from benchmarks.designs import predictors, respond
from benchmarks.harness import Run, fit_example, formula, frame, markdown, percent
from sim_efm import Binomial, Gaussian, Poisson, efm

BETA = np.array([2.0, -1.0, 1.0, 0.0]) / 6**0.5
CURVES: dict[str, tuple[Any, int, Any]] = {
    "Gaussian: sin 1.5t": (Gaussian(), 400, lambda t: np.sin(1.5 * t)),
    "Gaussian: t + t²/2": (Gaussian(), 400, lambda t: t + t * t / 2),
    "Binary: 2 tanh t": (Binomial(), 1000, lambda t: 2 * np.tanh(t)),
    "Binary: t + t²/2 − 1": (Binomial(), 1000, lambda t: t + t * t / 2 - 1),
    "Counts: 1 + sin t": (Poisson(), 500, lambda t: 1 + np.sin(t)),
}


def _draw(name: str, seed: Any) -> dict[str, float]:
    (family, n, curve), rng = CURVES[name], np.random.default_rng(seed)

    def mean(x: Any) -> Any:
        return family.link.inverse(curve(x @ BETA))

    x = rng.standard_normal((n, 4))
    x[:, 2] = x[:, 2] > 0
    data = frame(x, respond(rng, family, curve(x @ BETA))[0]).astype({"x3": bool})
    results = efm(formula(4), data, family).fit(progress=False)
    low, high = np.quantile(x @ BETA, [0.05, 0.95])
    inner = (low < x @ BETA) & (high > x @ BETA)
    table = results.get_prediction().summary_frame()
    inside = (table.mean_ci_lower <= mean(x)) & (mean(x) <= table.mean_ci_upper)
    truth = {
        f"x{j + 1}": (mean(x + 1e-5 * np.eye(4)[j]) - mean(x)).mean() / 1e-5 for j in (0, 1, 3)
    }
    truth["x3[T.True]"] = (
        mean(np.where([0, 0, 1, 0], 1, x)) - mean(np.where([0, 0, 1, 0], 0, x))
    ).mean()
    effects = results.get_margeff()
    limits = dict(zip(effects.names, effects.conf_int(), strict=True))
    hits = [limits[key][0] <= value <= limits[key][1] for key, value in truth.items()]
    return {"mean": inside[inner].mean(), "effects": np.mean(hits), "first": hits[0]}


def run(run: Run) -> str:
    rows = []
    for name, (_, n, _) in CURVES.items():
        draws = run.repeat(name, 1000, _draw, name)
        rows.append(
            [name, n, percent(draws["mean"]), percent(draws.effects), percent(draws["first"])]
        )
    return markdown(
        ["Response and curve", "n", "Mean", "Average marginal effects", "The largest effect alone"],
        rows,
    )


def _true_glm(family: Any, n: int, seed: Any) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    x = predictors(rng, "mixed", n, 6)
    y = respond(rng, family, 0.2 + x @ (0.35 * rng.standard_normal(6)))[0]
    return {
        "rejects": efm(formula(6), frame(x, y), family).fit(progress=False).linearity_test().pvalue
        < 0.05
    }


def _example(example: dict[str, Any], seed: Any) -> dict[str, bool]:
    return {"rejects": fit_example(example, seed)[0].linearity_test().pvalue < 0.05}


def run_linearity(run: Run) -> str:
    rows = []
    for family, n in ((Gaussian(), 200), (Binomial(), 700), (Poisson(), 400)):
        label = f"A true {type(family).__name__} GLM, n = {n}"
        draws = run.repeat(label, 1000, _true_glm, family, n)
        rows.append([label, len(draws), percent(draws.rejects)])
    for name, example in SETTINGS.items():
        if example["example"] in (1, 4):
            draws = run.repeat(name, 250, _example, example)
            rows.append([f"Example {name}", len(draws), percent(draws.rejects)])
    return markdown(["Truth", "Draws", "Rejects at 5%"], rows)
