"""A page of facts and tables that reads well in a terminal and in a notebook."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 96


class Summary(str):
    """Text that notebooks show as HTML. Every name and label in it is escaped."""

    _html: str

    def __new__(cls, text: str, markup: str = "") -> Self:
        summary = super().__new__(cls, text)
        summary._html = markup
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html

    def then(self, other: Summary) -> Summary:
        return Summary(f"{self}\n\n{other}", self._html + other._html)


def number(value: float) -> str:
    if not math.isfinite(value):
        return "-"
    if value and not 1e-4 <= abs(value) < 1e9:
        return f"{value:.3e}"
    digits = 1 + math.floor(math.log10(abs(value))) if value else 1
    return f"{value:.{max(1, min(5 - digits, 4 if digits >= 0 else 3 - digits))}f}"


def rounded(name: str) -> str:
    """A term, with any level that is a long number cut to four figures."""
    return re.sub(r"(?<=[\[.])-?\d+\.\d{5,}(?=\])", lambda own: f"{float(own[0]):.4g}", name)


def cell(value: Any) -> str:
    if value is None:
        return ""
    text = number(value) if isinstance(value, float) else str(value)
    # A control character in a label could rewrite the terminal's screen.
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def page(
    title: str,
    facts: Sequence[tuple[str, str]] = (),
    tables: Sequence[pd.DataFrame] = (),
    notes: Sequence[str] = (),
) -> Summary:
    title, notes = cell(title), [cell(note) for note in notes]
    facts = [(name, cell(value)) for name, value in facts]
    indent = max((len(name) for name, _ in facts), default=0) + 2
    head = [textwrap.fill(title, _WIDTH, subsequent_indent="    ")]
    head += [
        textwrap.fill(
            value, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
        )
        for name, value in facts
    ]
    foot = "\n".join(textwrap.fill(note, _WIDTH) for note in notes)
    text = "\n\n".join(part for part in ("\n".join(head), *map(_as_text, tables), foot) if part)

    markup = [f"<p><strong>{html.escape(title)}</strong></p>"]
    markup += [_html_rows([[name, value] for name, value in facts], [True, True], header=False)]
    markup += [_html_rows(*_cells(table), header=True) for table in tables]
    markup += [f"<p>{html.escape(note)}</p>" for note in notes]
    return Summary(text, f"<div>{''.join(markup)}</div>")


def _cells(table: pd.DataFrame) -> tuple[list[list[str]], list[bool]]:
    """The header and the body as text, and whether each column is aligned left."""
    body = [[cell(value) for value in row] for row in table.astype(object).itertuples(index=False)]
    left = [dtype.kind not in "biufc" for dtype in table.dtypes]
    return [[cell(name) for name in table.columns], *body], left


def _as_text(table: pd.DataFrame) -> str:
    rows, left = _cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.ljust(width) if flush else text.rjust(width)
            for text, width, flush in zip(row, widths, left, strict=True)
        ).rstrip()
        for row in rows
    )


def _html_rows(rows: list[list[str]], left: list[bool], header: bool) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if flush else "right"}">{html.escape(text)}</{tag}>'
            for text, flush in zip(row, left, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    lines = (line(row, "th" if header and not i else "td") for i, row in enumerate(rows))
    return f"<table>{''.join(lines)}</table>"
