"""Rows of text cells, as a typed frame: finding the header, missing values and numbers."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._cli.delimited import Row

# "None" is absent because it is a common label. ".a" to ".z" are Stata's and SAS's codes.
_MISSING = re.compile(r"|\.[a-z_]?|na|n/a|#n/a|nan|<na>|null", re.IGNORECASE)
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+\-\u2212]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b")


def header_position(rows: Sequence[Row], treatment: str) -> int | None:
    """The first row that names the treatment. What stands above it is a title."""
    for position, (_, cells) in enumerate(rows[:100]):
        if len(cells) > 1 and treatment in map(tidy, cells):
            return position
    return None


def to_frame(
    rows: Sequence[Row],
    treatment: str,
    wanted: Callable[[str], bool],
    decimal: str | None,
    usual_decimal: str | None,
) -> pd.DataFrame:
    """Rows are indexed by their line. Only `wanted` columns may stop the run by being ambiguous."""
    rows = [row for row in rows if any(map(tidy, row[1]))]
    if not rows:
        raise InputError("The file is empty.")
    top = header_position(rows, treatment)
    if top is None:  # the fullest early row, so that the error can suggest the nearest name
        top = int(np.argmax([sum(map(bool, cells)) for _, cells in rows[:20]]))
    names, body = [tidy(name) for name in rows[top][1]], rows[top + 1 :]
    if len(names) < 2:
        raise InputError("The file seems to have one column. Name its separator with --delimiter.")
    if treatment not in names:
        return pd.DataFrame([names], columns=names)
    width = max(k for k, name in enumerate(names) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(map(tidy, cells[len(names) :])):
            raise InputError(
                f"Line {line} has {len(cells)} fields, but the header has {width}. Remove notes "
                "and totals, and put quotes around values that hold the separator."
            )
    columns = [
        (name, pd.Series([cells[k] for _, cells in body], dtype=object))
        for k, name in enumerate(names[:width])
        if name
    ]
    distinct = [{cell: tidy(cell) for cell in series.unique()} for _, series in columns]
    marks = [_possible_marks(texts.values()) for texts in distinct]
    # A column that can be read only one way tells how the file writes its decimals.
    proven = {possible[0] for possible in marks if len(possible) == 1}
    fallback = decimal or (proven.pop() if len(proven) == 1 else None if proven else usual_decimal)
    typed = []
    for (name, series), texts, possible in zip(columns, distinct, marks, strict=True):
        present = {cell: text for cell, text in texts.items() if not _MISSING.fullmatch(text)}
        possible = [mark for mark in possible if decimal in (None, mark)]
        mark = fallback if len(possible) == 2 else next(iter(possible), None)
        unclear = [text for text in present.values() if "." in text or "," in text]
        if len(possible) == 2 and mark is None and unclear and wanted(name):
            raise InputError(
                f"In column {name!r}, {unclear[0]!r} could hold a decimal mark or a thousands "
                "separator. Pass --decimal '.' or --decimal ','."
            )
        values = _values(present, (mark or ".") if possible else None)
        typed.append(pd.Series([values.get(cell) for cell in series], name=name, dtype=object))
    frame = pd.concat(typed, axis=1)
    return frame.set_axis([line for line, _ in body])


def _possible_marks(texts: Any) -> list[str]:
    present = [text for text in texts if not _MISSING.fullmatch(text)]
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, present))]


def _values(texts: dict[str, str], mark: str | None) -> dict[str, Any]:
    if mark is None:
        if {text.lower() for text in texts.values()} <= {"true", "false"}:
            return {cell: text.lower() == "true" for cell, text in texts.items()}
        return texts
    grouping = "," if mark == "." else "."
    plain = str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(grouping + _SPACES))
    numbers = {cell: text.translate(plain) for cell, text in texts.items()}
    # Long identifiers would lose digits as floats.
    whole = all(number.lstrip("+-").isdigit() for number in numbers.values())
    return {cell: int(number) if whole else float(number) for cell, number in numbers.items()}
