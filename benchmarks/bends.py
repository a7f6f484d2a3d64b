"""Coverage of effects as the curve goes from straight to plainly bent, for every response.

The curve is t + c × bend(t). A mild bend is one that the test of linearity finds about a third of
the time, and a plain one nearly always.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.designs import predictors
from benchmarks.harness import Run, frame, markdown, percent, with_error
from sim_efm import Binomial, Poisson, Quantile, efm

_BETA = np.array([0.7, 0.5, -0.4, 0.3, 0.0]) / 1.1
_RIGHT = "x1 + x2 + x3 + x4 + x5"
#: Each response's number of rows, and the size of its mild bend.
RESPONSES = {
    "Gaussian": (350, 0.5),
    "Binary": (1200, 0.7),
    "Count": (500, 0.4),
    "Cox": (500, 0.5),
    "Matched": (1200, 0.9),
    "Quantile": (400, 0.6),
    "Absorbed": (400, 0.5),
    "Smooth term": (400, 0.5),
}
#: The bend's shape, the columns, and the bend's size as a multiple of the mild one.
BENDS = {
    "None": ("S", "skewed", 0.0),
    "Mild hinge": ("hinge", "skewed", 1.0),
    "Clear S": ("S", "skewed", 2.5),
}
TARGETS = ["contrast", "far contrast", "joint", "marginal"]


def _columns(rng: Any, kind: str, n: int) -> Any:
    x = predictors(rng, "correlated", n, 5)
    if kind == "skewed":
        x[:, [0, 2]] = (np.exp(0.5 * x[:, [0, 2]]) - 1.13) / 0.6
    return x


def _fit(response: str, x: Any, eta: Any, rng: Any) -> Any:
    n, formula, options = len(eta), f"y ~ {_RIGHT}", dict[str, Any]()
    data = frame(x, eta + rng.standard_normal(n)).assign(unit=np.arange(n) // 4)
    if response == "Binary":
        data["y"], options["family"] = rng.binomial(1, expit(eta)), Binomial()
    elif response == "Count":
        data["y"], options["family"] = rng.poisson(np.exp(eta)), Poisson()
    elif response == "Cox":
        time, end = rng.exponential(np.exp(-eta)), rng.exponential(2.5, n)
        data = data.assign(y=np.minimum(time, end), event=1 * (time < end))
        formula = f"Surv(y, event) ~ {_RIGHT}"
    elif response == "Matched":
        utility = (eta + rng.gumbel(size=n)).reshape(-1, 4)
        data["y"] = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
        options = {"family": Binomial(), "strata": "unit"}
    elif response == "Quantile":
        data["y"], options["family"] = data.y - ndtri(0.7), Quantile(0.7)
    elif response == "Absorbed":
        data["y"] += data.groupby("unit").x1.transform("mean") + rng.normal(size=n // 4).repeat(4)
        options["absorb"] = "unit"
    elif response == "Smooth term":
        formula = "y ~ s(x1) + x2 + x3 + x4 + x5"
    return efm(formula, data, **options).fit(progress=False)


def draw(response: str, bend: str, seed: Any) -> dict[str, float]:
    """For each target, whether its 95% interval covers."""
    (n, mild), (shape, columns, size) = RESPONSES[response], BENDS[bend]
    rng = np.random.default_rng(seed)
    x = _columns(rng, columns, n)

    def predictor(x: Any) -> Any:
        t = x[:, 0] if response == "Smooth term" else x @ _BETA
        bent = np.tanh(1.5 * t) - 0.6 * t if shape == "S" else 0.6 * np.logaddexp(0, -4 * t) / 4
        eta = (x @ _BETA if response == "Smooth term" else t) + size * mild * bent
        return 0.5 + 0.5 * eta if response == "Count" else eta

    def average(settings: dict[int, Any]) -> float:
        moved = x.copy()
        for j, value in settings.items():
            moved[:, j] = value
        return float(
            {"Binary": expit, "Count": np.exp}.get(response, np.asarray)(predictor(moved)).mean()
        )

    results = _fit(response, x, predictor(x), rng)
    quartiles = [{j: np.quantile(x[:, j], q) for j in (0, 1)} for q in (0.75, 0.25)]
    found = {
        "contrast": (results.get_contrast({"x1": 0.5}, {"x1": -0.5}), {0: 0.5}, {0: -0.5}),
        "far contrast": (results.get_contrast({"x1": 0}, {"x1": -1.2}), {0: 0}, {0: -1.2}),
        "joint": (results.get_joint_effect(["x1", "x2"]), *quartiles),
    }
    pairs = {name: (one.conf_int(), average(a) - average(b)) for name, (one, a, b) in found.items()}
    slope = (average({0: x[:, 0] + 1e-5}) - average({0: x[:, 0] - 1e-5})) / 2e-5
    effects = results.get_margeff()
    pairs["marginal"] = effects.conf_int()[effects.names.index("x1")], slope
    scale = np.log if response in ("Cox", "Matched") else np.asarray
    pairs = {name: (scale(np.ravel(limits)), truth) for name, (limits, truth) in pairs.items()}
    out = {name: float(low <= truth <= high) for name, ((low, high), truth) in pairs.items()}
    return out | {"size": float(results.wald("x5").pvalue < 0.05)}


def run(run: Run) -> str:
    bends = list(BENDS)[1:2] if run.quick else list(BENDS)
    cells = itertools.product(RESPONSES, bends)
    found = {cell: run.repeat(f"bends {cell}", 80, draw, *cell) for cell in cells}
    covered = {cell: own[TARGETS].mean(axis=1) for cell, own in found.items()}
    sizes = {name: pd.concat(found[name, bend]["size"] for bend in bends) for name in RESPONSES}
    rows = [
        [name, *(with_error(covered[name, bend]) for bend in bends), with_error(sizes[name])]
        for name in RESPONSES
    ]
    run.claim(
        f"Over eight kinds of model, from straight to clearly bent, 95% intervals for effects "
        f"cover the truth in {with_error(pd.concat(covered.values()))} of the draws, and in "
        f"{percent(min(own.mean() for own in covered.values()))} for the worst design."
    )
    return markdown(
        ["Response", *(f"Coverage: {bend}" for bend in bends), "Size of Wald's test"], rows
    )
