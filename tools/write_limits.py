"""Write the table of refused pairs into docs/limits.md: `python -m tools.write_limits`."""

import re
from pathlib import Path

from sim_efm.design.refusals import REFUSALS

PAGE = Path(__file__).parents[1] / "docs" / "limits.md"
_CODE = re.compile(
    r'(\w+=(?:"[^"]*"|\{.*?\}|True)?|[\w.]+\((?:frac=\.\.\.\)\.compute\()?\)|\w+_\w+)'
)


def table() -> str:
    rows = [(feature, "; ".join(others), reason) for feature, others, reason in REFUSALS]
    lines = [("Feature", "Refused with", "Because"), ("---",) * 3, *rows]
    return "\n".join(_CODE.sub(r"`\1`", f"| {' | '.join(line)} |") for line in lines)


if __name__ == "__main__":
    old = PAGE.read_text(encoding="utf-8")
    new = re.sub(r"\| Feature \|.*?\n\n", lambda _: table() + "\n\n", old, count=1, flags=re.S)
    PAGE.write_text(new, encoding="utf-8")
