"""Seeds, parallel replication and tables, shared by the benchmarks."""

import sys
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sim_efm import Binomial, Gaussian, SIMResults, datasets, efm
from sim_efm.common.runtime import replicate


@dataclass(frozen=True)
class Run:
    quick: bool
    jobs: int
    seed: int
    figures: Path
    share: float = 1.0
    claims: list[str] = field(default_factory=list)

    def claim(self, text: str) -> None:
        """A sentence for the top of the page, with this run's figures in it."""
        self.claims.append(text)

    def seeds(self, label: str, reps: int) -> list[Any]:
        """A stream for each label, so that one benchmark's draws do not depend on another's."""
        stream = np.random.SeedSequence([self.seed, zlib.crc32(label.encode())])
        return stream.spawn(2 if self.quick else max(round(self.share * reps), 1))

    def repeat(self, label: str, reps: int, task: Callable[..., Any], *args: Any) -> pd.DataFrame:
        """A row for each draw, from ``task(*args, seed)``."""
        quiet = partial(_quietly, partial(task, *args))
        jobs = 1 if self.quick else self.jobs
        return pd.DataFrame(
            replicate(quiet, self.seeds(label, reps), jobs, sys.stderr.isatty(), label)
        )


def _quietly(task: Callable[..., Any], seed: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return task(seed)


def fit_example(example: dict[str, Any], seed: Any, **options: Any) -> tuple[SIMResults, Any]:
    """The default fit to one draw of a paper's example, and the true β."""
    data = datasets.make_example(**example, seed=seed)
    family = Binomial() if example["example"] == 2 else Gaussian()
    model = efm(data.attrs["formula"], data, family)
    return model.fit(progress=False, **options), np.array(data.attrs["beta"])


def error(estimate: Any, beta: Any) -> float:
    """The paper's Σ|β̂ − β|, at unit norm. β and −β are the same model, so signs are aligned."""
    estimate = np.asarray(estimate) / np.linalg.norm(estimate)
    return float(np.abs(np.copysign(1, estimate @ beta) * estimate - beta).sum())


def covered(results: SIMResults, beta: Any) -> Any:
    """Whether each index coefficient's 95% interval holds the truth, signs aligned."""
    truth = beta * np.copysign(1, results.index_params.to_numpy() @ beta)
    limits = results.conf_int().to_numpy()[: len(beta)]
    return (limits[:, 0] <= truth) & (truth <= limits[:, 1])


def formula(d: int) -> str:
    return "y ~ " + " + ".join(f"x{j + 1}" for j in range(d))


def frame(x: Any, y: Any) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])]).assign(y=y)


def percent(values: Any) -> str:
    return f"{100 * np.mean(values):.1f}%"


def with_error(values: Any) -> str:
    """A share of independent draws, with its Monte Carlo error in percentage points."""
    return f"{percent(values)} ± {100 * pd.Series(values, dtype=float).sem():.1f}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def pyplot() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    return plt
