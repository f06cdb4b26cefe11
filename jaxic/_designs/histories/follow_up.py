"""Cutting the follow-up of `Surv(...)` into periods, so that it becomes long data."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, listing
from jaxic._designs import rows
from jaxic._designs.histories.periods import Periods
from jaxic._designs.histories.spells import Surv, in_days, read_surv, refuse
from jaxic._designs.reading import Reading, read
from jaxic._designs.request import Request
from jaxic._designs.response import Response
from jaxic._formulas.terms import variables
from jaxic._likelihoods.totals import Totals
from jaxic._tables import columns

MOST_PERSON_PERIODS = 20_000_000
BASELINE = "baseline hazard"  # the column, and the term, of its steps
_MOST_STEPS, _EVENTS_A_STEP = 20, 5
_ROW, _START = "row of the table", "start of the row"


class FollowUp(NamedTuple):
    """Its arrays have an entry for each person and period, unless they say otherwise."""

    text: str  # Surv(...), as it was written
    rows: pd.DataFrame  # those of the user's table that are used
    source: np.ndarray  # the one whose values are in force
    begin: np.ndarray  # of the time at risk
    end: np.ndarray
    period: np.ndarray
    cuts: np.ndarray
    steps: np.ndarray  # for each period, its step of the baseline
    in_days: bool
    remarks: list[str]


@dataclasses.dataclass(frozen=True)
class TimedReading(Reading):
    follow_up: FollowUp


class _Rows(NamedTuple):
    """The user's rows, sorted by person and time."""

    periods: Periods
    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray


def read_follow_up(
    request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> TimedReading:
    if request.frequency is not None:
        frequency = rows.per_row(request, frame)["frequency"]
        _check_size(frequency.sum(), "Pass weights= in place of frequency=.")
        frame = frame.iloc[np.arange(len(frame)).repeat(frequency.astype(int))]
    surv = read_surv(request.formula, frame, caller)
    reading = _complete_rows(request, surv, frame, caller)
    given, remarks = _sorted_rows(surv, reading), []
    if surv.is_dated:
        remarks.append("dates as days since each person's entry")
    elif surv.in_days:
        remarks.append("durations in days")
    used = sorted(
        {*variables(reading.parsed.predictors, reading.frame.columns), *request.treatments}
        | {*reading.request.role_columns, *(request.features or ())} - {surv.text, _START}
    )
    changing = [
        name
        for name in used
        if name != surv.exit_column and not _is_fixed(reading.periods, reading.frame[name])
    ]
    cuts = _read_cuts(request, surv, given, changing)
    inside = (given.stop > cuts[0]) & (given.start < cuts[-1])
    if not inside.all():
        entered = np.bincount(given.periods.person, inside) > 0
        if not entered.any():
            raise InputError(
                f"No time at risk lies within the periods, from {cuts[0]:g} to {cuts[-1]:g}."
            )
        caution = (
            f"{(~entered).sum():,} people have no time at risk within the periods, so are left out."
        )
        reading = reading.only(inside).with_cautions(None if entered.all() else caution)
    given = _within(given, inside, reading.periods, cuts)
    for j, name in enumerate([surv.event_name, "the competing event"][: given.events.shape[1]]):
        if not given.events[:, j].any():
            raise InputError(f"There are no events of {name!r} in the follow-up that is used.")
    return _person_periods(request, surv, reading, used, given, cuts, remarks)


def _complete_rows(
    request: Request, surv: Surv, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> Reading:
    """The user's rows, read as long data whose stand-in outcome is missing wherever Surv() is."""
    is_complete = np.isfinite(surv.start + surv.stop + surv.events.sum(1))
    if request.id is not None:
        refuse(
            np.isnan(surv.start), frame.index, "lack their start, so belong nowhere in a history"
        )
    name, position = surv.text.replace("`", ""), np.arange(len(frame))
    own = {name: np.where(is_complete, position, np.nan), _START: np.zeros(len(frame))}
    if request.id is None:
        own[_ROW] = position
    else:  # distinct ranks, so that rows which start together are reported as overlapping
        own[_START] = np.argsort(np.argsort(surv.start, kind="stable"))
    stand_in = request.unchecked(
        formula=f"`{name}` ~ {surv.right_side}", id=request.id or _ROW, time=_START, offset=name,
        family="gaussian", frequency=None, candidates=_right_sides(request, surv),
    )  # fmt: skip
    reading = read(stand_in, frame.assign(**own), caller, {*own, *surv.reads})
    reading = reading.changed(request=stand_in.unchecked(offset=None))
    for column in variables(reading.parsed.predictors, reading.frame.columns) & surv.reads:
        if column != surv.exit_column:
            raise InputError(
                f"{column!r} is part of the outcome, so it cannot be in a formula, a confounder or "
                "a rule. For a term in time, make the exit time a plain column, and use that."
            )
    return reading


def _right_sides(request: Request, surv: Surv) -> Any:
    """Listed candidates may repeat the outcome."""
    if not isinstance(request.candidates, list | tuple):
        return request.candidates
    outcome = "".join(surv.text.split())
    parts = (str(text).partition("~") for text in request.candidates)
    return [
        right if "".join(left.split()) == outcome else text
        for (left, _, right), text in zip(parts, request.candidates, strict=True)
    ]


def _sorted_rows(surv: Surv, reading: Reading) -> _Rows:
    periods, order, index = reading.periods, reading.kept.positions, reading.frame.index
    start, stop, events = surv.start[order], surv.stop[order], surv.events[order]
    if surv.is_dated:
        start, stop = (part - start[periods.first_row] for part in (start, stop))
    later, gap = ~periods.is_first, start - np.roll(stop, 1)
    rounding = 1e-9 * stop.max()
    after = later & (np.roll(events.sum(1), 1) > 0)
    refuse(
        after, index, "come after their person's event", " Nobody is at risk there: remove them."
    )
    advice = (
        " Each row must start where the person's previous one stops, as Surv(start, stop, event)."
    )
    refuse(later & (gap < -rounding), index, "overlap an earlier row of their person", advice)
    refuse(later & (gap > rounding), index, "follow a gap in their person's time at risk", advice)
    return _Rows(periods, np.where(later, np.roll(stop, 1), start), stop, events)


def _is_fixed(periods: Periods, series: pd.Series) -> bool:
    return periods.is_fixed(pd.factorize(series)[0])


def _read_cuts(request: Request, surv: Surv, given: _Rows, changing: list[str]) -> np.ndarray:
    last = given.stop.max()
    if request.periods is None:
        if changing:
            width = float(f"{np.median(given.stop - given.start) / 4:.1g}")
            raise InputError(
                f"{listing(changing, 4)} changes within a person, so follow-up must be cut into "
                f"periods. Pass their width, such as periods={width:g}, which is about a quarter "
                "of the usual row. A change counts from the next period."
            )
        times = np.sort(given.stop[given.events.any(1)])
        return np.unique([0, *_marking_steps(times), last])
    cuts = in_days(request.periods, "periods", surv.in_days)
    if np.ndim(request.periods):
        if len(cuts) < 2 or (np.diff(cuts) <= 0).any() or cuts[0] < 0:
            raise InputError("periods must be a width, or two or more rising cuts, usually from 0.")
        return cuts
    if (width := cuts[0]) <= 0:
        raise InputError(f"The width of the periods must be positive, not {request.periods!r}.")
    _check_size(max(last, np.sum(given.stop - given.start)) / width, "Use wider periods.")
    return width * np.arange(np.ceil(last / width - 1e-9) + 1)


def _check_size(count: float, advice: str) -> None:
    if count > MOST_PERSON_PERIODS:
        raise InputError(
            f"That would make about {count:,.0f} person-periods, and the limit is "
            f"{MOST_PERSON_PERIODS:,}. {advice}"
        )


def _marking_steps(ordered: np.ndarray) -> np.ndarray:
    """Of the events in time order, those with which the baseline's steps end."""
    count = max(1, min(_MOST_STEPS, len(ordered) // _EVENTS_A_STEP))
    return ordered[np.arange(1, count) * len(ordered) // count - 1]


def _within(given: _Rows, inside: np.ndarray, periods: Periods, cuts: np.ndarray) -> _Rows:
    """Follow-up starts no earlier than the first cut, and is censored at the last."""

    def snapped(times: np.ndarray) -> np.ndarray:
        # 3 * 0.1 is not 0.3, but an exit at 0.3 must not reach into the next period.
        near = cuts[np.minimum(np.searchsorted(cuts, times * (1 - 1e-10)), len(cuts) - 1)]
        return np.where(np.abs(near - times) <= 1e-10 * times, near, times)

    start, stop = snapped(given.start[inside]), snapped(given.stop[inside])
    events = given.events[inside] * (stop <= cuts[-1])[:, None]
    return _Rows(periods, np.maximum(start, cuts[0]), np.minimum(stop, cuts[-1]), events)


def _steps(period: np.ndarray, events: np.ndarray, n_periods: int) -> np.ndarray:
    """Each period's step. Every step has events of every cause."""
    ordered, ends = np.sort(period[events.any(1)]), [-1]
    so_far = np.column_stack([np.bincount(period, d, n_periods) for d in events.T]).cumsum(0)
    for end in np.unique(_marking_steps(ordered)):
        earlier = so_far[ends[-1]] if ends[-1] >= 0 else 0
        if (so_far[end] > earlier).all() and (so_far[-1] > so_far[end]).all():
            ends.append(end)
    return np.searchsorted(ends[1:], np.arange(n_periods))


def _person_periods(
    request: Request,
    surv: Surv,
    reading: Reading,
    used: list[str],
    given: _Rows,
    cuts: np.ndarray,
    remarks: list[str],
) -> TimedReading:
    """A row of the user's is in force in the periods whose time at risk begins within it."""
    whose, start, stop, events = given
    first = np.where(
        whose.is_first, np.searchsorted(cuts, start, "right") - 1, cuts.searchsorted(start)
    )
    count = np.maximum(cuts.searchsorted(stop) - first, 0)
    _check_size(count.sum(), "Use fewer periods.")
    source = np.arange(len(count)).repeat(count)
    period = first[source] + np.arange(len(source)) - (count.cumsum() - count)[source]
    person, time = whose.person[source], (cuts[period] + cuts[period + 1]) / 2
    periods = Periods(person, time, cuts[period + 1], late_entry=True)
    begin = np.maximum(cuts[period], start[whose.is_first][person])
    end = np.minimum(cuts[period + 1], stop[whose.is_last][person])
    ended = events[whose.is_last][person] * periods.is_last[:, None]

    steps = _steps(period, ended, len(cuts) - 1)
    edges = np.append(cuts[:-1][np.diff(steps, prepend=-1) > 0], cuts[-1])
    digits = next(d for d in range(4, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    labels = [f"{a:.{digits}g} to {b:.{digits}g}" for a, b in itertools.pairwise(edges)]
    clock = surv.exit_column or ("time" if "time" not in used else "time at risk")
    frame = reading.frame[used].iloc[source]
    frame = frame.assign(
        **{clock: time, BASELINE: pd.Categorical.from_codes(steps[period], labels)}
    )
    cautions = (
        *reading.kept.cautions,
        *filter(None, [_late_changes(reading, given, source, begin, periods)]),
    )
    positions = reading.kept.positions[source]
    kept = rows.Kept(
        positions, np.ones(len(source), bool), reading.kept.n_dropped, periods, {}, cautions
    )
    family = Totals("poisson", "hazard, constant within periods", ended.shape[1])
    response = Response.of(surv.event_name, np.column_stack([ended, end - begin]), family)
    own = reading.request.unchecked(formula=request.formula, time=clock)
    follow_up = FollowUp(
        surv.text, reading.frame, source, begin, end, period, cuts, steps, surv.in_days, remarks
    )
    parts = (own, reading.parsed, reading.scope, frame, kept, reading.n_given, response)
    return TimedReading(*parts, rows.per_row(own, frame), follow_up)


def _late_changes(
    reading: Reading, given: _Rows, source: np.ndarray, begin: np.ndarray, periods: Periods
) -> str | None:
    """An event counts under the treatment with which its period began."""
    name, person = reading.request.treatment, given.periods.person
    codes = pd.factorize(columns.column(reading.frame, name))[0]
    in_last_period = given.start > begin[periods.is_last][person]
    changed = (
        np.bincount(person, in_last_period & (codes != codes[source[periods.is_last]][person])) > 0
    )
    share = changed[given.events[given.periods.is_last].any(1)].mean()
    if share <= 0.05 or reading.request.pattern == "fixed":
        return None
    return (
        f"{share:.0%} of the events fall in a period in which {name!r} changed. They count under "
        "the earlier treatment, which biases its effect. Use narrower periods."
    )
