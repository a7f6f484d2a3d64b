"""How the time of a default fit with its summary grows with what makes it hard."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Run, formula, frame, markdown
from sim_efm import SIM, Binomial, Gamma, InverseGaussian, Ordinal, Tweedie, efm


def _index(rows: int, rng: Any) -> tuple[Any, Any]:
    x = rng.normal(size=(rows, 4))
    t = x @ [0.8, 0.6, 0, 0]
    return x, t + 0.5 * np.sin(2 * t)


def matched(size: int, rng: Any) -> SIM:
    """About a third of each set are cases."""
    x, eta = _index(2000, rng)
    data = frame(x, 1 * (rng.logistic(size=2000) < eta - 1)).assign(set=np.arange(2000) // size)
    return efm(formula(4), data, Binomial(), strata="set")


def weakly_connected(levels: int, rng: Any) -> SIM:
    """Each worker is seen at two neighbouring firms, so that the firms form one long chain."""
    x, eta = _index(20_000, rng)
    worker = np.arange(20_000) % levels
    firm = worker + np.arange(20_000) // levels % 2
    y = eta + rng.normal(size=levels)[worker] + rng.normal(size=levels + 1)[firm]
    data = frame(x, y + rng.normal(size=20_000)).assign(worker=worker, firm=firm)
    return efm(formula(4), data, absorb="worker + firm")


def smooth_terms(terms: int, rng: Any) -> SIM:
    x, eta = _index(2000, rng)
    z = pd.DataFrame(rng.uniform(-2, 2, (2000, terms))).add_prefix("z")
    y = eta + np.sin(2 * z).sum(axis=1) + rng.normal(size=2000)
    return efm(formula(4) + "".join(f" + s({name})" for name in z), frame(x, y).join(z))


def tweedie(_power: str, rng: Any) -> SIM:
    """A Poisson number of gamma claims, whose power is 1.5."""
    x, eta = _index(2000, rng)
    root = np.exp(eta / 4)
    data = frame(x, rng.gamma(rng.poisson(2 * root), root / 2))
    return efm(formula(4), data, Tweedie(var_power=1.5))


def response(name: str, rng: Any) -> SIM:
    x, eta = _index(2000, rng)
    mean, latent = np.exp(1 + 0.3 * np.tanh(eta)), eta + rng.logistic(size=2000)
    y, family = {
        "Gamma": (rng.gamma(10, mean / 10), Gamma()),
        "inverse Gaussian": (rng.wald(mean, 30), InverseGaussian()),
        "binary": (1 * (latent > 0), Binomial()),
        "three categories": (np.digitize(latent, [-1, 1]), Ordinal()),
    }[name]
    return efm(formula(4), frame(x, y), family)


#: What changes, its model, and the easier and the harder setting.
CASES: list[tuple[str, Callable[..., SIM], Any, Any]] = [
    ("Rows in a matched set", matched, 5, 50),
    ("Levels of two weakly connected absorbed terms", weakly_connected, 500, 5000),
    ("Smooth terms", smooth_terms, 6, 20),
    ("Tweedie's power", tweedie, "given", "estimated"),
    ("The family", response, "Gamma", "inverse Gaussian"),
    ("The response", response, "binary", "three categories"),
]


def _seconds(build: Callable[..., SIM], setting: Any, seed: Any) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model, start = build(setting, np.random.default_rng(seed)), time.process_time()
        model.fit(progress=False, estimate_family=setting == "estimated").summary()
    return time.process_time() - start


def run(run: Run) -> str:
    rows, seeds = [], run.seeds("cliffs", 1)[:1]
    for name, build, easy, hard in CASES:
        hard = easy if run.quick else hard
        first, second = np.median(
            [[_seconds(build, setting, seed) for setting in (easy, hard)] for seed in seeds], axis=0
        )
        times = f"{first:.2f} s, {second:.2f} s"
        rows.append([name, f"{easy}, {hard}", times, f"{second / first:.1f}"])
    return markdown(["What changes", "Settings", "Times", "Ratio"], rows)
