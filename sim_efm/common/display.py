"""Tables as text, HTML and LaTeX, in which users' names stay text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_CALL = re.compile(r'results\.update\((?:"[^"]*"|[^")])*\)')
_FORMULA = re.compile(r"\s*(?![-+](\d[\d.]*(e[-+]?\d+)?%?|inf)$)[-+=@]|[\t\r]")
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)

#: A smaller p-value is printed only as being below this.
LEAST_P = 1e-300


def latex(text: str) -> str:
    """Text with LaTeX's special characters escaped."""
    return text.translate(_LATEX)


def as_csv(rows: Iterable[Sequence[str]]) -> str:
    """Rows of fields. Text that a spreadsheet would run as a formula gets an apostrophe first."""
    out = io.StringIO()
    safe = ([("'" if _FORMULA.match(cell) else "") + cell for cell in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(safe)
    return out.getvalue()


def format_number(value: float, digits: int | None = None) -> str:
    """Four decimals, or significant ``digits``; never a non-zero number shown as 0."""
    if digits is not None:
        return f"{value:.{digits}g}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


def format_p(value: float) -> str:
    """A p-value as it is printed."""
    if value < LEAST_P:
        return f"<{LEAST_P}"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.2g}"


def estimate_cells(
    distribution: Any, heading: str, alpha: float = 0.05, ratio: str | None = None
) -> tuple[list[str], list[list[str]]]:
    """A header and cells for the estimates of a `StudentT`, which a reader can check by hand.

    The estimate over its standard error is the statistic. That is z if every ``df`` is infinite.
    Otherwise it is t, and the df get a column. If the estimates are the logs of some ratios,
    ``ratio`` heads a first column with the ratios themselves, and the limits are theirs.
    """
    student = bool(np.isfinite(distribution.df).any())
    name, limits = "t" if student else "z", [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = [getattr(distribution, part) for part in ("estimate", "error", "statistic", "df")]
    ends = distribution.limits(alpha, ratio is not None)
    values = np.column_stack(
        (*columns, distribution.pvalue, ends, distribution.shown(bool(ratio))[0])
    )
    rows = [
        [
            *([format_number(shown)] if ratio else []),
            format_number(estimate),
            format_number(error),
            f"{t:.3f}" if abs(t) < 1e5 else f"{t:.2e}",
            *([f"{df:.1f}"] if student else []),
            f"{p:.3f}",
            format_number(low),
            format_number(high),
        ]
        for estimate, error, t, df, p, low, high, shown in values.tolist()
    ]
    first = [ratio, heading] if ratio else [heading]
    return [*first, "std err", name, *(["df"] if student else []), f"P>|{name}|", *limits], rows


def labelled_table(labels: Any, header: Sequence[str], cells: Sequence[Sequence[str]]) -> Table:
    """A table whose first columns are the levels of a pandas Index."""
    names = ["" if name is None else str(name) for name in labels.names]
    rows = [
        [*(f"{v:.10g}" if isinstance(v, float) else str(v) for v in parts), *row]
        for parts, row in zip(labels.to_frame().astype(object).to_numpy(), cells, strict=True)
    ]
    return Table(rows, [*names, *header], "l" * len(names) + "r" * len(header))


def wrap(notes: Sequence[str], width: int = WIDTH, numbered: bool = False) -> str:
    """Text broken into lines that fit a summary. A call stays whole, so that it can be copied."""
    marks = [f"[{k + 1}] " if numbered else "Note: " for k in range(len(notes))]
    return "\n".join(
        textwrap.fill(
            _CALL.sub(lambda call: call[0].replace(" ", "\0"), note),
            width,
            initial_indent=mark,
            subsequent_indent=" " * len(mark),
            break_on_hyphens=False,
            break_long_words=False,
        ).replace("\0", " ")
        for mark, note in zip(marks, notes, strict=True)
    )


def paragraphs(notes: Sequence[str]) -> str:
    """Texts as escaped HTML paragraphs."""
    return "".join(f"<p>{html.escape(note)}</p>" for note in notes)


class Table(SimpleTable):
    """A statsmodels table that escapes its cells. ``align`` has an l or r for each column."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None = None,
        align: str | None = None,
        title: str = "",
        widths: list[int] | None = None,
    ) -> None:
        self._cells = [list(row) for row in ([header, *rows] if header else rows)]
        self._headed, self._align = bool(header), align or "r" * len(self._cells[0])
        self._widths = widths or [max(map(len, cells)) for cells in zip(*self._cells, strict=True)]
        super().__init__([list(row) for row in rows], headers=header, title=title)

    def width(self) -> int:
        return sum(self._widths) + 2 * (len(self._align) - 1)

    def as_text(self, width: int = 0, **_: Any) -> str:
        widths = np.array(self._widths)
        spare, right = max(width - self.width(), 0), np.array([side == "r" for side in self._align])
        widths[right] += spare // right.sum()
        widths[0] += spare % right.sum()
        lines = [
            "  ".join(
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(row, widths, self._align, strict=True)
            ).rstrip()
            for row in self._cells
        ]
        total = max(width, self.width())
        if self._headed:
            lines.insert(1, "-" * total)
        title = [self.title.center(total).rstrip()] if self.title else []
        return "\n".join([*title, "=" * total, *lines, "=" * total])

    def as_html(self, **_: Any) -> str:
        sides = {"l": "left", "r": "right"}
        lines = [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for k, row in enumerate(self._cells):
            tag = "th" if self._headed and k == 0 else "td"
            cells = (
                f'<{tag} style="text-align: {sides[side]}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, self._align, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_csv(self, **_: Any) -> str:
        return as_csv([*([[self.title]] if self.title else []), *self._cells])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = [" & ".join(map(latex, row)) + r" \\" for row in self._cells]
        if self._headed:
            lines.insert(1, r"\midrule")
        lines = [
            rf"\begin{{tabular}}{{{self._align}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class Displayed:
    """Prints, and shows in a notebook, as headings, one or more tables, and notes."""

    def _display(self) -> tuple[list[str], Table | list[Table], list[str]]:
        raise NotImplementedError

    def _parts(self) -> tuple[list[str], list[Table], list[str]]:
        headings, tables, notes = self._display()
        return headings, [tables] if isinstance(tables, Table) else tables, notes

    def __repr__(self) -> str:
        headings, tables, notes = self._parts()
        lines = [textwrap.fill(line, WIDTH, subsequent_indent="    ") for line in headings]
        lines += [table.as_text(min(table.width() + 12, WIDTH)) for table in tables]
        return "\n".join([*lines, wrap(notes)]).rstrip()

    def _repr_html_(self) -> str:
        return self.as_html()

    def summary(self) -> Any:
        """The printable table, which is this object itself."""
        return self

    def as_text(self) -> str:
        """As plain text."""
        return repr(self)

    def as_html(self) -> str:
        """As HTML."""
        headings, tables, notes = self._parts()
        return paragraphs(headings) + "".join(t.as_html() for t in tables) + paragraphs(notes)

    def as_latex(self) -> str:
        """As LaTeX. It needs the booktabs package."""
        headings, tables, notes = self._parts()
        tabulars = (table.as_latex_tabular() for table in tables)
        return "\n\n".join([*map(latex, headings), *tabulars, *map(latex, notes)])

    def as_csv(self) -> str:
        """As comma-separated values."""
        headings, tables, notes = self._parts()
        body = "".join(table.as_csv() for table in tables)
        return as_csv([line] for line in headings) + body + as_csv([note] for note in notes)
