"""The result of a test."""

from dataclasses import dataclass

from sim_efm.display import Displayed, Table, format_number, format_p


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
        Further figures, such as the two deviances or the failed replicates.
    """

    method: str
    hypothesis: str
    statistic: float
    df: float
    pvalue: float
    notes: list[str]
    details: dict[str, float]

    def _display(self) -> tuple[list[str], Table, list[str]]:
        header = ["chi2", "df", "p-value", *self.details]
        row = [f"{self.statistic:.2f}", f"{self.df:.4g}", format_p(self.pvalue)]
        row += [format_number(value, 7) for value in self.details.values()]
        return [self.method, f"H0: {self.hypothesis}"], Table([row], header), self.notes
