"""A data file of any supported format, as a frame."""

import argparse
import gzip
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxic._base.errors import InputError, JaxicError, check_choice, listing, unknown
from jaxic._base.optional import require
from jaxic._cli import cells, delimited

_Reader = Callable[[Path, argparse.Namespace], pd.DataFrame]


def read(options: argparse.Namespace) -> pd.DataFrame:
    path = Path(options.file)
    if not path.exists():
        raise InputError(f"There is no file {options.file!r}.")
    if options.decimal is not None:
        check_choice("decimal mark", options.decimal, ".,")
    reader, flags = _FORMATS.get(path.suffix.lower(), (_text, ("encoding", "delimiter", "decimal")))
    for flag in ("encoding", "delimiter", "decimal", "sheet"):
        if getattr(options, flag) is not None and flag not in flags:
            raise InputError(f"--{flag} does not apply to a {path.suffix or 'text'} file.")
    try:
        frame = reader(path, options)
    except JaxicError:
        raise
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise InputError(f"Cannot read {options.file!r}: {error}") from error
    return frame.rename(columns=lambda name: cells.tidy(str(name)))


def _typed(rows: list[delimited.Row], options: argparse.Namespace, usual: str | None) -> Any:
    mentioned = " ".join(str(value) for value in vars(options).values())
    return cells.to_frame(rows, options.treatment, mentioned.__contains__, options.decimal, usual)


def _text(path: Path, options: argparse.Namespace) -> pd.DataFrame:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    rows, delimiter = delimited.split(
        delimited.decode(content, options.encoding), options.delimiter
    )
    return _typed(rows, options, "." if delimiter == "," else None)


def _excel(path: Path, options: argparse.Namespace) -> pd.DataFrame:
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "Reading this Excel file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which hold no data
        tables = pd.read_excel(path, None, header=None, dtype=object, keep_default_na=False)

    def text(value: Any) -> str:
        # With an exponent, a number cannot be mistaken for one with a thousands separator.
        return f"{value:.17e}" if isinstance(value, float) and value == value else str(value)

    sheets = {
        name: [(k + 1, list(map(text, row))) for k, row in enumerate(table.to_numpy().tolist())]
        for name, table in tables.items()
    }
    if options.sheet is not None and options.sheet not in sheets:
        raise unknown("sheet", options.sheet, sheets)
    found = [
        name
        for name, rows in sheets.items()
        if cells.header_position(rows, options.treatment) is not None
    ]
    if options.sheet is None and len(found) > 1:
        raise InputError(f"The sheets {listing(found)} all hold the treatment. Pass --sheet.")
    return _typed(sheets[options.sheet or (found or list(sheets))[0]], options, None)


def _parquet(path: Path, options: argparse.Namespace) -> pd.DataFrame:
    require("pyarrow", "Reading Parquet")
    frame = pd.read_parquet(path)
    return frame.reset_index() if any(frame.index.names) else frame


def _stata(path: Path, options: argparse.Namespace) -> pd.DataFrame:
    frame, about = require("pyreadstat", "Reading Stata").read_dta(
        str(path), encoding=options.encoding
    )
    for name, labels in about.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        names = [labels.get(code) for code in codes]
        # A labelled 0/1 is still an indicator, and a partly labelled column is still a number.
        is_indicator = set(codes) <= {0, 1} and name != options.treatment
        if None not in names and len(set(names)) == len(names) and not is_indicator:
            frame[name] = pd.Categorical(frame[name].map(labels), names)
    return _blank_as_missing(frame)


def _sas(path: Path, options: argparse.Namespace) -> pd.DataFrame:
    readers = require("pyreadstat", "Reading SAS")
    reader = readers.read_xport if path.suffix.lower() == ".xpt" else readers.read_sas7bdat
    return _blank_as_missing(reader(str(path), encoding=options.encoding)[0])


def _blank_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.columns[[pd.api.types.is_string_dtype(dtype) for dtype in frame.dtypes]]:
        frame[name] = frame[name].mask(frame[name] == "")
    return frame


_FORMATS: dict[str, tuple[_Reader, tuple[str, ...]]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), (_excel, ("sheet", "decimal"))),
    **dict.fromkeys((".parquet", ".pq"), (_parquet, ())),
    **dict.fromkeys((".sas7bdat", ".xpt"), (_sas, ("encoding",))),
    ".dta": (_stata, ("encoding",)),
}
