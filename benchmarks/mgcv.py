"""mgcv's additive models, if R has them."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

SKIPPED = "Skipped: this needs R with mgcv."


@cache
def available() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def model(x: pd.DataFrame, family: Any) -> tuple[str, str]:
    """The formula that gives each numeric column of ``x`` a smooth, and the family in R's words."""
    counts = {name: x[name].nunique() * (x[name].dtype.kind in "fiu") for name in x}
    terms = [f"s({c}, k = {min(n // 2, 10)})" if n >= 10 else c for c, n in counts.items()]
    names = {"Gamma": 'Gamma("log")', "Poisson": "quasipoisson"}
    kind = type(family).__name__
    return f"y ~ {' + '.join(terms)}", names.get(kind, kind.lower())


def fit(
    jobs: list[tuple[pd.DataFrame, str, str]], contrasts: Sequence[tuple[str, Any, Any]] = ()
) -> list[pd.DataFrame]:
    """For each frame, formula and family: the ``test`` rows' ``mean``, and the ``seconds``.

    ``contrasts`` has a column's name and two values for each. Their ``estimate`` and ``error``
    are then in each result's ``attrs["contrasts"]``.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, files = Path(name), [f"{k}.csv" for k in range(len(jobs))]
        for file, (data, _, _) in zip(files, jobs, strict=True):
            defaults = {name: 1 for name in ("train", "test", "trials") if name not in data}
            data.assign(**defaults).to_csv(folder / file, index=False)
            if contrasts:
                pd.DataFrame(contrasts).to_csv(folder / f"contrasts_{file}", index=False)
        listed = pd.DataFrame([job[1:] for job in jobs], columns=["formula", "family"])
        listed.assign(file=files).to_csv(folder / "jobs.csv", index=False)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", str(script), name], check=True, capture_output=True)
        found = [pd.read_csv(folder / f"out_{file}") for file in files]
        for file, frame in zip(files if contrasts else (), found, strict=False):
            frame.attrs["contrasts"] = pd.read_csv(folder / f"out_contrasts_{file}").to_numpy()
        return found
