"""Several indices, curves by level, shapes and signs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from benchmarks import ppr
from benchmarks.designs import predictors, respond
from benchmarks.harness import Run, error, formula, frame, markdown, percent
from sim_efm import Binomial, Gaussian, Poisson, efm

_BETAS = {"index": np.array([2, -1, 1]) / 6**0.5, "second": np.array([1, 1, 0]) / 2**0.5}
_SIDES = {"index": "x1 + x2 + x3", "second": "x4 + x5 + x6"}
_FAMILIES = {
    "Gaussian": (Gaussian(), 500),
    "Binary": (Binomial(), 1500),
    "Counts": (Poisson(), 500),
}
#: Two curves, of two indices that correlate at 0.3.
_PAIRS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any], str]] = {
    "t² + sin": (np.square, lambda t: np.sin(1.5 * t), "normal"),
    "tanh + t²/2, correlated": (lambda t: 2 * np.tanh(t), lambda t: t * t / 2, "correlated"),
    "exp + cos": (lambda t: np.exp(t / 1.5), lambda t: np.cos(1.5 * t), "normal"),
    "t + abs t, skewed": (lambda t: t, np.abs, "skewed"),
    "sin + bump": (lambda t: np.sin(2 * t), lambda t: 2 * np.exp(-t * t), "normal"),
}


def three_parts(rng: Any, family: Any, n: int) -> tuple[Any, dict[str, Any]]:
    """Data for two indices and a smooth term, and each part's true values."""
    x = predictors(rng, "correlated", n, 7)
    parts = {
        "index": 1.5 * np.tanh(x[:, :3] @ _BETAS["index"] * 1.2),
        "second": 1.2 * np.sin(x[:, 3:6] @ _BETAS["second"]),
        "smooth": 0.6 * np.cos(1.5 * x[:, 6]),
    }
    return frame(x, respond(rng, family, sum(parts.values()))[0]), parts


def fit_three_parts(data: Any, family: Any) -> Any:
    indices = {"second": _SIDES["second"], "smooth": "x7"}
    return efm("y ~ " + _SIDES["index"], data, family, indices=indices).fit(progress=False)


def _against_oracle(name: str, seed: Any) -> dict[str, float]:
    family, n = _FAMILIES[name]
    data, parts = three_parts(np.random.default_rng(seed), family, n)
    results, truth = fit_three_parts(data, family), np.concatenate(list(_BETAS.values()))
    limits = results.conf_int().to_numpy()[:6]
    row = {
        "covered": np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1])),
        "failed": not results.converged,
    }
    for part, beta in _BETAS.items():
        oracle = efm("y ~ " + _SIDES[part], data, family, offset=sum(parts.values()) - parts[part])
        row[part] = error(results.indices[part].params, beta)
        row[f"{part} oracle"] = error(oracle.fit(progress=False).params, beta)
    return row


def _pursuit(name: str, seed: Any) -> tuple[Any, Any]:
    (first, second, kind), rng = _PAIRS[name], np.random.default_rng(seed)
    x, basis = predictors(rng, kind, 400, 10), linalg.orth(rng.standard_normal((10, 2)))
    t = x @ basis @ [[1, 0.3], [0, 0.95]]
    t = (t - t.mean(axis=0)) / t.std(axis=0)
    data = frame(x, first(t[:, 0]) + second(t[:, 1]) + 0.3 * rng.standard_normal(400))
    return data[["y", *data.columns[:-1]]], basis


def _span_error(found: Any, basis: Any) -> float:
    """The Frobenius distance between the two projections."""
    own = linalg.orth(np.reshape(found, (2, -1)).T)
    return float(np.linalg.norm(own @ own.T - basis @ basis.T))


def _span(name: str, seed: Any) -> dict[str, float]:
    data, basis = _pursuit(name, seed)
    results = efm(formula(10), data, indices={"second": formula(10)[4:]}).fit(progress=False)
    return {"error": _span_error(results.params.to_numpy(), basis)}


def run_indices(run: Run) -> str:
    rows = []
    for name, (_, n) in _FAMILIES.items():
        mean = run.repeat(f"three parts {name}", 200, _against_oracle, name).mean()
        ratios = (f"{mean[part] / mean[f'{part} oracle']:.2f}" for part in _BETAS)
        rows.append([name, n, percent(mean.covered), *ratios, percent(mean.failed)])
    header = [
        "Response",
        "n",
        "Coverage",
        "Error of β₁ over the oracle's",
        "Of β₂",
        "Not converged",
    ]
    spans, ratios = [], []
    for name in _PAIRS:
        ours, peer = run.repeat(name, 60, _span, name).error.mean(), np.nan
        if ppr.available():
            frames, bases = zip(
                *(_pursuit(name, seed) for seed in run.seeds(name, 60)), strict=True
            )
            peer = np.mean(list(map(_span_error, ppr.fit(frames, terms=2)[1], bases)))
        spans.append([name, f"{ours:.3f}", f"{peer:.3f}"])
        ratios.append(ours / peer)
    return (
        f"{markdown(header, rows)}\n\n{markdown(['Curves', 'Error in the span', 'ppr'], spans)}\n\n"
        f"The geometric mean of our error over ppr's is {np.exp(np.log(ratios).mean()):.2f}."
    )


def _form(name: str, seed: Any) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    x, arm = (
        predictors(rng, "skewed" if "skewed" in name else "correlated", 400, 6),
        rng.integers(2, size=400),
    )
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    t, other = x @ [0.8, 0, 0.5, 0, -0.3, 0], (x[:, 1] - x[:, 3]) / (x[:, 1] - x[:, 3]).std()
    eta, noise = (
        1.5 * np.tanh(t) + 0.3 * other**2 * ("missed" in name),
        0.4 * rng.standard_normal(400),
    )
    family, y = Gaussian(), eta + noise * (np.exp(t / 2) if "uneven" in name else 1)
    shift = 0.5 * arm + 0.25 * arm * t * ("missed" in name)
    shifted = y + shift
    if "counts" in name:
        family = Poisson()
        y, shifted = (
            rng.poisson(np.exp(0.5 + eta / 2 + s) * rng.gamma(2, 0.5, 400)) for s in (0, shift)
        )
    single = efm(formula(6), frame(x, y), family).fit(progress=False)
    by_arm = efm(formula(6), frame(x, shifted).assign(arm=arm), family, by="arm").fit(
        progress=False
    )
    return {"index": single.index_test().pvalue < 0.05, "curve": by_arm.curve_test().pvalue < 0.05}


def run_forms(run: Run) -> str:
    names = [
        "True, even noise",
        "True, uneven noise",
        "True, skewed columns",
        "True, overdispersed counts",
        "A missed 0.3 t², and slopes 0.25 apart",
    ]
    rows = [
        [
            name,
            *map(percent, run.repeat(name, 100 if "missed" in name else 400, _form, name).mean()),
        ]
        for name in names
    ]
    return markdown(["Model", "`index_test` rejects", "`curve_test` rejects"], rows)


def _shaped(n: int, curve: str, seed: Any) -> dict[str, float]:
    rng, beta = np.random.default_rng(seed), np.array([2, 1, 1, 0, 0]) / 6**0.5
    x = predictors(rng, "correlated", n + 500, 5)
    mean = {"tanh": 2 * np.tanh(x @ beta), "hinge": np.logaddexp(0, 4 * x @ beta) / 4}[curve]
    data = frame(x, mean + 0.5 * rng.standard_normal(len(x)))
    model, row = efm(formula(5), data[:n]), {}
    for name, options in (
        ("free", {}),
        ("shape", {"shape": "monotone"}),
        ("signs", {"shape": "monotone", "signs": "positive"}),
    ):
        results = model.fit(progress=False, **options)
        limits = results.conf_int().to_numpy()
        hits = (limits[:, 0] <= beta) & (beta <= limits[:, 1])
        row[f"{name} error"], row[f"{name} covered"] = error(results.params, beta), hits.mean()
        row[f"{name} risk"] = np.mean((results.predict(data[n:]) - mean[n:]) ** 2)
    return {**row, "zeros": hits[3:].mean(), "size": (results.pvalues[3:] < 0.05).mean()}


def run_shapes(run: Run) -> str:
    rows = []
    for n, curve in ((100, "tanh"), (100, "hinge"), (300, "tanh"), (300, "hinge")):
        mean = run.repeat(f"shape {n} {curve}", 200, _shaped, n, curve).mean()
        ratios = (f"{mean[f'shape {key}'] / mean[f'free {key}']:.3f}" for key in ("error", "risk"))
        rows.append(
            [
                curve,
                n,
                *ratios,
                *map(percent, mean[["shape covered", "signs covered", "zeros", "size"]]),
            ]
        )
    header = [
        "Curve",
        "n",
        "Error in β, over the free fit's",
        "In prediction",
        "Coverage",
        "With `signs`",
        "Of its true zeros",
        "Their tests reject",
    ]
    return markdown(header, rows)
