"""Bytes of a delimited text file, as rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import Any

from jaxic._base.errors import InputError, warn

Row = tuple[int, list[str]]  # its line number, and its cells

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A comma comes last because it may be a decimal mark.
_DELIMITERS = "\t;|,"
_NOT_TEXT = (
    "The file is not text. Give it the extension of its format, such as .dta, or save it as CSV."
)
_OTHER_FORMATS = {
    (b"RDX", b"X\n"): "R's own format, which is not supported. Save it with write.csv()",
    (b"PK",): "a zip archive or a workbook. Unpack it, or name it .xlsx",
    (b"PAR1",): "Parquet. Name it .parquet",
    (b"$FL2", b"$FL3"): "SPSS data. Name it .sav",
    (b"<stata_dta>",): "Stata data. Name it .dta",
    (b"\xd0\xcf\x11\xe0",): "an older workbook. Name it .xls",
}


def decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if not marked and max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    if not (marked or (encoding or "").lower().startswith(("utf-16", "utf16", "utf-32", "utf32"))):
        _refuse_binary(content)
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or latin-1.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        found = f"Line {line} is not valid {encoding or marked or 'UTF-8'}."
        if encoding or marked:
            raise InputError(f"{found} Name the file's encoding with --encoding.") from error
        warn(f"{found} The file is read as Windows-1252. If names look wrong, pass --encoding.")
        return decode(content, "cp1252")
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _refuse_binary(content: bytes) -> None:
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start) and b"\0" in content[:4000]:
            raise InputError(f"The file is not text: it looks like {kind}.")
    if b"\0" in content:
        raise InputError(_NOT_TEXT)


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter that was used."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda each: _regularity(text[:1_000_000], each))
        # Spaces, as R's write.table has them, come last: a label or a decimal may hold the others.
        if 2 * _regularity(text[:1_000_000], delimiter) <= _regularity(
            text[:1_000_000], " "
        ) or re.match(r'\s*"[^"]*" +"', text):
            delimiter = " "
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, or 'tab', not {delimiter!r}.")
    # Unless it is strict, the reader lets a stray quote swallow the rows after it.
    faults = []
    for escape in (None, "\\"):  # R's write.table puts a backslash before a quote
        reader = _reader(text, delimiter, strict=True, escapechar=escape)
        try:
            return [(reader.line_num, cells) for cells in reader], delimiter
        except csv.Error as error:
            faults.append(f"Line {reader.line_num} cannot be read; check its quotes: {error}.")
    raise InputError(faults[0])


def _reader(text: str, delimiter: str, **options: Any) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, **options
    )


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows this delimiter cuts into the same number of cells."""
    try:
        widths = Counter(map(len, itertools.islice(_reader(text, delimiter), 200)))
    except csv.Error:
        return 0
    return max((count for width, count in widths.items() if width > 1), default=0)
