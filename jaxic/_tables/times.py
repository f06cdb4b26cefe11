"""A column of times as numbers: from numbers, durations, dates, or dates written as text."""

import contextlib
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, unknown
from jaxic._tables import columns

# Separators are turned into spaces first, so each of these stands for several layouts.
_LAYOUTS = {
    "%Y %m %d": "year, month, day", "%d %m %Y": "day, month, year", "%m %d %Y": "month, day, year",
    "%d %m %y": "day, month, year", "%m %d %y": "month, day, year", "%y %m %d": "year, month, day",
    "%d %b %Y": "day, month, year", "%d %b %y": "day, month, year", "%d %B %Y": "day, month, year",
    "%b %d %Y": "month, day, year", "%B %d %Y": "month, day, year", "%Y %b %d": "year, month, day",
    "%Y %m": "year, month", "%m %Y": "month, year", "%b %Y": "month, year", "%B %Y": "month, year",
    "%Y %b": "year, month",
}  # fmt: skip
_CLOCK = re.compile(r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?$", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
_SEPARATORS = re.compile(r"[-/.,\s]+|(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)")
_DURATION = re.compile(r"(-?[\d.]+ days?,? ?)?(\+?\d+:\d\d:\d\d(\.\d+)?)?")
_LAST_YEAR = 2200  # a later one, such as 9999, stands for "never"
MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[.,](19|20)\d\d")
# As shares of the usual step between a person's rows.
_ROUNDING, _APART = 0.05, 0.25


class Times(NamedTuple):
    values: np.ndarray  # dates count days from the earliest, and durations days
    is_dated: bool = False
    remark: str = ""  # how they were read, if that had to be inferred


def read_times(series: pd.Series) -> Times:
    """For a column with no missing value."""
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return Times(series.cat.codes.to_numpy(np.float64))
    if columns.holds_numbers(series):
        return Times(_numbers(series))
    when, layout = as_dates(series)
    is_dated = when.dtype.kind == "M"
    days = (when - when.min() if is_dated else when) / np.timedelta64(1, "D")
    remark = f"{series.name} as {layout}" if layout else ""
    return Times(days.to_numpy(np.float64), is_dated, remark)


def as_dates(series: pd.Series) -> tuple[pd.Series, str]:
    """Timestamps or durations, and the layout of text that was not in ISO form."""
    plain = series if isinstance(series.dtype, np.dtype) else series.astype(object)
    kind = pd.api.types.infer_dtype(plain)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(plain), ""
    if kind == "period":
        return pd.Series(pd.PeriodIndex(plain).to_timestamp()), ""
    if kind in ("date", "datetime", "datetime64"):
        _refuse_a_stand_in(pd.Series([str(plain.max())]), series.name)
        return pd.to_datetime(plain, utc=True).dt.tz_localize(None), ""
    codes, texts = pd.factorize(plain.astype(str).str.strip())
    dates, layout = _from_text(pd.Series(texts), series.name)
    return pd.Series(dates.to_numpy()[codes]), layout


def _refuse_a_stand_in(texts: pd.Series, name: Hashable) -> None:
    years = texts.str.extract(r"(?<![\d:])(\d{4})(?:-\d\d-|$)")[0].astype(float)
    if (is_far := (years > _LAST_YEAR) & texts.str.contains(r"\d[-/.]")).any():
        raise InputError(
            f"The time {name!r} holds {texts[is_far.idxmax()]!r}, which stands for no real date. "
            "Put the date on which follow-up ended in its place."
        )


def _from_text(texts: pd.Series, name: Hashable) -> tuple[pd.Series, str]:
    if texts.str.fullmatch(_DURATION).all() and texts.str.contains("day").any():
        return pd.to_timedelta(texts), ""
    _refuse_a_stand_in(texts, name)
    if texts.str.match(r"\d{4}-\d\d-\d\d").all():
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if dates.notna().all():
            return dates.dt.tz_localize(None), ""
    clock = texts.str.extract(_CLOCK)
    hours, minutes, seconds = (clock[k].astype(float).fillna(0) for k in range(3))
    hours = hours.where(clock[3].isna(), hours % 12 + 12 * clock[3].isin(["PM", "pm"]))
    days = texts.str.replace(_CLOCK, "", regex=True)
    days = days.str.replace(_QUARTER, lambda m: f"{m[1]} {3 * int(m[2]) - 2}", regex=True)
    days = days.str.replace(_SEPARATORS, " ", regex=True)
    tried = {layout: pd.to_datetime(days, format=layout, errors="coerce") for layout in _LAYOUTS}
    fitting = {layout: dates for layout, dates in tried.items() if dates.notna().all()}
    if not fitting:
        nearest = max(tried.values(), key=lambda dates: dates.notna().sum())
        raise InputError(
            f"The time {name!r} holds text such as {texts[nearest.isna().idxmax()]!r}, whose order "
            "is unknown. Convert it to numbers, or to dates in one layout, such as 2020-12-31."
        )
    (layout, dates), *others = fitting.items()
    for other, different in others:
        if (differs := dates != different).any():
            raise InputError(
                f"The dates of {name!r} are ambiguous: {texts[differs.idxmax()]!r} could be "
                f"{_LAYOUTS[layout]} or {_LAYOUTS[other]}. Write them as 2020-12-31, or convert "
                "them with pandas.to_datetime(..., format=...)."
            )
    return dates + pd.to_timedelta(3600 * hours + 60 * minutes + seconds, "s"), _LAYOUTS[layout]


def _numbers(series: pd.Series) -> np.ndarray:
    values = columns.numbers(series)
    distinct = np.unique(values)
    texts = [f"{value:.4f}" for value in distinct[:200]]
    is_exact = np.allclose(distinct, distinct.round(4), rtol=0, atol=1e-6)
    years = {text[-4:] for text in texts}
    if len(years) > 1 and is_exact and all(map(MONTH_AND_YEAR.fullmatch, texts)):
        raise InputError(
            f"The time {series.name!r} looks like dates that were read as numbers: {texts[0]} "
            "would be a month and a year. Read the column as text, or convert it to dates."
        )
    return values


def are_compact_dates(values: np.ndarray) -> bool:
    """Whether all the numbers are dates that are written as 20150131."""
    if not len(values) or not ((values >= 1900_00_00) & (values < _LAST_YEAR * 1e4)).all():
        return False
    month, day = np.divmod(values % 1e4, 100)
    return bool(np.isin(month, range(1, 13)).all() and np.isin(day, range(1, 32)).all())


def without_summer_time(days: np.ndarray) -> np.ndarray:
    """Whole days, if all that miss one do so by the hour that a change of the clocks adds."""
    hours = 24 * np.abs(days - days.round())
    return days.round() if ((hours < 1e-6) | (np.abs(hours - 1) < 1e-6)).all() else days


def without_rounding(times: np.ndarray, step: float) -> np.ndarray:
    """Times that differ by far less than `step` become one, as 0.3 and 0.1 + 0.2 should.

    That is done only if they then lie well apart. Times that are spread evenly are left alone.
    """
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct) / step
    is_new = np.append(True, gaps > _ROUNDING)
    if is_new.all() or (gaps[is_new[1:]] < _APART).any():
        return times
    group = np.cumsum(is_new) - 1
    if (distinct - distinct[is_new][group]).max() > 2 * _ROUNDING * step:
        return times
    commonest = pd.Series(counts).groupby(group).idxmax().to_numpy()
    return distinct[commonest][group][which]


def position_of(time: Any, labels: Sequence[Any]) -> int:
    """Of a time among the periods' `labels`. Text is read as the date or number that it spells."""
    if time in labels:
        return labels.index(time)
    with contextlib.suppress(TypeError, ValueError):
        if all(isinstance(label, numbers.Real) for label in labels):
            return int(np.flatnonzero(np.isclose(labels, float(time), 1e-9, 0)).item())
        if not isinstance(time, numbers.Real):
            known, wanted = (as_dates(pd.Series(each))[0] for each in (labels, [time]))
            return known.tolist().index(wanted[0])
    raise unknown("time", time, labels)


def listed(times: Any) -> list[Any]:
    """An argument that is one time, or several."""
    if not (found := list(times) if pd.api.types.is_list_like(times) else [times]):
        raise InputError("Give one or more times.")
    return found
