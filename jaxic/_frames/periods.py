"""Long data: a row for each person and period."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, check_count
from jaxic._frames import columns


@dataclasses.dataclass(frozen=True)
class Periods:
    """Of rows that are sorted by person and then by time."""

    person: np.ndarray  # 0, 1, 2, ...
    time: np.ndarray  # dates count days from the earliest
    labels: np.ndarray  # each row's time as it was given

    @functools.cached_property
    def is_first(self) -> np.ndarray:
        return _starts(self.person)

    @functools.cached_property
    def is_last(self) -> np.ndarray:
        return np.roll(self.is_first, -1)

    @functools.cached_property
    def first_row(self) -> np.ndarray:
        """Of each row's person."""
        return np.flatnonzero(self.is_first)[self.person]

    @functools.cached_property
    def share_a_clock(self) -> bool:
        """Whether everyone starts at one time, and is then seen on one schedule."""
        starts = self.time[self.is_first]
        return bool((starts == starts[0]).all()) and self._on_a_grid

    @functools.cached_property
    def index(self) -> np.ndarray:
        """Each row's period, from 0: on the common clock, or else from the person's start."""
        return self._rank if self.share_a_clock else np.arange(len(self.person)) - self.first_row

    @functools.cached_property
    def period_labels(self) -> list[Any]:
        periods, rows = np.unique(self.index, return_index=True)
        return pd.Index(self.labels[rows] if self.share_a_clock else periods).tolist()

    @functools.cached_property
    def after_a_gap(self) -> np.ndarray:
        if self.is_first.all():
            return ~self.is_first
        if self._on_a_grid:
            return ~self.is_first & (np.diff(self._rank, prepend=0) > 1)
        steps = np.diff(self.time, prepend=0)
        return ~self.is_first & (steps > 1.5 * np.median(steps[~self.is_first]))

    @functools.cached_property
    def _rank(self) -> np.ndarray:
        return np.unique(self.time, return_inverse=True)[1]

    @functools.cached_property
    def _on_a_grid(self) -> bool:
        steps = np.diff(self._rank)[~self.is_first[1:]]
        return not len(steps) or bool((steps == 1).mean() >= 0.5)

    def __getitem__(self, rows: np.ndarray) -> "Periods":
        person = np.cumsum(_starts(self.person[rows])) - 1
        return Periods(person, self.time[rows], self.labels[rows])

    def so_far(self, flags: np.ndarray) -> np.ndarray:
        """Whether a flag is set on this or an earlier row of the person."""
        return cumulative(self.person, flags) > 0

    def is_fixed(self, values: np.ndarray) -> bool:
        return bool((values == values[self.first_row]).all())

    def trend(self, values: np.ndarray) -> np.ndarray | None:
        """By period, the change since a person's first row, if that is the same for everyone."""
        change = values - values[self.first_row]
        trend = change[np.unique(self.index, return_index=True)[1]]
        close = np.abs(change - trend[self.index]) <= 1e-6 * np.abs(change).max()
        return trend if close.all() else None

    def by_time(self, values: np.ndarray) -> np.ndarray | None:
        """The value at each distinct time, if everyone has the same."""
        common = values[np.unique(self._rank, return_index=True)[1]]
        return common if (values == common[self._rank]).all() else None


def in_time_order(frame: pd.DataFrame, id_name: str, time_name: str) -> tuple[np.ndarray, Periods]:
    """The order that sorts the rows, and their periods in that order."""
    ids, times = (columns.column(frame, name) for name in (id_name, time_name))
    for series in (ids, times):
        if gaps := columns.is_missing(series).sum():
            raise InputError(
                f"Column {series.name!r} is missing in {gaps:,} rows, which then belong to no "
                "history. Fill it in, or remove those people."
            )
    time = _as_time(times)
    try:
        person = pd.factorize(ids, sort=True)[0]
    except TypeError:
        person = pd.factorize(ids.astype(str), sort=True)[0]
    order = np.lexsort((time, person))
    periods = Periods(person[order], time[order], times.to_numpy()[order])
    repeated = ~periods.is_first & (np.diff(periods.time, prepend=0) == 0)
    if repeated.any():
        row = order[np.argmax(repeated)]
        raise InputError(
            f"{id_name} {ids[row]} has more than one row at {time_name} {times[row]}, and "
            f"{repeated.sum():,} rows in all repeat a person and time. Keep one row for each."
        )
    return order, periods


def _as_time(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return series.cat.codes.to_numpy(np.float64)
    kind = pd.api.types.infer_dtype(series.astype(object))
    if kind in ("date", "datetime", "datetime64", "timedelta", "period") or columns.is_iso_date(
        series
    ):
        when = series.dt.to_timestamp() if kind == "period" else series
        when = (
            pd.to_timedelta(when) if kind == "timedelta" else pd.to_datetime(when, format="ISO8601")
        )
        return ((when - when.min()) / pd.Timedelta(days=1)).to_numpy(np.float64)
    if not columns.holds_numbers(series):
        raise InputError(
            f"The time {series.name!r} holds text such as {series[0]!r}, whose order is unknown. "
            "Convert it to numbers, or to dates."
        )
    return columns.numbers(series)


def functions(person: np.ndarray | None) -> dict[str, Any]:
    """What formulas may call, within each person's rows."""
    if person is None:
        return {}
    return {"lag": functools.partial(_lag, person), "cum": functools.partial(_cum, person)}


def lagged(person: np.ndarray, values: np.ndarray, k: int = 1) -> np.ndarray:
    """The value k rows back, which is zero before a person's first row."""
    source = np.arange(len(person)) - k
    earlier = np.maximum(source, 0)
    return np.where(
        (source >= 0) & (person[earlier] == person), values[earlier], values.dtype.type(0)
    )


def cumulative(person: np.ndarray, values: np.ndarray) -> np.ndarray:
    return pd.Series(values, dtype=np.float64).groupby(person).cumsum(skipna=False).to_numpy()


def _lag(person: np.ndarray, values: Any, k: int = 1) -> pd.Series:
    check_count("The k of lag()", k)
    if isinstance(dtype := getattr(values, "dtype", None), pd.CategoricalDtype):
        codes = lagged(person, pd.Series(values).cat.codes.to_numpy(), k)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    return pd.Series(lagged(person, np.asarray(values, np.float64), k))


def _cum(person: np.ndarray, values: Any) -> pd.Series:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        raise InputError("cum() sums numbers. To count the periods in an arm, write cum(a == 'x').")
    return pd.Series(cumulative(person, np.asarray(values, np.float64)))


def _starts(person: np.ndarray) -> np.ndarray:
    return np.diff(person, prepend=-1) != 0
