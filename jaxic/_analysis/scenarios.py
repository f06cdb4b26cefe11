"""The design rows that the population would have under each arm, dose or regime."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Shared
from jaxic._base.errors import InputError, unknown, warn
from jaxic._frames import columns
from jaxic._frames.design import Rows
from jaxic._frames.follow_up import comparable
from jaxic._frames.periods import Periods
from jaxic._frames.reading import explained
from jaxic._frames.sample import Sample, Step

_DECILES = np.arange(1, 10) / 10


class Scenarios(NamedTuple):
    labels: tuple[Any, ...]
    reference: int  # by default
    x: np.ndarray  # (patterns of covariates, periods, scenarios, p)
    rows: Any  # those that each stand for a member of the population
    pattern: Any  # of each of those
    times: list[Any] | None = None

    def position(self, label: Any) -> int:
        if np.ndim(label) or label not in self.labels:
            raise unknown("reference", label, self.labels)
        return self.labels.index(label)


def scenarios(shared: Shared, mask: np.ndarray, at: Any) -> Scenarios:
    sample = shared.sample
    if sample.arms is not None:
        if at is not None:
            raise InputError("at= sets doses or regimes. Arms at one time are all reported.")
        whole = slice(None)
        return Scenarios(
            sample.arms.labels, sample.arms.reference, shared.units.x[:, None], whole, whole
        )
    periods, design = sample.periods, sample.design
    length = len(periods.period_labels) if periods else len(sample.steps)
    regimes = _regimes(sample, at, length)
    for label, regime in regimes.items():
        _check_followed(shared, label, regime)
    with explained():
        fitted = fitted_rows(sample)
        rows = np.flatnonzero(periods.is_first) if periods else np.arange(len(sample.frame))
        baseline = fitted.frame.iloc[rows][design.covariates]
        pattern = np.zeros(len(rows), int)
        if design.covariates:
            grouped = baseline.groupby(design.covariates, observed=True, dropna=False, sort=False)
            pattern = grouped.ngroup().to_numpy()
        people = rows[np.unique(pattern, return_index=True)[1]]
        new = _over_time(sample, fitted.frame, people) if periods else fitted.frame.iloc[people]
        frames = [
            _treated(sample, new.reset_index(drop=True), regime) for regime in regimes.values()
        ]
        person = np.arange(len(frames) * len(people)).repeat(length) if periods else None
        x = design.beside(fitted, pd.concat(frames, ignore_index=True), person, mask)
    x = np.moveaxis(x.reshape(len(frames), len(people), -1, x.shape[-1]), 0, 2)
    return Scenarios((*regimes,), 0, x, rows, pattern, periods.period_labels if periods else None)


def fitted_rows(sample: Sample) -> Rows:
    frame, periods = sample.frame, sample.periods
    if periods is not None:
        frame = frame.assign(**{str(sample.request.time): periods.time})
    return Rows(
        sample.design.typed(frame, [*sample.design.dtypes]), periods.person if periods else None
    )


def _regimes(sample: Sample, at: Any, length: int) -> dict[Any, list[Any]]:
    """Each one's treatment in every period."""
    first = sample.steps[0]
    if at is None and first.arms is None:
        doses = columns.numbers(columns.column(sample.frame, first.column))
        at = np.quantile(doses, _DECILES, method="inverted_cdf")
    elif at is None and first.arms is not None:
        at = list(first.arms.labels)
        if first.arms.treated is not None and len(at) == 2:
            at = {"never": at[1 - first.arms.treated], "always": at[first.arms.treated]}
    if not isinstance(at, Mapping):
        values = [at] if np.isscalar(at) else list(at)
        if not all(map(np.isscalar, values)):
            raise InputError("Name each regime, as in at={'never': 0, 'late': [0, 0, 1]}.")
        at = {np.asarray(value).item(): value for value in values}
    if not at:
        raise InputError("at must hold at least one dose or regime.")
    steps = sample.steps * length if sample.periods else sample.steps
    regimes = {}
    for label, regime in at.items():
        values = list(regime) if np.ndim(regime) else [regime] * length
        if len(values) != length:
            raise InputError(
                f"The regime {label!r} has {len(values)} values. Give one for each of the {length} "
                "periods, or one for all."
            )
        regimes[label] = [_value(step, value) for step, value in zip(steps, values, strict=True)]
    return regimes


def _value(step: Step, value: Any) -> Any:
    if step.arms is not None:
        return step.arms.labels[step.arms.position(value)]
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise InputError(f"A dose must be a number, not {value!r}.")
    return value


def _check_followed(shared: Shared, label: Any, regime: list[Any]) -> None:
    sample, periods = shared.sample, shared.sample.periods
    given = [
        columns.column(sample.frame, step.column).astype(object).to_numpy() for step in sample.steps
    ]
    wanted = [np.array(regime, object)[periods.index]] if periods else regime
    if sample.steps[0].arms is None:
        pairs = zip(given, wanted, strict=True)
        if any(np.min(w) < own.min() or np.max(w) > own.max() for own, w in pairs):
            warn(f"Nobody had a dose as extreme as that of {label!r}, so it is extrapolated.")
        return
    departs = np.any([own != w for own, w in zip(given, wanted, strict=True)], axis=0)
    follows = ~(periods.so_far(departs) if periods else departs)
    if periods is None:
        reached = len(regime) * follows.any()
    else:
        reached = periods.index[follows].max(initial=-1) + 1
        # Late in follow-up, few are left to follow anything.
        reached = len(regime) if reached and (periods.index == reached).sum() < 10 else reached
    if reached < len(regime):
        until = (
            f" beyond {sample.request.time} {periods.period_labels[reached - 1]}"
            if periods and reached
            else ""
        )
        warn(
            f"Nobody followed the regime {label!r}{until}, so its estimate rests on the formula "
            "alone."
        )


def _over_time(sample: Sample, fitted: pd.DataFrame, people: np.ndarray) -> pd.DataFrame:
    """Each of those people in every period, however long they were followed."""
    periods = sample.periods
    assert periods is not None
    index = np.tile(np.arange(len(periods.period_labels)), len(people))
    new = fitted.iloc[people.repeat(len(periods.period_labels))].reset_index(drop=True)
    for name in sample.design.covariates:
        if not periods.is_fixed(comparable(fitted[name])):
            new[name] = _changed_by_time(periods, fitted[name], new[name], index)
    return new


def _changed_by_time(periods: Periods, seen: pd.Series, start: pd.Series, index: np.ndarray) -> Any:
    first_in_period = np.unique(periods.index, return_index=True)[1]
    values = comparable(seen)
    if (values == values[first_in_period][periods.index]).all():
        return seen.array[first_in_period[index]]
    if seen.dtype.kind == "f" and (trend := periods.trend(values)) is not None:
        return start + trend[index]
    raise InputError(
        f"People reach their periods at different values of {seen.name!r}, so its later values "
        "under a regime are unknown. Measure time from each person's start, on one schedule."
    )


def _treated(sample: Sample, frame: pd.DataFrame, regime: list[Any]) -> pd.DataFrame:
    each = [regime * (len(frame) // len(regime))] if sample.periods else regime
    for step, values in zip(sample.steps, each, strict=True):
        frame = sample.design.with_treatment(frame, step.column, values)
    return frame
