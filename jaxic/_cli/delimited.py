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


def decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if not marked and max(even, odd) > len(head) / 4:
        marked = "utf-16-le" if odd > even else "utf-16-be"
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
        raise InputError("The file is not text. Give it the extension of its format, such as .dta.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter that was used."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda each: _regularity(text[:1_000_000], each))
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, or 'tab', not {delimiter!r}.")
    # Unless it is strict, the reader lets a stray quote swallow the rows after it.
    reader = _reader(text, delimiter, strict=True)
    try:
        return [(reader.line_num, cells) for cells in reader], delimiter
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read; check its quotes: {error}."
        ) from error


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows this delimiter cuts into the same number of cells."""
    try:
        widths = Counter(map(len, itertools.islice(_reader(text, delimiter), 200)))
    except csv.Error:
        return 0
    return max((count for width, count in widths.items() if width > 1), default=0)
