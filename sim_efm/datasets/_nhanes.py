"""An extract of NHANES. NHANES.md, beside this file, holds the credit and the licence."""

from importlib import resources

import pandas as pd


def load_nhanes() -> pd.DataFrame:
    """Load triglycerides and ten exposures for 800 people in NHANES 2003–2004, offline.

    Returns
    -------
    pandas.DataFrame
        ``triglyceride`` in mg/dL; ``beta_carotene``, ``retinol`` and the two tocopherols in
        µg/dL; ``pcb99``, ``pcb156`` and ``pcb206`` in ng/g of lipid; ``pcb126`` and the two
        furans (``hxcdf``) in pg/g of lipid; and ``age``, ``sex`` and ``race``.

    Notes
    -----
    The survey is by the US National Center for Health Statistics, and is in the public domain.
    The extract is by Wang et al. (2020), doi:10.1186/s12940-020-00644-4, from their R package
    EPLSIM, under the MIT licence. It has no survey weights.
    """
    with (resources.files(__package__) / "nhanes.csv").open("rb") as file:
        return pd.read_csv(file)
