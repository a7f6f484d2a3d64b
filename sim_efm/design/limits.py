"""The largest designs accepted, checked before anything large is allocated."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

MAX_COLUMNS = 5000
#: Each term has a column, and the response is counted too.
MAX_TERMS = MAX_COLUMNS + 2
MAX_CURVES = 30
MIN_OBSERVATIONS = 8
MEMORY_VARIABLE = "SIM_EFM_MEMORY_GB"
#: About how many arrays of one number a row a fit holds at once.
_WORK_COLUMNS = 30


def memory_limit() -> float:
    """Bytes that a fit may need: the machine's or container's memory, unless overridden."""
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
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def check_size(rows: int, widths: Mapping[str, int], coded: Collection[str] = ()) -> None:
    """Refuse a design that is too wide or too large, naming its widest term."""
    columns = sum(widths.values())
    needed = 8.0 * rows * (1.5 * columns + _WORK_COLUMNS)
    if columns <= MAX_COLUMNS and (needed < 1e6 or needed <= memory_limit()):
        return
    widest = max(widths, key=widths.__getitem__)
    limit = (
        f"the limit is {MAX_COLUMNS:,} columns"
        if columns > MAX_COLUMNS
        else f"the memory limit is {memory_limit() / 1e9:.3g} GB ({MEMORY_VARIABLE} changes it)"
    )
    raise ValueError(
        f"The design would have {rows:,} rows and {columns:,} columns and need about "
        f"{needed / 1e9:.3g} GB, but {limit}. The widest term is {widest}, with "
        f"{widths[widest]:,} columns. Drop it, merge its levels, or use fewer rows."
    )
