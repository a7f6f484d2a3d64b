"""Rebuild the packaged Adult data: python tools/build_adult.py FOLDER.

FOLDER holds UCI's adult.data and adult.test.
"""

import hashlib
import sys
from pathlib import Path

import pandas as pd

FILES = {
    "train": ("adult.data", "5d7c39d7b8804f071cdd1f2a7c460872"),
    "test": ("adult.test", "35238206dfdf7f1fe215bbb874adecdc"),
}
COLUMNS = [
    "age", "workclass", "fnlwgt", "education", "education_num", "marital_status", "occupation",
    "relationship", "race", "sex", "capital_gain", "capital_loss", "hours_per_week",
    "native_country", "income",
]  # fmt: skip


def read(path: Path, md5: str) -> pd.DataFrame:
    if hashlib.md5(path.read_bytes()).hexdigest() != md5:
        raise SystemExit(f"{path} is not UCI's original file.")
    frame = pd.read_csv(path, names=COLUMNS, skipinitialspace=True, na_values="?", comment="|")
    return frame.dropna().assign(income=lambda rows: rows.income.str.startswith(">").astype(int))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    parts = [read(folder / name, md5).assign(split=split) for split, (name, md5) in FILES.items()]
    target = Path(__file__).parents[1] / "sim_efm" / "datasets" / "adult.csv.xz"
    pd.concat(parts).to_csv(target, index=False, compression={"method": "xz", "preset": 9})
