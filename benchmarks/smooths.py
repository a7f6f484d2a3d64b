"""Smooth terms beside mgcv, cycles, and the modifier model."""

import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import mgcv
from benchmarks.harness import Run, markdown, percent
from sim_efm import Poisson, efm

#: The two curves of each design, on (0, 1), and a basis for mgcv that is large enough.
ADDITIVE = {
    "Gentle": (lambda x: np.exp(2 * x) / 3, lambda x: np.sin(np.pi * x), 10),
    "One wave": (lambda x: np.sin(2 * np.pi * x), lambda x: 4 * (x - 0.5) ** 2, 15),
    "A sharp bump": (lambda x: 2 * np.exp(-((x - 0.4) ** 2) / 0.004), lambda x: x, 40),
    "Six waves": (lambda x: np.sin(12 * np.pi * x), lambda x: np.tanh(6 * x - 3), 50),
}


def _additive_rows(name: str, seed: Any) -> pd.DataFrame:
    rng, (first, second, _) = np.random.default_rng(seed), ADDITIVE[name]
    df = pd.DataFrame(rng.random((600, 2)), columns=["a", "b"])
    df["truth"] = first(df.a) + second(df.b)
    return df.assign(y=df.truth + 0.5 * rng.normal(size=600))


def _additive(name: str, seed: Any) -> dict[str, float]:
    df = _additive_rows(name, seed)
    found = efm("y ~ s(a) + s(b)", df).fit(progress=False).get_prediction()
    low, high = found.conf_int().T
    return {
        "error": np.sqrt(np.mean((found.predicted - df.truth) ** 2)),
        "covered": np.mean((low < df.truth) & (df.truth < high)),
    }


def _series(days: int, seed: Any) -> pd.DataFrame:
    rng, day = np.random.default_rng(seed), np.arange(days)
    season, (heat, noise, idle) = np.cos(2 * np.pi * day / 365), rng.normal(size=(3, days))
    deaths = rng.poisson(np.exp(4.5 + 0.15 * season + 0.05 * np.tanh(heat)))
    return pd.DataFrame(
        {"day": day, "heat": heat, "smog": season + noise, "idle": idle, "deaths": deaths}
    )


def run_additive(run: Run) -> str:
    if not mgcv.available():
        return mgcv.SKIPPED
    rows = []
    for name, (_, _, k) in ADDITIVE.items():
        ours = run.repeat(name, 40, _additive, name).mean()
        frames = [_additive_rows(name, seed) for seed in run.seeds(name, 40)]
        fits = mgcv.fit([(df, f"y ~ s(a, k = {k}) + s(b)", "gaussian") for df in frames])
        theirs = np.mean(
            [
                np.sqrt(np.mean((f["mean"] - df.truth) ** 2))
                for f, df in zip(fits, frames, strict=True)
            ]
        )
        rows.append(
            [name, f"{ours.error:.4f}", f"{ours.error / theirs:.2f}", percent(ours.covered)]
        )
    df, start = _series(500 if run.quick else 5000, run.seed), time.perf_counter()
    formula = f"deaths ~ s(day, df={len(df) // 50}) + s(heat)"
    efm(formula, df, Poisson(), linear="smog").fit(progress=False).summary()
    seconds = time.perf_counter() - start
    (theirs,) = mgcv.fit(
        [(df, f"deaths ~ s(day, k = {len(df) // 25}) + s(heat) + smog", "poisson")]
    )
    return markdown(["Curves", "Root mean squared error", "over mgcv's", "Coverage"], rows) + (
        f"\n\nA smooth of {len(df) // 50} df on {len(df):,} rows, with its summary, takes "
        f"{seconds:.1f} s. `gam` with twice that basis takes {theirs.seconds[0]:.1f} s."
    )


def _confounded(seed: Any) -> bool:
    df = _series(1500, seed)
    return (
        efm("deaths ~ s(day)", df, Poisson(), linear="smog").fit(progress=False).wald("smog").pvalue
        < 0.05
    )


def _needless(seed: Any) -> bool:
    df = _additive_rows("One wave", seed).iloc[:300]
    df = df.assign(idle=np.random.default_rng(seed).normal(size=2000)[-300:])
    return efm("y ~ s(a) + s(b) + s(idle)", df).fit(progress=False).qlr_test("idle").pvalue < 0.05


def run_cycles(run: Run) -> str:
    rows = [
        ["A column that only follows a yearly cycle, beside `s(day)`", 300, _confounded],
        ["A needless smooth term", 300, _needless],
    ]
    found = [[name, percent(run.repeat(name, reps, task)[0].mean())] for name, reps, task in rows]
    return markdown(["No effect", "Called significant at 5%"], found)


MODIFIERS = {
    "None": "0 * a",
    "None, with a bent main effect": "0 * a",
    "0.3 (b − c)": "0.3 * (b - c)",
    "0.4 (b − c)²": "0.4 * (b - c) ** 2",
}


def _modified(name: str, seed: Any) -> bool:
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(600, 4)), columns=["a", "b", "c", "noise"])
    df["arm"] = rng.integers(0, 2, 600)
    main = df.a + 0.5 * df.b + ("bent" in name) * np.cos(df.a + df.c)
    df["y"] = main + df.arm * (0.5 + df.eval(MODIFIERS[name])) + df.noise
    results = efm("y ~ a + b + c", df, by="arm", linear="a + b + c").fit(progress=False)
    return results.curve_test().pvalue < 0.05


def run_modifier(run: Run) -> str:
    reps = {name: 400 if name.startswith("None") else 100 for name in MODIFIERS}
    rows = [[n, r, percent(run.repeat(n, r, _modified, n)[0].mean())] for n, r in reps.items()]
    return markdown(["Modifier", "Draws", "`curve_test` rejects at 5%"], rows)
