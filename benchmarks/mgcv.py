"""mgcv's additive models, if R has them."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd

SKIPPED = "Skipped: this needs R with mgcv."


@cache
def available() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def fit(jobs: list[tuple[pd.DataFrame, str, str]]) -> list[pd.DataFrame]:
    """For each frame, formula and family: the ``test`` rows' ``mean``, and the ``seconds``."""
    with tempfile.TemporaryDirectory() as name:
        folder, files = Path(name), [f"{k}.csv" for k in range(len(jobs))]
        for file, (data, _, _) in zip(files, jobs, strict=True):
            defaults = {name: 1 for name in ("train", "test", "trials") if name not in data}
            data.assign(**defaults).to_csv(folder / file, index=False)
        listed = pd.DataFrame([job[1:] for job in jobs], columns=["formula", "family"])
        listed.assign(file=files).to_csv(folder / "jobs.csv", index=False)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", str(script), name], check=True, capture_output=True)
        return [pd.read_csv(folder / f"out_{file}") for file in files]
