"""The linear part (the paper's Table 5), and variable selection."""

import time
from typing import Any

import numpy as np

from benchmarks.designs import respond
from benchmarks.harness import Run, covered, error, formula, frame, markdown, percent
from sim_efm import SIM, Binomial, Gaussian, datasets, efm


def _linear_draw(name: str, seed: Any) -> dict[str, Any]:
    if name == "Example 5":
        data, family, gamma = datasets.make_example(5, seed=seed), Gaussian(), 0.3
        beta = np.array(data.attrs["beta"])
    else:
        rng, beta, gamma = np.random.default_rng(seed), np.array([2.0, -1.0, 2.0]) / 3, 0.7
        family, n = (Binomial(), 1000) if "Binary" in name else (Gaussian(), 300)
        x = rng.standard_normal((n, 3))
        z = 0.5 * (x[:, 0] + x[:, 1]) + 0.7 * rng.standard_normal(n)
        data = frame(x, respond(rng, family, 2 * np.sin(x @ beta) + gamma * z)[0]).assign(z=z)
    results = efm(formula(3), data, family, linear="z").fit(progress=False)
    low, high = results.conf_int().loc["z"]
    return {
        "bias": results.params.to_numpy() - np.append(beta, gamma),
        "bse": results.bse.to_numpy(),
        "covered": np.append(covered(results, beta), low <= gamma <= high),
    }


def run_linear(run: Run) -> str:
    rows = []
    for name in ("Example 5", "Gaussian, z correlated with X", "Binary, z correlated with X"):
        draws = run.repeat(name, 1000, _linear_draw, name)
        bias, bse, hits = (np.array(draws[key].tolist()) for key in ("bias", "bse", "covered"))
        rows += [
            [
                name * (j == 0),
                label,
                f"{bias[:, j].mean():+.4f}",
                f"{bias[:, j].std():.4f}",
                f"{bse[:, j].mean():.4f}",
                percent(hits[:, j]),
            ]
            for j, label in enumerate(("β₁", "β₂", "β₃", "γ"))
        ]
    return markdown(
        ["Design", "", "Bias", "SD of estimates", "Mean standard error", "Coverage"], rows
    )


def _selection_draw(case: Any, penalty: str, seed: Any) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    if isinstance(case, dict):
        data = datasets.make_example(3, **case, seed=rng)
        y, x, beta = data.y.to_numpy(), data.to_numpy()[:, 1:], np.array(data.attrs["beta"])
    else:
        x, beta = rng.standard_normal((400, 1000)), np.zeros(1000)
        beta[:5] = np.array([1, -1, 1, 1, -1]) / 5**0.5
        y = respond(rng, Gaussian(), case(x @ beta))[0]
    order, start = rng.permutation(len(beta)), time.perf_counter()
    estimate = (
        SIM(y, x[:, order]).fit_regularized(penalty=penalty, progress=False).params.to_numpy()
    )
    active = beta[order] != 0
    return {
        "error": error(estimate, beta[order]),
        "found": (estimate[active] != 0).all(),
        "extra": np.count_nonzero(estimate[~active]),
        "seconds": time.perf_counter() - start,
    }


def run_selection(run: Run) -> str:
    cases: list[tuple[str, Any, int]] = [
        (f"Example 3, {design}, n = 100, d = {d}", {"design": design, "d": d}, 250)
        for design in ("homoscedastic", "heteroscedastic")
        for d in (100, 120)
    ]
    cases += [
        ("t + sin t, n = 400, d = 1,000", lambda t: t + np.sin(t), 50),
        ("t², n = 400, d = 1,000", np.square, 50),
    ]
    rows = []
    for name, case, reps in cases:
        for penalty in ("scad", "lasso"):
            draws = run.repeat(
                name, reps if penalty == "scad" else reps // 5, _selection_draw, case, penalty
            )
            figures = [
                f"{draws.error.mean():.3f}",
                percent(draws.found),
                f"{draws.extra.mean():.2f}",
                f"{draws.seconds.max():.1f}",
            ]
            rows.append([name * (penalty == "scad"), penalty, len(draws), *figures])
    header = [
        "Design",
        "Penalty",
        "Draws",
        "Mean error",
        "All active columns found",
        "Extra columns",
        "Slowest fit (s)",
    ]
    return markdown(header, rows)
