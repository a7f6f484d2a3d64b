"""Coverage of points, contrasts and the simultaneous band, where the curve bends sharply."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.harness import Run, formula, frame, markdown, percent, with_error
from sim_efm import efm
from sim_efm.report.curves import curve_band

ROWS, BETA = 600, np.array([2.0, -1.0, 2.0]) / 3
CURVES = {
    "0.4 t + tanh 2t": lambda t: 0.4 * t + np.tanh(2 * t),
    "tanh 3t": lambda t: np.tanh(3 * t),
    "straight": lambda t: 0.8 * t,
}
#: The curve, the columns, the noise's SD, and whether the rows are a weighted sample.
DESIGNS = [
    ("0.4 t + tanh 2t", "normal", 0.5, False),
    ("0.4 t + tanh 2t", "skewed", 0.5, False),
    ("0.4 t + tanh 2t", "skewed", 0.5, True),
    ("tanh 3t", "skewed", 0.3, False),
    ("straight", "skewed", 0.5, False),
]
ALONG = np.linspace(-1.2, 1.2, 9)


def sample(curve: str, columns: str, noise: float, weighted: bool, seed: Any) -> tuple[Any, Any]:
    """The default fit to one draw, and the draw's columns."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 3)) if columns == "normal" else rng.exponential(size=(ROWS, 3)) - 1
    data = frame(x, CURVES[curve](x @ BETA) + noise * rng.normal(size=ROWS))
    weights = rng.uniform(0.4, 2.5, ROWS) if weighted else None
    return efm(formula(3), data, sampling_weights=weights).fit(progress=False), x


def draw(curve: str, columns: str, noise: float, weighted: bool, seed: Any) -> dict[Any, float]:
    results, x = sample(curve, columns, noise, weighted, seed)
    g, fitted = CURVES[curve], results._fitted
    low, high = results.get_prediction(frame(np.outer(ALONG, BETA), 0.0)).conf_int().T
    found: dict[Any, float] = dict(enumerate((low <= g(ALONG)) & (g(ALONG) <= high)))
    rest, weights = x[:, 1:] @ BETA[1:], fitted.rows.sampling_weights
    true = np.average(g(rest + 0.5 * BETA[0]) - g(rest - 0.5 * BETA[0]), weights=weights)
    limits = results.get_contrast({"x1": 0.5}, {"x1": -0.5}).conf_int()
    # The band is for the mean along the fitted index, through the columns' means.
    t = fitted.position(x)
    t, b = np.linspace(*np.quantile(t, [0.01, 0.99]), 60), fitted.fit.coefficients
    mean = g(x.mean(axis=0) @ BETA + t * (b @ np.cov(x.T, bias=True) @ BETA) / (x @ b).var())
    band = curve_band(fitted, 0, t, 0, 0.0, "link", "simultaneous", 0.05)
    found["contrast"] = limits[0] <= true <= limits[1]
    found["band"] = ((band[:, 0] <= mean) & (mean <= band[:, 1])).all()
    return found | {"width": float(np.mean(high - low))}


def run(run: Run) -> str:
    rows, bands = [], []
    for design in DESIGNS:
        found = run.repeat(f"bands {design}", 400, draw, *design)
        points = found[list(range(len(ALONG)))].mean()
        shares = (
            found[points.idxmin()],
            found[points.index].mean(axis=1),
            found.contrast,
            found.band,
        )
        bands.append(found.band.mean())
        name = f"{design[0]}, {design[1]} columns" + (", survey weights" if design[3] else "")
        rows.append([name, *map(with_error, shares)])
    header = ["Curve", "Worst point", "All points", "Contrast", "Simultaneous band"]
    run.claim(
        f"At a sharp bend, the 95% simultaneous band holds the curve in at least "
        f"{percent(min(bands))} of the draws."
    )
    return markdown(header, rows)
