"""R's np::npindex, with its defaults, on the same draws: its time and its error in β."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Run, error, markdown
from sim_efm import Binomial, Gaussian, datasets, efm

#: The paper's example, its rows, the family, and np's estimator for such a response.
DESIGNS = [(1, 400, Gaussian(), "ichimura"), (2, 700, Binomial(), "kleinspady")]
#: With the paper's ten columns, np takes several minutes for each draw.
_COLUMNS = 4


def available() -> bool:
    command = ["Rscript", "-e", "library(np)"]
    found = shutil.which("Rscript") is not None
    return found and subprocess.run(command, capture_output=True, check=False).returncode == 0


def _peer(data: Any, method: str) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "draw.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), method]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, *direction = np.loadtxt(output.splitlines()[-1:])
    return seconds, direction


def _draw(design: tuple[Any, ...], columns: int, seed: Any) -> dict[str, float]:
    example, rows, family, method = design
    data = datasets.make_example(example, n=rows, d=columns, seed=seed)
    beta, start = np.array(data.attrs["beta"]), time.process_time()
    results = efm(data.attrs["formula"], data, family).fit(progress=False)
    results.summary()
    ours = time.process_time() - start
    peer, direction = _peer(data, method)
    errors = {"our error": error(results.params, beta), "np's error": error(direction, beta)}
    return {"ours": ours, "np": peer} | errors


def run(run: Run) -> str:
    if not available():
        return "Skipped: this needs R's np package (conda-forge: r-np)."
    table = []
    for design in DESIGNS:
        design, columns = ((design[0], 100, *design[2:]), 3) if run.quick else (design, _COLUMNS)
        mean = run.repeat(f"np {design[0]}", 2, _draw, design, columns).mean()
        cells = [f"{value:.3g}" for value in mean]
        table.append([f"Example {design[0]}", design[1], columns, *cells])
    header = ["Data", "n", "d", "sim_efm (s)", "npindex (s)", "sim_efm's error", "npindex's error"]
    return markdown(header, table)
