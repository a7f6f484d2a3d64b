"""`load`: results from a file."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from sim_efm import storage
from sim_efm.model import SIM
from sim_efm.results.fitted import SIMResults


def load(
    path: str | PathLike[str], namespace: Mapping[str, Callable[..., Any] | Any] | None = None
) -> SIMResults:
    """Open results written by `SIMResults.save`.

    A formula is code, and predicting from a loaded fit runs it. Load only files you trust.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        Your own functions or objects that the formula uses, by name. A file holds only data.

    Returns
    -------
    SIMResults
    """
    fitted = storage.read(path, namespace or {})
    return SIMResults(SIM._of(fitted.spec, fitted.kept_rows, (), None, fitted.call), fitted)
