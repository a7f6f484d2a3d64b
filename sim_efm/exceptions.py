"""The package's warnings, and the one way in which they are raised."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

_QUIET = ContextVar("quiet", default=False)
_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class DataWarning(UserWarning):
    """The data may not mean what it seems to: near-duplicate levels, or wild values."""


class CollinearityWarning(UserWarning):
    """Some columns are combinations of others, and get no coefficient."""


class IdentificationWarning(UserWarning):
    """The data cannot determine the coefficients or their standard errors."""


class ExtrapolationWarning(UserWarning):
    """A prediction lies outside the range of the fitted data."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the package's own warnings, without touching the user's filters."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line of the call stack that is outside this package."""
    if _QUIET.get():
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


__all__ = [
    "CollinearityWarning",
    "ConvergenceWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "IdentificationWarning",
    "PerfectSeparationWarning",
]
