"""What each check returns."""

from typing import NamedTuple

#: The level of each check's test. The tests of all the predictors share one.
LEVEL = 0.01


class Check(NamedTuple):
    """A check needs attention if it has ``advice``. Its ``call`` is from `fitting/advice.py`."""

    check: str
    finding: str
    advice: str = ""
    call: str = ""


def faint(pvalue: float, what: str) -> str:
    """Words for a test that does not reject at the level of these checks."""
    return f"weak evidence of a {what}" if pvalue < 0.05 else f"no clear {what}"
