"""A fit to Parquet files on a local Dask cluster of two workers, with 2 GB each."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Run, formula, frame, markdown, peak_gigabytes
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


def _measure(folder: str) -> dict[str, float]:
    """This runs in a process of its own, whose peak is then the client's and the scheduler's."""
    import dask.dataframe as dd
    from distributed import Client

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, memory_limit="2GB", **options) as client:
        workers, start = set(client.run(peak_gigabytes)), time.perf_counter()
        model = efm(formula(_COLUMNS), dd.read_parquet(folder), Binomial())
        results = model.fit(progress=False)
        results.summary()
        seconds, peaks = time.perf_counter() - start, client.run(peak_gigabytes)
    assert results.converged
    assert set(peaks) == workers, "A worker ran out of memory."
    stages = (model._source.reading, results._fitted.partitions.partitions)
    return {
        "rows": results.nobs,
        "seconds": seconds,
        "passes": sum(stage.passes for stage in stages),
        "received": sum(stage.received for stage in stages),
        "client": peak_gigabytes(),
        "worker": max(peaks.values()),
        "z": ((results.params - _BETA) / results.bse).abs().max(),
    }


def run_race(run: Run) -> str:
    """The same files through Dask's threads and through pandas, with the reading counted."""
    import dask.dataframe as dd

    def fit(read: Any) -> Any:
        return efm(formula(_COLUMNS), read(folder), Binomial()).fit(progress=False)

    with tempfile.TemporaryDirectory() as folder:
        for k, seed in enumerate(np.random.SeedSequence(run.seed).spawn(8)):
            _write(Path(folder) / f"{k}.parquet", 2000 if run.quick else _FILE_ROWS, seed)
        results = fit(dd.read_parquet)
        ours, theirs = in_turns([lambda: fit(dd.read_parquet), lambda: fit(pd.read_parquet)], 3)
    passes = results.model._source.reading.passes + results._fitted.partitions.partitions.passes
    row = [f"{results.nobs:,}", passes, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}"]
    return markdown(["Rows", "Passes", "Dask", "pandas", "Ratio"], [row])


def run(run: Run) -> str:
    files, rows = (4, 5000) if run.quick else (200, _FILE_ROWS)
    with tempfile.TemporaryDirectory() as folder:
        for k, seed in enumerate(np.random.SeedSequence(run.seed).spawn(files)):
            _write(Path(folder) / f"{k}.parquet", rows, seed)
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        command = [sys.executable, "-m", "benchmarks.cluster", folder]
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    times = 1e9 / found["rows"]
    table = [
        ["Rows", f"{found['rows']:,}, by {_COLUMNS} columns: {size / 1e9:.1f} GB in {files} files"],
        ["Time, from the formula to `summary()`", f"{found['seconds']:.0f} s"],
        ["Passes over the data", found["passes"]],
        ["Sent to the client", f"{found['received'] / 1e6:.1f} MB"],
        ["Peak memory", f"client {found['client']:.2f} GB, worker {found['worker']:.2f} GB"],
        ["Largest error in β̂", f"{found['z']:.1f} standard errors"],
    ]
    return (
        f"{markdown(['', 'Measured'], table)}\n\nA billion rows, at as many passes, would read "
        f"{found['passes'] * size * times / 1e12:.1f} TB and take "
        f"{2 * found['seconds'] * times / 3600:.1f} core-hours. What the client receives grows "
        "only with the curve's nodes."
    )


if __name__ == "__main__":
    from benchmarks import cluster  # Under its own name, so that the workers can import it.

    print(json.dumps(cluster._measure(sys.argv[1])))
