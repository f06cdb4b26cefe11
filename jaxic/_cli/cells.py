"""Rows of text cells, as a typed frame: finding the header, missing values and numbers."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._cli.delimited import Row
from jaxic._cli.usage import Usage
from jaxic._tables.columns import ISO_DATE
from jaxic._tables.times import MONTH_AND_YEAR

# "None" is absent because it is a common label. ".a" to ".z" are Stata's and SAS's codes.
_MISSING = re.compile(r"|\.[a-z_]?|na|n/a|#n/a|nan|<na>|null", re.IGNORECASE)
_WHOLE = re.compile(r"-?(0|[1-9]\d*)([.,]0+)?")  # 1 and 1.0 are one code
_PADDED = re.compile(r"0\d+")
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d[.,](0?[1-9]|1[0-2])")
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+\-\u2212]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b")


class Number(str):
    """A sheet's numeric cell, to which no decimal mark applies."""


def header_position(rows: Sequence[Row], usage: Usage) -> int | None:
    """The first row that names the treatment. What stands above it is a title."""
    for position, (_, cells) in enumerate(rows[:100]):
        if len(cells) > 1 and usage.treatments & {*map(tidy, cells)}:
            return position
    return None


def to_frame(
    rows: Sequence[Row], usage: Usage, decimal: str | None, usual_decimal: str | None
) -> pd.DataFrame:
    """Rows are indexed by their line. A column that is not used changes and stops nothing."""
    rows = [row for row in rows if any(map(tidy, row[1]))]
    if not rows:
        raise InputError("The file is empty.")
    top = header_position(rows, usage)
    found = top is not None
    if top is None:  # the fullest early row, so that the error can suggest the nearest name
        top = int(np.argmax([sum(map(bool, cells)) for _, cells in rows[:20]]))
    names, body = [tidy(name) for name in rows[top][1]], rows[top + 1 :]
    if len(names) < 2:
        raise InputError("The file seems to have one column. Name its separator with --delimiter.")
    if not found:
        return pd.DataFrame([names], columns=names)
    names = [""] * _has_row_names(names, body, usual_decimal) + names
    width = max(k for k, name in enumerate(names) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(map(tidy, cells[len(names) :])):
            raise InputError(
                f"Line {line} has {len(cells)} fields, but the header has {width}. Remove notes "
                "and totals, and put quotes around values that hold the separator."
            )
    columns = [
        (name, [cells[k] for _, cells in body]) for k, name in enumerate(names[:width]) if name
    ]
    texts = [_distinct_texts(cells) for _, cells in columns]
    marks = [_possible_marks(own.values()) for own in texts]
    # A column that can be read only one way tells how the file writes its decimals.
    proven = {
        possible[0]
        for (name, _), own, possible in zip(columns, texts, marks, strict=True)
        if len(possible) == 1
        and usage.reads(name)
        and not usage.as_labels(name)
        and not _is_no_number(name, [*own.values()], usage)
    }
    lines, typed = [line for line, _ in body], []
    for (name, cells), own, possible in zip(columns, texts, marks, strict=True):
        if _is_no_number(name, [*own.values()], usage):
            typed.append(_typed(name, cells, own, None, usage).rename(name))
            continue
        mark = _mark(
            name, own, [m for m in possible if decimal in (None, m)], proven, usual_decimal, usage
        )
        if mark is None and usage.reads(name) and not usage.as_labels(name):
            _refuse_stray_text(name, cells, own, lines)
        typed.append(_typed(name, cells, own, mark, usage).rename(name))
    return pd.concat(typed, axis=1).set_axis(lines)


def _is_no_number(name: str, texts: list[str], usage: Usage) -> bool:
    """Whether text that reads as numbers would be reordered or merged by that."""
    if not texts:
        return False
    if all(map(MONTH_AND_YEAR.fullmatch, texts)):
        return usage.reads(name)
    if usage.is_time(name) and all(map(_YEAR_AND_MONTH.fullmatch, texts)):
        months = {text[5:] for text in texts}
        # As decimals, 2020.9 would come after 2020.10, and 2020.1 would be the same.
        return "10" in months and any(len(month) == 1 for month in months)
    return False


def _has_row_names(names: list[str], body: Sequence[Row], usual_decimal: str | None) -> bool:
    """R's write.table gives the row names no heading."""
    if not body or any(len(cells) != len(names) + 1 for _, cells in body):
        return False
    if len({cells[0] for _, cells in body}) < len(body) or not any(
        tidy(cells[-1]) for _, cells in body
    ):
        return False
    # Between commas, one unquoted decimal comma in every row would look the same.
    has_points = any("." in cell for _, cells in body[:100] for cell in cells)
    if usual_decimal == "." and not has_points:
        raise InputError(
            "Every row has one more field than the header. If the first holds row names, give it a "
            "heading; if numbers have decimal commas, put quotes around them."
        )
    return True


def _distinct_texts(cells: list[str]) -> dict[str, str]:
    """Those that are present, and are not a sheet's numbers."""
    texts = {cell: tidy(cell) for cell in {cell for cell in cells if not isinstance(cell, Number)}}
    return {cell: text for cell, text in texts.items() if not _MISSING.fullmatch(text)}


def _mark(
    name: str,
    texts: dict[str, str],
    possible: list[str],
    proven: set[str],
    usual: str | None,
    usage: Usage,
) -> str | None:
    """The column's decimal mark, or None if it is not to be read as numbers."""
    unclear = sorted(text for text in texts.values() if "." in text or "," in text)
    if len(possible) < 2 or not unclear:
        return next(iter(possible), None)
    own = {mark for mark in ".," if any(mark in text for text in unclear)}
    # Commas prove nothing about the points of a file whose own mark is the point.
    if len(proven) == 1 and not (proven == {","} and usual in own):
        return min(proven)
    if usual and not proven:
        return usual
    if usage.reads(name) and not usage.as_labels(name):
        raise InputError(
            f"In column {name!r}, {unclear[0]!r} could hold a decimal mark or a thousands "
            "separator. Pass --decimal '.' or --decimal ','."
        )
    return None


def _refuse_stray_text(
    name: str, cells: list[str], texts: dict[str, str], lines: list[int]
) -> None:
    """It is named here, since its row may be dropped for another reason before it is seen."""
    stray = {
        cell for cell, text in texts.items() if not any(p.fullmatch(text) for p in _NUMBER.values())
    }
    present = [
        (line, cell)
        for line, cell in zip(lines, cells, strict=True)
        if isinstance(cell, Number) or cell in texts
    ]
    odd = [(line, cell) for line, cell in present if cell in stray and not isinstance(cell, Number)]
    if 0 < len(odd) <= len(present) / 2:
        raise InputError(
            f"Column {name!r} holds numbers and also {texts[odd[0][1]]!r}, first on line "
            f"{odd[0][0]}. Remove notes and mark missing values, or write C({name}) if it is a "
            "factor."
        )


def _typed(
    name: str, cells: list[str], texts: dict[str, str], mark: str | None, usage: Usage
) -> pd.Series:
    if texts and all(map(ISO_DATE.fullmatch, texts.values())):
        with contextlib.suppress(ValueError):
            return pd.Series(pd.to_datetime([texts.get(cell) for cell in cells], format="ISO8601"))
    values = _values(texts, mark)
    # Codes such as 1.1 and 1.10, or 7 and 007, are not the same for being equal as numbers.
    in_sheet = {cell for cell in cells if isinstance(cell, Number)}
    spellings = {*texts.values(), *in_sheet}
    merges = mark and texts and len({*values.values(), *map(_of_sheet, in_sheet)}) < len(spellings)
    is_padded = usage.names_units(name) and any(map(_PADDED.fullmatch, texts.values()))
    if is_padded or (
        merges and usage.as_labels(name) and not all(map(_WHOLE.fullmatch, spellings))
    ):
        values, mark = dict(texts), None
    of_sheet = str if mark is None and texts else _of_sheet
    return pd.Series(
        [of_sheet(c) if isinstance(c, Number) else values.get(c) for c in cells], dtype=object
    )


def _of_sheet(cell: str) -> int | float:
    return int(cell) if cell.lstrip("-").isdigit() else float(cell)


def _possible_marks(texts: Any) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, texts))]


def _values(texts: dict[str, str], mark: str | None) -> dict[str, Any]:
    if mark is None:
        if {text.lower() for text in texts.values()} <= {"true", "false"}:
            return {cell: text.lower() == "true" for cell, text in texts.items()}
        return texts
    grouping = "," if mark == "." else "."
    plain = str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(grouping + _SPACES))
    numbers = {cell: text.translate(plain) for cell, text in texts.items()}
    # Long identifiers would lose digits as floats.
    digits = {cell: re.fullmatch(r"([+-]?\d+)(\.0*)?", number) for cell, number in numbers.items()}
    are_long = any(len(match[1]) > 15 for match in digits.values() if match)
    if all(match and (are_long or not match[2]) for match in digits.values()):
        return {cell: int(match[1]) for cell, match in digits.items() if match}
    return {cell: float(number) for cell, number in numbers.items()}
