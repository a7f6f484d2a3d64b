"""Tables 1 to 4 of the paper. paper_tables.csv holds its published errors."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import ppr
from benchmarks.harness import Run, error, fit_example, markdown
from sim_efm import datasets

REPS = 60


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


def _ppr_error(run: Run, label: str, example: dict[str, Any]) -> float:
    draws = [datasets.make_example(**example, seed=seed) for seed in run.seeds(label, REPS)]
    return float(np.mean([error(b, np.array(draws[0].attrs["beta"])) for b in ppr.fit(draws)[1]]))


def run(run: Run) -> str:
    rows, ratios, failures = [], [], 0
    for cell in pd.read_csv(Path(__file__).with_name("paper_tables.csv")).itertuples():
        label, example = f"Example {cell.example} {cell.design} d={cell.d}", example_of(cell)
        ours = run.repeat(label, REPS, _default, example)
        failures += int((~ours.converged).sum())
        peer = np.nan
        if cell.d < cell.n:
            peer = _ppr_error(run, label, example) if ppr.available() else np.nan
            ratios.append(np.array([ours.error.mean(), peer]) / cell.efm)
        others = ["" if np.isnan(v) else f"{v:.4f}" for v in (cell.efm, cell.rmave, cell.edr, peer)]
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
        "ppr",
    ]
    means = np.exp(np.log(ratios).mean(axis=0))
    run.claim(
        f"On the paper's {len(ratios)} settings with d < n, the error in β is {means[0]:.2f} times "
        f"the paper's, as a geometric mean. That of R's `ppr` is {means[1]:.2f} times the paper's."
    )
    return f"{markdown(header, rows)}\n\nFits that did not converge: {failures}."
