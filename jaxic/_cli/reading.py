"""A data file of any supported format, as a frame."""

import argparse
import functools
import gzip
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxic._base.errors import InputError, JaxicError, check_choice, listing, unknown
from jaxic._base.optional import require
from jaxic._cli import cells, delimited, stored_dates
from jaxic._cli.usage import Usage
from jaxic._formulas.value_labels import ATTRIBUTE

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
        cause = "the file is empty." if path.is_file() and not path.stat().st_size else error
        raise InputError(f"Cannot read {options.file!r}: {cause}") from error
    return frame.rename(columns=lambda name: cells.tidy(str(name)))


def _typed(rows: list[delimited.Row], options: argparse.Namespace, usual: str | None) -> Any:
    return cells.to_frame(rows, Usage(options), options.decimal, usual)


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
        is_number = (
            isinstance(value, int | float) and not isinstance(value, bool) and value == value
        )
        return cells.Number(value) if is_number else str(value)

    sheets = {
        name: [(k + 1, list(map(text, row))) for k, row in enumerate(table.to_numpy().tolist())]
        for name, table in tables.items()
    }
    if options.sheet is not None and options.sheet not in sheets:
        raise unknown("sheet", options.sheet, sheets)
    found = [
        name
        for name, rows in sheets.items()
        if cells.header_position(rows, Usage(options)) is not None
    ]
    if options.sheet is None and len(found) > 1:
        raise InputError(f"The sheets {listing(found)} all hold the treatment. Pass --sheet.")
    return _typed(sheets[options.sheet or (found or list(sheets))[0]], options, None)


def _parquet(path: Path, options: argparse.Namespace) -> pd.DataFrame:
    table = require("pyarrow.parquet", "Reading Parquet").read_table(path)
    usage, read = Usage(options), []
    for name, values in zip(table.column_names, table.columns, strict=True):
        try:
            # As floats, long identifiers would lose digits.
            read.append(
                values.to_pandas(integer_object_nulls=True, date_as_object=False).rename(name)
            )
        except Exception:
            if usage.reads(cells.tidy(name)):
                raise
    return pd.concat(read, axis=1)


def _statistical(
    reader: str, package: str, path: Path, options: argparse.Namespace
) -> pd.DataFrame:
    """Stata's, SAS's and SPSS's files."""
    read = functools.partial(
        getattr(require("pyreadstat", f"Reading {package}"), reader), str(path)
    )
    read, usage = functools.partial(read, encoding=options.encoding), Usage(options)
    try:
        frame, about = read()
    except Exception:  # perhaps a date or a text that is out of range, in a column that is not used
        names = read(metadataonly=True)[1].column_names
        used = [name for name in names if usage.reads(name)]
        frame, about = read(usecols=used)
        frame = frame.reindex(columns=names)
    codes = {}
    for name in frame.columns:
        labels = about.variable_value_labels.get(name)
        if labels and not usage.as_numbers(name, labels.values()):
            if named := _levels(frame[name], labels, usage):
                frame[name] = pd.Categorical(frame[name].map(named), [*named.values()], True)
                if not isinstance(next(iter(named)), str):
                    codes[cells.tidy(name)] = {text: float(code) for code, text in named.items()}
        elif usage.reads(name):
            layout = about.original_variable_types.get(name) or ""
            frame[name] = stored_dates.converted(frame[name], package, layout, usage)
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")
    frame.attrs[ATTRIBUTE] = codes
    return frame


def _levels(values: pd.Series, labels: dict[Any, str], usage: Usage) -> dict[Any, str]:
    """A distinct name for each code, or none if the column stays as it is."""
    codes = sorted(values.dropna().unique())
    names = [labels[code] for code in codes if code in labels]
    # A labelled 0/1 is still an indicator, and a partly labelled column is still a number.
    is_named = values.name in usage.treatments or usage.quotes(labels.values())
    if len(names) < len(codes) or (set(codes) <= {0, 1} and not is_named):
        return {}
    return {
        code: name if names.count(name) == 1 else f"{name} ({str(code).removesuffix('.0')})"
        for code, name in zip(codes, names, strict=True)
    }


_FORMATS: dict[str, tuple[_Reader, tuple[str, ...]]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), (_excel, ("sheet", "decimal"))),
    **dict.fromkeys((".parquet", ".pq"), (_parquet, ())),
    **{
        suffix: (functools.partial(_statistical, f"read_{reader}", package), ("encoding",))
        for suffix, reader, package in (
            (".dta", "dta", "Stata"), (".sas7bdat", "sas7bdat", "SAS"), (".xpt", "xport", "SAS"),
            (".sav", "sav", "SPSS"), (".zsav", "sav", "SPSS"),
        )
    },
}  # fmt: skip
