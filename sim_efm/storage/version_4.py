"""Turn the contents of a version 4 file into those of version 5.

Version 5 only adds entries, and an entry that is absent takes its default. So such a fit has no
record of its arguments, and cannot be updated. It keeps the rules that gave its standard
errors and its coef. Only a note said that events were coded as 1 and 2.
"""

from typing import Any


def migrate(old: dict[str, Any]) -> dict[str, Any]:
    """The sections of version 5."""
    coded = any(" holds 1 and 2. As in R" in note["text"] for note in old["notes"])
    model = {**old["model"], "censored_code": int(coded)}
    return {**old, "model": model, "call": None, "estimate": _estimate(old["estimate"])}


def _estimate(old: dict[str, Any]) -> dict[str, Any]:
    return {
        **old,
        "options": {**old["options"], "earlier_rules": True},
        "unconstrained": old.get("unconstrained") and _estimate(old["unconstrained"]),
    }
