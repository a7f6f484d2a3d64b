"""A fit to Parquet files through Dask, beside the same fit in memory."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Run, formula, frame, markdown
from benchmarks.speed import in_turns
from sim_efm import Binomial, efm

_COLUMNS, _FILE_ROWS = 20, 250_000
_BETA = np.append([2, 1], np.zeros(_COLUMNS - 2)) / 5**0.5


def _write(path: Path, rows: int, seed: Any) -> None:
    """The paper's Example 2, Design C."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (rows, _COLUMNS))
    g = np.e / (1 + np.exp(3 - 5 * x @ _BETA)) - 1.5
    y = (rng.random(rows) < 1 / (1 + np.exp(-g))).astype(np.int8)
    frame(x, y).to_parquet(path, use_dictionary=False, compression=None)


def run_race(run: Run) -> str:
    """The same files through Dask's threads and through pandas, with the reading counted."""
    import dask.dataframe as dd

    def fit(read: Any) -> Any:
        return efm(formula(_COLUMNS), read(folder), Binomial()).fit(progress=False)

    with tempfile.TemporaryDirectory() as folder:
        for k, seed in enumerate(np.random.SeedSequence(run.seed).spawn(8)):
            _write(Path(folder) / f"{k}.parquet", 2000 if run.quick else _FILE_ROWS, seed)
        results = fit(dd.read_parquet)
        ours, theirs = in_turns([lambda: fit(dd.read_parquet), lambda: fit(pd.read_parquet)], 1)
    passes = results.model._source.reading.passes + results._fitted.partitions.partitions.passes
    row = [f"{results.nobs:,}", passes, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}"]
    return markdown(["Rows", "Passes", "Dask", "pandas", "Ratio"], [row])
