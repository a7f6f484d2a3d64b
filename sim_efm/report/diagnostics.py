"""One report that checks a fit and says what to try next."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from sim_efm.common.display import WIDTH
from sim_efm.fitting.fitted import Fitted
from sim_efm.report.checks import errors, form, search
from sim_efm.report.checks.base import Check

_SYMPTOM = "That may follow from the finding above, so look again after its remedy."


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of `SIMResults.diagnose`. It prints as a report.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each check, with ``ok``, ``finding``, ``advice`` and ``call``. The call is one
        ``results.update(...)``, or "" if no refit would help. The most useful rows come first.
    """

    table: pd.DataFrame

    def _heading(self) -> str:
        return f"Diagnosis: {(~self.table.ok).sum()} of {len(self.table)} checks need attention"

    def __repr__(self) -> str:
        lines = [self._heading(), "=" * WIDTH]
        for row in self.table.itertuples():
            mark = "[ok]    " if row.ok else "[CHECK] "
            mark = "[later] " if row.finding.endswith(_SYMPTOM) else mark
            lines.append(
                textwrap.fill(
                    f"{row.Index}: {row.finding}",
                    WIDTH,
                    initial_indent=mark,
                    subsequent_indent=" " * 8,
                )
            )
            if row.advice:
                words = textwrap.fill(row.advice.removesuffix(row.call), WIDTH - 8)
                lines.append(textwrap.indent(words, " " * 8))
            if row.call:  # On one line, so that it can be copied.
                lines.append(f"        -> {row.call}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return f"<p>{html.escape(self._heading())}</p>{self.table.to_html()}"


def diagnose(fitted: Fitted) -> Diagnosis:
    """Run each check of the model, and name a remedy for those that fail."""
    fitted.covariance("diagnose()")
    fitted.require_rows()
    indices = range(len(fitted.spans))
    own = [
        search.named(fitted, k, f(fitted, k))
        for k in indices
        for f in (search.starts, search.bandwidth)
    ]
    causes = [*form.cycles(fitted), *form.along_predictors(fitted), *form.missed_direction(fitted)]
    symptoms = [search.sensitivity(fitted), *own, errors.steering_rows(fitted)]
    checks = [
        search.convergence(fitted),
        *_one_cause([*causes, *symptoms], len(causes)),
        search.identification(fitted),
        errors.dispersion(fitted),
        errors.serial_correlation(fitted),
    ]
    table = pd.DataFrame(sorted(checks, key=lambda one: not one.advice)).set_index("check")
    table.insert(0, "ok", table.advice == "")
    table["advice"] = (table.advice + " " + table.call).str.strip()
    return Diagnosis(table)


def _one_cause(checks: list[Check], causes: int) -> Iterator[Check]:
    """A wrong form makes other checks fail too. So only the first such finding needs attention."""
    cause = next((one for one in checks[:causes] if one.advice), None)
    for one in checks:
        if cause is None or one is cause or not one.advice:
            yield one
        else:
            yield Check(one.check, f"{one.finding} {_SYMPTOM}")
