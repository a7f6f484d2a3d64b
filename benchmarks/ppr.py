"""R's stats::ppr, with its defaults, on the same draws."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


@cache
def available() -> bool:
    if shutil.which("Rscript") is None:
        print("R is not installed (Debian: r-base-core), so ppr is skipped.")
    return shutil.which("Rscript") is not None


def fit(frames: Iterable[pd.DataFrame], repeats: int = 1, terms: int = 1) -> tuple[Any, Any]:
    """Seconds and direction for each frame, whose first column is the response."""
    with tempfile.TemporaryDirectory() as folder:
        path, shapes = Path(folder) / "draws", []
        with path.open("wb") as file:
            for data in frames:
                file.write(data.to_numpy(dtype=float).tobytes(order="F"))
                shapes.append(data.shape)
        sizes = map(str, (len(shapes), shapes[0][0], shapes[0][1] - 1, repeats, terms))
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), *sizes]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    values = np.loadtxt(output.splitlines(), ndmin=2)
    return values[:, 0], values[:, 1:]
