"""Size and coverage on weak, skewed, overdispersed and clustered data.

Columns have correlation 0.6^|i−j|, so each tested column is correlated with an active one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import textbook
from benchmarks.designs import predictors
from benchmarks.harness import Run, covered, error, formula, frame, markdown, with_error
from sim_efm import Binomial, Gaussian, Poisson, efm

NULL = ["x2", "x4", "x6"]
_SPARSE = np.array([1, 0, 0.5, 0, -0.5, 0])


@dataclass(frozen=True)
class Draw:
    x: Any
    y: Any
    beta: Any = None
    family: Any = field(default_factory=Gaussian)
    groups: Any = None
    exposure: Any = None
    null: tuple[str, ...] = tuple(NULL)

    def fit(self, **options: Any) -> Any:
        if self.groups is not None:
            options.update(cov_kwds={"groups": self.groups})
        data = frame(self.x, self.y)
        model = efm(formula(self.x.shape[1]), data, self.family, exposure=self.exposure)
        return model.fit(progress=False, **options)


def _columns(rng: Any, n: int) -> Any:
    return predictors(rng, "correlated", n, 6)


def noise(rng: Any) -> Draw:
    return Draw(rng.standard_normal((300, 6)), rng.standard_normal(300))


def weak(rng: Any) -> Draw:
    x, beta = _columns(rng, 300), np.array([0.4, 0, -0.3, 0, 0, 0])
    return Draw(x, rng.binomial(1, expit(x @ beta)), beta, Binomial())


def skewed(rng: Any) -> Draw:
    x = np.exp(0.6 * _columns(rng, 400))
    mean = np.logaddexp(0, x @ _SPARSE - 1) ** 1.5 + 0.3
    return Draw(x, mean * rng.gamma(2, 0.5, 400), _SPARSE)


def overdispersed(rng: Any) -> Draw:
    x = _columns(rng, 400)
    mean = np.exp(1 + 1.2 * np.tanh(x @ _SPARSE))
    return Draw(x, rng.poisson(mean * rng.gamma(1.5, 1 / 1.5, 400)), _SPARSE, Poisson())


def zero_inflated(rng: Any) -> Draw:
    x = _columns(rng, 250)
    y = rng.poisson(np.exp(0.8 + 0.5 * x @ _SPARSE)) * (rng.random(250) < 0.7)
    return Draw(x, y, _SPARSE, Poisson())


def heavy_tails(rng: Any) -> Draw:
    x = _columns(rng, 300) / np.sqrt(rng.chisquare(5, (300, 1)) / 5)
    return Draw(x, 2 * np.tanh(x @ _SPARSE) + 0.5 * rng.standard_t(3, 300), _SPARSE)


def spread_by_column(rng: Any) -> Draw:
    x = _columns(rng, 300)
    t = x @ _SPARSE
    return Draw(x, t + t * t / 3 + np.exp(x[:, 1] / 2) * rng.standard_normal(300) / 2, _SPARSE)


def small(rng: Any) -> Draw:
    x = _columns(rng, 60)
    return Draw(x, np.exp(x @ _SPARSE / 2) + 0.3 * rng.standard_normal(60), _SPARSE)


def rare_events(rng: Any) -> Draw:
    x = np.exp(0.5 * _columns(rng, 1500))
    chance = 0.01 + 0.4 * expit(3 * (x @ _SPARSE - 2))
    return Draw(x, rng.binomial(1, chance), _SPARSE, Binomial())


def few_clusters(rng: Any) -> Draw:
    groups = np.repeat(np.arange(12), rng.integers(10, 60, 12))
    x = (_columns(rng, 12)[groups] + _columns(rng, len(groups))) / 2**0.5
    y = 2 * np.tanh(x @ _SPARSE) + 0.3 * rng.standard_normal(12)[groups]
    return Draw(x, y + 0.4 * rng.standard_normal(len(y)), _SPARSE, groups=groups)


def clustered(rng: Any) -> Draw:
    data = textbook.table("AER", "Fatalities").assign(income=lambda d: np.log(d.income))
    x = data[["income", "beertax", "unemp", "drinkage", "spirits", "youngdrivers"]].to_numpy()
    state, beta = pd.factorize(data.state)[0], np.array([-0.9, 0, -0.02, 0, 0, 0])
    rate = -8.5 + (x - [x[:, 0].mean(), 0, 7, 0, 0, 0]) @ beta + rng.normal(0, 0.22, 48)[state]
    people = data["pop"].to_numpy()
    return Draw(x, rng.poisson(people * np.exp(rate)), beta, Poisson(), state, people, ("x2",))


CASES: dict[str, Callable[[Any], Draw]] = {
    "Noise": noise,
    "Weak": weak,
    "Skewed": skewed,
    "Overdispersed counts": overdispersed,
    "Clustered": clustered,
    "Zero-inflated counts": zero_inflated,
    "Heavy tails": heavy_tails,
    "Spread follows a null column": spread_by_column,
    "60 rows": small,
    "Rare events": rare_events,
    "12 uneven clusters": few_clusters,
}


def _measure(name: str, options: dict[str, Any], seed: Any) -> dict[str, float]:
    draw = CASES[name](np.random.default_rng(seed))
    results, null = draw.fit(**options), list(draw.null)
    beta = None if draw.beta is None else draw.beta / np.linalg.norm(draw.beta)
    return {
        "bent": results.edf > 2.01,
        "robust": results.cov_type != "nonrobust",
        "wald": results.wald(null).pvalue < 0.05,
        "qlr": results.qlr_test(null).pvalue < 0.05,
        "score": results.score_test(null).pvalue < 0.05,
        "table": (results.pvalues[null] < 0.05).mean(),
        "found": np.nan if beta is None else (results.pvalues[beta != 0] < 0.05).mean(),
        "covered": np.nan if beta is None else covered(results, beta).mean(),
        "error": np.nan if beta is None else error(results.params, beta),
    }


def run(run: Run) -> str:
    rows, names = [], [name for name in CASES if name != "Clustered" or textbook.available()]
    for name in names:
        found = run.repeat(name, 150, _measure, name, {})
        shown = (found[key] for key in ("wald", "qlr", "covered"))
        rows.append([name, *("" if own.isna().all() else with_error(own) for own in shown)])
    return markdown(["Design", "Size: Wald", "Size: QLR", "Coverage of β"], rows)
