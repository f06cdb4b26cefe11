"""The periods of long data: whose each row is, and when."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._tables import columns
from jaxic._tables.times import read_times, without_rounding


@dataclasses.dataclass(frozen=True)
class Periods:
    """Of rows that are sorted by person and then by time."""

    person: np.ndarray  # 0, 1, 2, ...
    time: np.ndarray  # dates count days from the earliest
    labels: np.ndarray  # each row's time as it was given
    is_dated: bool = False
    remarks: tuple[str, ...] = ()  # what was inferred in reading the times
    late_entry: bool = False  # people join one clock at different periods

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
    def are_whole(self) -> bool:
        return bool((self.time % 1 == 0).all())

    @functools.cached_property
    def share_a_clock(self) -> bool:
        """Whether periods are those of the time column, and not counted from each one's start."""
        return self.on_a_grid and (self.late_entry or not self.starts_late.any())

    @functools.cached_property
    def starts_late(self) -> np.ndarray:
        """Marks the first rows that come after the earliest time."""
        return self.is_first & (self.time > self.time.min())

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """The time since each row's previous one, which is NaN on a first row."""
        return np.where(self.is_first, np.nan, np.diff(self.time, prepend=0))

    @functools.cached_property
    def index(self) -> np.ndarray:
        """Each row's period, from 0: on the common clock, or else from the person's start."""
        return self._rank if self.share_a_clock else np.arange(len(self.person)) - self.first_row

    @functools.cached_property
    def first_in_period(self) -> np.ndarray:
        """One row of each period."""
        return np.unique(self.index, return_index=True)[1]

    @functools.cached_property
    def period_labels(self) -> list[Any]:
        labels = self.labels if self.share_a_clock else self.index
        return pd.Index(labels[self.first_in_period]).tolist()

    @functools.cached_property
    def after_a_gap(self) -> np.ndarray:
        if self.is_first.all():
            return ~self.is_first
        if self.on_a_grid:
            return ~self.is_first & (np.diff(self._rank, prepend=0) > 1)
        return self.steps > 1.5 * np.nanmedian(self.steps)

    @functools.cached_property
    def _rank(self) -> np.ndarray:
        return np.unique(self.time, return_inverse=True)[1]

    @functools.cached_property
    def on_a_grid(self) -> bool:
        """Whether people are seen on one schedule."""
        steps = np.diff(self._rank)[~self.is_first[1:]]
        return not len(steps) or bool((steps == 1).mean() >= 0.5)

    def __getitem__(self, rows: np.ndarray) -> "Periods":
        person = np.cumsum(_starts(self.person[rows])) - 1
        return dataclasses.replace(
            self, person=person, time=self.time[rows], labels=self.labels[rows]
        )

    def so_far(self, flags: np.ndarray) -> np.ndarray:
        """Whether a flag is set on this or an earlier row of the person."""
        count = np.cumsum(flags := np.asarray(flags, bool))
        return count > (count - flags)[self.first_row]

    def is_fixed(self, values: np.ndarray) -> bool:
        return bool(agree(values, values[self.first_row]).all())

    def trend(self, values: np.ndarray) -> np.ndarray | None:
        """By period, the change since a person's first row, if that is the same for everyone."""
        change = values - values[self.first_row]
        trend = change[self.first_in_period]
        close = np.abs(change - trend[self.index]) <= 1e-6 * np.abs(change).max()
        return trend if close.all() else None

    def by_time(self, values: np.ndarray) -> np.ndarray | None:
        """The value at each distinct time, if everyone has the same."""
        common = values[np.unique(self._rank, return_index=True)[1]]
        return common if agree(values, common[self._rank]).all() else None


def in_time_order(frame: pd.DataFrame, id_name: str, time_name: str) -> tuple[np.ndarray, Periods]:
    """The order that sorts the rows, and their periods in that order."""
    person, ids = people(frame, id_name), columns.column(frame, id_name)
    time, is_dated, remark = read_times(times := _complete(frame, time_name))
    order = np.lexsort((time, person))
    periods = _without_rounding(
        Periods(
            person[order], time[order], times.to_numpy()[order], is_dated, (remark,) * bool(remark)
        )
    )
    repeated = periods.steps == 0
    if repeated.any():
        row = order[np.argmax(repeated)]
        raise InputError(
            f"{id_name} {ids[row]} has more than one row at {time_name} {times[row]}, and "
            f"{repeated.sum():,} rows in all repeat a person and time. Keep one row for each."
        )
    return order, periods


def people(frame: pd.DataFrame, id_name: str) -> np.ndarray:
    """A code for each row's person, in the order of their ids."""
    ids = _complete(frame, id_name)
    try:
        return pd.factorize(ids, sort=True)[0]
    except TypeError:
        return pd.factorize(ids.astype(str), sort=True)[0]


def _complete(frame: pd.DataFrame, name: str) -> pd.Series:
    if gaps := columns.is_missing(series := columns.column(frame, name)).sum():
        raise InputError(
            f"Column {name!r} is missing in {gaps:,} rows, which then belong to no history. Fill "
            "it in, or remove those people."
        )
    return series


def _without_rounding(periods: Periods) -> Periods:
    if not (steps := periods.steps[periods.steps > 0]).size:
        return periods
    time = without_rounding(periods.time, float(np.median(steps)))
    if not (moved := time != periods.time).any():
        return periods
    distinct, rows = np.unique(time[~moved], return_index=True)
    labels = periods.labels[~moved][rows][np.searchsorted(distinct, time)]
    remark = f"the times of {moved.sum():,} rows as the nearest common time"
    return dataclasses.replace(
        periods, time=time, labels=labels, remarks=(*periods.remarks, remark)
    )


def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether values are the same, to the precision with which they may have been stored."""
    if first.dtype.kind != "f":
        return first == second
    spread = np.nanmax(first, initial=-np.inf) - np.nanmin(first, initial=np.inf)
    return np.abs(first - second) <= 1e-7 * spread


def _starts(person: np.ndarray) -> np.ndarray:
    return np.diff(person, prepend=-1) != 0
