"""Figures 1 to 3 of the paper: the QLR test's power as β₄ = δ grows."""

from typing import Any

import numpy as np

from benchmarks.harness import Run, fit_example, pyplot

REPS = 40
PANELS: dict[str, dict[str, Any]] = {
    **{
        f"Example 1, Design {design}, τ = {tau}": {"example": 1, "design": design, "tau": tau}
        for design in "AB"
        for tau in (1.5, 0.75)
    },
    **{f"Example 2, Design {design}": {"example": 2, "design": design} for design in "CD"},
}


def _rejects(example: dict[str, Any], seed: Any) -> dict[str, bool]:
    results = fit_example(example, seed)[0]
    return {"rejects": results.qlr_test(list(results.params.index[3:])).pvalue < 0.05}


def run(run: Run) -> str:
    figure, axes = pyplot().subplots(3, 2, figsize=(8, 8), sharey=True, layout="constrained")
    for ax, (title, example) in zip(axes.flat, PANELS.items(), strict=True):
        binary = example["example"] == 2
        largest = (0.3 if example["design"] == "C" else 0.6) if binary else 0.06
        deltas = np.linspace(0, largest, 2 if run.quick else 4)
        for d in (10,) if run.quick else (10, 50):
            n = (700 if d == 10 else 3000) if binary else 400
            cases = [{**example, "d": d, "n": n, "delta": delta} for delta in deltas]
            rates = [
                run.repeat(f"{title} d={d}", REPS, _rejects, case).rejects.mean() for case in cases
            ]
            ax.plot(deltas, rates, "o-", ms=4, label=f"d = {d}, n = {n}")
        ax.axhline(0.05, color="0.5", lw=0.8, ls=":")
        ax.set(title=title, xlabel="δ", ylabel="rejection rate", ylim=(0, 1.03))
        ax.legend(frameon=False, fontsize="small")
    figure.savefig(run.figures / "power.png", dpi=100)
    return (
        f"![Power curves](figures/power.png)\n\nEach point is {REPS} draws, so its standard error "
        f"is at most {0.5 / REPS**0.5:.2f}."
    )
