"""Tables 1 to 4 of the paper. paper_tables.csv holds its published errors."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import ppr
from benchmarks.harness import Run, error, fit_example, markdown
from sim_efm import datasets

REPS = 250
#: Choosing M by cross-validation makes the published scheme some twenty times slower.
FIXED_POINT_REPS = 25


def example_of(cell: Any) -> dict[str, Any]:
    example = {"example": cell.example, "n": cell.n, "d": cell.d}
    if cell.example == 1:
        return {**example, "design": cell.design[0], "tau": float(cell.design.split("=")[1])}
    if cell.example == 4:
        return {**example, "a": np.pi * (0.75 if "3pi" in cell.design else 0.5)}
    return {**example, "design": cell.design}


def _default(example: dict[str, Any], seed: Any) -> dict[str, float]:
    results, beta = fit_example(example, seed)
    return {"error": error(results.params, beta), "converged": results.converged}


def _published(example: dict[str, Any], seed: Any) -> dict[str, float]:
    results, beta = fit_example(example, seed, method="fixed-point")
    history = results.fit_history
    return {"error": error(history["params"][history["phase"].count("fixed-point") - 1], beta)}


def _ppr_error(run: Run, label: str, example: dict[str, Any]) -> float:
    draws = [datasets.make_example(**example, seed=seed) for seed in run.seeds(label, REPS)]
    return float(np.mean([error(b, np.array(draws[0].attrs["beta"])) for b in ppr.fit(draws)[1]]))


def run(run: Run) -> str:
    rows, ratios, failures = [], [], 0
    for cell in pd.read_csv(Path(__file__).with_name("paper_tables.csv")).itertuples():
        label, example = f"Example {cell.example} {cell.design} d={cell.d}", example_of(cell)
        ours = run.repeat(label, REPS, _default, example)
        failures += int((~ours.converged).sum())
        scheme = peer = np.nan
        if cell.d < cell.n:
            if not run.quick or cell.d == 10:
                scheme = run.repeat(label, FIXED_POINT_REPS, _published, example).error.mean()
            peer = _ppr_error(run, label, example) if ppr.available() else np.nan
            ratios.append(np.array([ours.error.mean(), scheme, peer]) / cell.efm)
        others = [
            "" if np.isnan(v) else f"{v:.4f}"
            for v in (cell.efm, cell.rmave, cell.edr, scheme, peer)
        ]
        mean = f"{ours.error.mean():.4f} ± {ours.error.sem():.4f}"
        rows.append(
            [
                cell.example,
                cell.design,
                cell.n,
                cell.d,
                mean,
                f"{ours.error.mean() / cell.efm:.2f}",
                *others,
            ]
        )
    header = [
        "Example",
        "Design",
        "n",
        "d",
        "sim_efm",
        "over paper's EFM",
        "Paper: EFM",
        "Paper: rMAVE",
        "Paper: EDR",
        "Fixed point",
        "ppr",
    ]
    means = np.exp(np.log(ratios).mean(axis=0))
    names = ("sim_efm", "the fixed-point scheme at its own stopping point", "ppr")
    found = [f"{m:#.3g} for {name}" for m, name in zip(means, names, strict=True) if m > 0]
    return (
        f"{markdown(header, rows)}\n\nOver the {len(ratios)} cells with d < n, the geometric mean "
        f"of the error over the paper's EFM error is {', '.join(found)}. Fits that did not "
        f"converge: {failures}."
    )
