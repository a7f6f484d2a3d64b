"""The result of a test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_efm.common.display import Displayed, Table, format_number, format_p
from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.score import f_tail
from sim_efm.inference.laws import Law

_PLAIN = "plain p-value"


@dataclass(frozen=True, repr=False)
class HypothesisTest(Displayed):
    """The result of a test. It prints as a short table.

    Attributes
    ----------
    method, hypothesis : str
        The kind of test, and H₀ in words.
    statistic, df, pvalue : float
    notes : list of str
        Reasons to doubt the p-value.
    details : dict
        Further figures, such as the two deviances or the failed replicates. Where the χ² law
        is corrected or replaced, ``"plain p-value"`` is what it would give.
    law : str
        Where the p-value comes from, if not from the plain χ² law.
    """

    method: str
    hypothesis: str
    statistic: float
    df: float
    pvalue: float
    notes: list[str]
    details: dict[str, Any]
    law: str = ""
    _kinds: tuple[Kind, ...] = ()
    _symbol: str = "chi2"

    @property
    def fvalue(self) -> float:
        """The statistic for each degree of freedom."""
        return self.statistic if self._symbol == "F" else self.statistic / self.df

    @property
    def df_num(self) -> float:
        """The same as ``df``."""
        return self.df

    @property
    def df_denom(self) -> float:
        """The residual degrees of freedom of an F test. As in statsmodels, ``df`` for a χ² test."""
        return self.details.get("denominator df", self.df)

    def _display(self) -> tuple[list[str], Table, list[str]]:
        shown = {
            key: value for key, value in self.details.items() if isinstance(value, (int, float))
        }
        row = [f"{self.statistic:.2f}", f"{self.df:.4g}", format_p(self.pvalue)]
        row += [format_p(v) if key == _PLAIN else format_number(v, 7) for key, v in shown.items()]
        headings = [self.method, f"H0: {self.hypothesis}"]
        headings += [f"The p-value is from {self.law}."] if self.law else []
        if "direction" in self.details:
            weights = self.details["direction"]
            largest = weights.abs().sort_values(ascending=False).index[:6]
            headings.append(
                "Likeliest direction: " + ", ".join(f"{n} {weights[n]:+.2f}" for n in largest)
            )
        return headings, Table([row], [self._symbol, "df", "p-value", *shown]), self.notes


def reported(
    method: str,
    hypothesis: str,
    statistic: float,
    df: float,
    law: Law,
    notes: Sequence[Note],
    details: dict[str, Any] | None = None,
) -> HypothesisTest:
    details = dict(details or {})
    if law.source:
        details = {_PLAIN: f_tail(statistic, df, np.inf), **details}
    texts, kinds = [note.text for note in notes], tuple(note.kind for note in notes)
    return HypothesisTest(
        method, hypothesis, float(statistic), df, law.pvalue, texts, details, law.source, kinds
    )


def short_notes(test: HypothesisTest) -> str:
    return "; ".join(dict.fromkeys(kind.value for kind in test._kinds))
