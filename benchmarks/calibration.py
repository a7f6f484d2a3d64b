"""Coverage of intervals, and the size of tests of the paper's H0: β₄ = … = β_d = 0."""

from typing import Any

import numpy as np

from benchmarks.harness import Run, covered, fit_example, markdown, percent

SETTINGS: dict[str, dict[str, Any]] = {
    "1 A, τ = 0.75": {"example": 1, "design": "A", "tau": 0.75},
    "1 A, τ = 1.5": {"example": 1, "design": "A", "tau": 1.5},
    "1 B, τ = 0.75": {"example": 1, "design": "B", "tau": 0.75},
    "1 B, τ = 1.5": {"example": 1, "design": "B", "tau": 1.5},
    "3, homoscedastic": {"example": 3},
    "4, a = π/2": {"example": 4, "a": np.pi / 2},
    "4, a = 3π/4": {"example": 4, "a": 3 * np.pi / 4},
    "2 C": {"example": 2, "design": "C"},
    "2 D": {"example": 2, "design": "D"},
    "3, heteroscedastic": {"example": 3, "design": "heteroscedastic"},
    "2 C, n = 10,000": {"example": 2, "design": "C", "n": 10_000},
}
NULL = [f"x{j}" for j in range(4, 11)]


def _draw(example: dict[str, Any], cov_type: str, seed: Any) -> dict[str, Any]:
    results, beta = fit_example(example, seed, cov_type=cov_type)
    wald = results.wald(NULL)
    return {
        "covered": covered(results, beta),
        "wald": wald.pvalue < 0.05,
        "qlr": results.qlr_test(NULL).pvalue < 0.05,
        "robust": results.cov_type != "nonrobust",
    }


def run(run: Run) -> str:
    cases = [(name, "auto") for name in SETTINGS] + [("3, heteroscedastic", "HC3")]
    rows = []
    for name, cov_type in cases:
        draws = run.repeat(name, 1000, _draw, SETTINGS[name], cov_type)
        each = np.array(draws.covered.tolist()).mean(axis=0)
        label = name if cov_type == "auto" else f"{name}, {cov_type}"
        rows.append(
            [
                label,
                percent(each),
                percent(each.min()),
                percent(draws.wald),
                percent(draws.qlr),
                percent(draws.robust),
            ]
        )
    header = [
        "Example",
        "Coverage",
        "Worst coefficient",
        "Wald rejects",
        "QLR rejects",
        "Robust covariance",
    ]
    return markdown(header, rows)


def _bootstrapped(example: dict[str, Any], reps: int, seed: Any) -> dict[str, Any]:
    results = fit_example(example, seed)[0]
    own = int(seed.generate_state(1)[0])
    test = results.qlr_test(NULL, "bootstrap", reps=reps, seed=own, progress=False)
    return {"rejects": test.pvalue <= 0.05, "failed": test.details["failed"] / reps}


def run_bootstrap(run: Run) -> str:
    rows, reps = [], 19 if run.quick else 59
    for name, count in (("2 C", 500), ("3, heteroscedastic", 300)):
        draws = run.repeat(name, count, _bootstrapped, SETTINGS[name], reps)
        rate = f"{percent(draws.rejects)} ± {100 * draws.rejects.sem():.1f}"
        rows.append([name, len(draws), reps, rate, percent(draws.failed)])
    return markdown(
        ["Example", "Draws", "Replicates each", "Bootstrap QLR rejects", "Replicates failed"], rows
    )
