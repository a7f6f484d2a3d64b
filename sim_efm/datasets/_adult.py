"""The UCI Adult data. ADULT.md, beside this file, holds the credit and the changes."""

from importlib import resources

import pandas as pd


def load_adult(split: str = "train") -> pd.DataFrame:
    """Load the Adult census data, offline.

    Parameters
    ----------
    split : {"train", "test"}
        UCI's own split: 30,162 or 15,060 complete rows.

    Returns
    -------
    pandas.DataFrame
        UCI's columns, with ``_`` for ``-`` in their names. Text columns are
        categorical, and ``income`` is 1 above 50,000 dollars a year, else 0.

    Notes
    -----
    Becker, B. and Kohavi, R. (1996). Adult. UCI Machine Learning Repository.
    Licensed CC BY 4.0. Rows with a missing value are left out.
    """
    if split not in ("train", "test"):
        raise ValueError(f"split must be 'train' or 'test', not {split!r}.")
    with (resources.files(__package__) / "adult.csv.xz").open("rb") as file:
        frame = pd.read_csv(file, compression="xz")
    # Both splits get the same categories, so that their dummies line up.
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
    return frame[frame.pop("split") == split].reset_index(drop=True)
