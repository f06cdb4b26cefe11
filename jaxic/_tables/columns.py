"""Columns of any dtype, as float64 numbers or as labels."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, listing, unknown

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_ANY_DATE = re.compile(r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4})\b")
_UNSEEN = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))


def as_pandas(frame: Any) -> pd.DataFrame:
    """A private copy, so that later edits to the caller's frame change no result."""
    if type(frame).__module__.startswith("polars"):
        frame = frame.collect() if hasattr(frame, "collect") else frame
        frame = pd.DataFrame({series.name: _from_polars(series) for series in frame})
    elif isinstance(frame, Mapping):
        if any(hasattr(own, "columns") for own in frame.values()):
            raise InputError("The data are a dict of tables. If they are imputations, list them.")
        try:
            frame = pd.DataFrame(frame)
        except ValueError as error:
            raise InputError(f"The columns do not form a table: {error}") from error
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas or Polars frame, not {type(frame).__name__}.")
    if not len(frame):
        raise InputError("The data have no rows.")
    copies_on_write = int(pd.__version__.partition(".")[0]) >= 3
    frame = frame.copy(deep=not copies_on_write)
    frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
    return frame


def _from_polars(series: Any) -> Any:
    if series.dtype.is_nested() or type(series.dtype).__name__ in ("Decimal", "Int128", "Object"):
        return pd.Series(series.to_list(), dtype=object)
    if hasattr(series.dtype, "categories") and type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    if series.dtype.is_integer() and series.null_count():
        return pd.array(series.to_list())
    return series.to_numpy()


def is_name(name: Hashable) -> bool:
    """Whether it can name a column: text, or a whole number."""
    return isinstance(name, str) or (hasattr(name, "__index__") and not isinstance(name, bool))


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """One column, indexed by position, so that a shuffled or repeated index cannot misalign it."""
    if not is_name(name):
        raise InputError(f"Expected a column's name, not {type(name).__name__}.")
    if (name := str(name)) not in frame.columns:
        if re.search(r"[()*/+]", name):
            raise InputError(
                f"There is no column {name!r}. An option names a column, so compute it first."
            )
        raise unknown("column", name, frame.columns)
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise InputError(f"Several columns are named {name!r}. Rename all but one.")
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's categorical
        levels = series.array.__arrow_array__().unify_dictionaries().chunk(0).dictionary.to_pylist()
        ordered = series.dtype.pyarrow_dtype.ordered
        series = pd.Series(pd.Categorical(series.tolist(), levels, ordered), name=name)
    elif isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    return by_position(series)


def by_position(rows: Any) -> Any:
    """A series or a frame, indexed from 0. It shares its values, which `reset_index` may copy."""
    if isinstance(rows.index, pd.RangeIndex) and (rows.index.start, rows.index.step) == (0, 1):
        return rows
    rows = rows.copy(deep=False)
    rows.index = pd.RangeIndex(len(rows))
    return rows


def assigned(frame: pd.DataFrame, new: Mapping[str, Any]) -> pd.DataFrame:
    """With those columns. It shares the others, which `assign` may copy."""
    frame = frame.copy(deep=False)
    for name, values in new.items():
        frame[name] = values
    return frame


def is_missing(series: pd.Series) -> np.ndarray:
    if pd.api.types.is_float_dtype(series.dtype):  # nullable floats tell NaN from missing
        return np.isnan(series.to_numpy(np.float64, na_value=np.nan))
    return series.isna().to_numpy()


def holds_numbers(series: pd.Series) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype) or pd.api.types.is_complex_dtype(series.dtype):
        return False
    return pd.api.types.is_numeric_dtype(series.dtype) or _kind(series) in _NUMBERS


def _kind(series: pd.Series) -> str:
    return pd.api.types.infer_dtype(series.astype(object), skipna=True)


def numbers(series: pd.Series) -> np.ndarray:
    """float64, in which small integers cannot overflow."""
    if not holds_numbers(series):
        refuse_numeric_text(series)
        raise InputError(
            f"Column {series.name!r} must hold numbers, but holds "
            f"{listing(series.dropna().unique(), 4)}."
        )
    values = series.to_numpy(np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise InputError(
            f"Column {series.name!r} holds an infinity, in {np.isinf(values).sum()} of its rows. "
            "Correct those values, or mark them as missing."
        )
    return values


def labels(series: pd.Series) -> pd.Categorical:
    """The values that occur, in the column's own order if it has one, and otherwise sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.remove_unused_categories()
    if holds_numbers(series):
        numbers(series)
    # Inferring from plain objects gives the same labels for NumPy, nullable and Arrow columns.
    return pd.Categorical(series.astype(object).infer_objects())


def check_text(series: pd.Series) -> None:
    """Refuse a column that would become a factor by accident, as dates or numbers would."""
    refuse_numeric_text(series)
    kind = _kind(series)
    if kind == "string" and all(map(_ANY_DATE.match, series.dropna().unique())):
        kind = "datetime"
    if kind != "string":
        raise InputError(
            f"Column {series.name!r} holds {kind} values. Convert it to numbers, or write "
            f"C({series.name}) to use it as a factor."
        )
    _refuse_near_duplicates(series)


def check_labels(series: pd.Series) -> None:
    """A typing slip must not become an arm or a category of its own."""
    if not (holds_numbers(series) or isinstance(series.dtype, pd.CategoricalDtype)):
        refuse_numeric_text(series, unless_all=True)
        _refuse_near_duplicates(series.astype(str))


def _refuse_near_duplicates(series: pd.Series) -> None:
    spellings = pd.Series(series.dropna().unique())
    plain = spellings.map(
        lambda text: " ".join(unicodedata.normalize("NFC", text).translate(_UNSEEN).split())
    )
    alike = spellings[plain.duplicated(keep=False) | (plain == "")]
    if len(alike):
        raise InputError(
            f"Column {series.name!r} has labels that are blank or differ only in spaces: "
            f"{listing(alike)}. Trim them, or write C({series.name}) to keep them apart."
        )


def refuse_numeric_text(series: pd.Series, unless_all: bool = False) -> None:
    text = series.dropna().astype(str)
    is_number = pd.to_numeric(
        text.str.replace(r"[\s,'$€£%]", "", regex=True), errors="coerce"
    ).notna()
    if len(text) and is_number.mean() >= 0.5 and not (unless_all and is_number.all()):
        stray = text[~is_number].unique()
        found = f"numbers and also {listing(stray, 4)}" if len(stray) else "numbers stored as text"
        raise InputError(
            f"Column {series.name!r} holds {found}. Convert it to numbers, marking any missing "
            f"values, or write C({series.name}) if it is a factor."
        )


def comparable(series: pd.Series) -> np.ndarray:
    """Numbers as they are, and labels as codes."""
    return series.to_numpy() if series.dtype.kind == "f" else pd.factorize(series)[0]


def codes(series: pd.Series, known: Sequence[Any]) -> np.ndarray:
    """Each value's position among the `known` labels, or -1 where it is missing."""
    which, distinct = pd.factorize(series)
    places = {label: k for k, label in enumerate(known)}
    if unseen := [label for label in distinct.tolist() if label not in places]:
        raise InputError(f"The fit never saw {listing(unseen)} in column {series.name!r}.")
    return np.array([*map(places.get, distinct.tolist()), -1], np.int32)[which]
