"""The largest designs accepted, checked before anything large is allocated."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

MAX_COLUMNS = 5000
#: With the dummies that are held as codes. The covariance has the square of this many entries.
MAX_WITH_CODED = 20_000
#: From this many columns up, a term of the linear part is held as codes.
MANY_LEVELS = 50
#: Each term has a column, and the response is counted too.
MAX_TERMS = MAX_COLUMNS + 2
MAX_CURVES = 30
MIN_OBSERVATIONS = 8
MEMORY_VARIABLE = "SIM_EFM_MEMORY_GB"
#: About how many arrays of one number a row a fit holds at once.
_WORK_COLUMNS = 30
#: And about how many matrices of the covariance's size.
_WORK_SQUARES = 16


def memory_limit() -> float:
    """Bytes that a fit may need: the memory of the machine, container or process, unless set."""
    setting = os.environ.get(MEMORY_VARIABLE)
    if setting:
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ValueError(f"{MEMORY_VARIABLE} must be a number, not {setting!r}.") from None
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows
        return 32e9
    import resource  # Windows has none.

    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limit = min(limit, cap)
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to hold so many numbers at once, if they would not fit in memory."""
    if (needed := 8.0 * numbers) > 1e6 and needed > memory_limit():
        raise ValueError(
            f"{what} would need about {needed / 1e9:.3g} GB, but the memory limit is "
            f"{memory_limit() / 1e9:.3g} GB ({MEMORY_VARIABLE} changes it). {remedy}"
        )


def check_dense(rows: int, columns: int) -> None:
    """Refuse an array with a number for each row and column, and its working copies."""
    what = f"With {rows:,} rows and {columns:,} columns, counting every dummy, this"
    check_memory(3.0 * rows * columns, what, "Use fewer rows or levels.")


def check_size(rows: int, widths: Mapping[str, int], coded: Collection[str] = ()) -> None:
    """Refuse a design that is too wide or too large, naming its widest term."""
    columns = sum(widths.values())
    dense = sum(width for name, width in widths.items() if name not in coded)
    needed = 8.0 * rows * (1.5 * dense + 3 * len(coded) + _WORK_COLUMNS)
    needed += 8.0 * _WORK_SQUARES * columns**2 * bool(coded)
    most = MAX_COLUMNS if dense > MAX_COLUMNS else MAX_WITH_CODED if columns > MAX_WITH_CODED else 0
    if not most and (needed < 1e6 or needed <= memory_limit()):
        return
    widest = max(widths, key=widths.__getitem__)
    limit = (
        f"the limit is {most:,} columns"
        if most
        else f"the memory limit is {memory_limit() / 1e9:.3g} GB ({MEMORY_VARIABLE} changes it)"
    )
    raise ValueError(
        f"The design would have {rows:,} rows and {columns:,} columns and need about "
        f"{needed / 1e9:.3g} GB, but {limit}. The widest term is {widest}, with "
        f"{widths[widest]:,} columns. Drop it, merge its levels, or use fewer rows."
        + (" For fixed effects, use absorb=, which has no such limit." if widest in coded else "")
    )
