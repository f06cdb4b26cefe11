"""Cutting the follow-up of `Surv(...)` into periods, so that it becomes long data."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._designs.histories import cuts as cutting
from jaxic._designs.reading import rows
from jaxic._designs.reading.periods import Periods, people
from jaxic._designs.reading.reading import Coding, FollowUp, Reading, parsed_coding, usable
from jaxic._designs.reading.roles import with_callers_columns
from jaxic._designs.reading.spells import Spells, Surv, refuse
from jaxic._designs.request import Request
from jaxic._formulas.terms import variables
from jaxic._tables import columns
from jaxic._tables.times import without_summer_time

# From the rows that are used, and the columns that change within a person, to the cuts.
Cutter: TypeAlias = Callable[[Spells, list[str]], np.ndarray]


def parsed_surv(
    request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> tuple[Coding, pd.DataFrame]:
    """As `parsed_coding`, with the outcome."""
    frame = with_callers_columns(request, frame, caller)
    surv = Surv.of(request.formula, frame, caller)
    coding, frame = parsed_coding(request, frame, caller, surv.reads)
    used = _used(coding)
    for name in sorted({*used} & surv.reads - {surv.exit_column, *request.role_columns}):
        raise InputError(
            f"{name!r} is part of the outcome, so it cannot be in a formula, a confounder or "
            "a rule. For a term in time, make the exit time a plain column, and use that."
        )
    clock = surv.exit_column or ("time at risk" if "time" in used else "time")
    return coding._replace(clock=clock, surv=surv), frame


def read_follow_up(coding: Coding, frame: pd.DataFrame, cutter: Cutter) -> Reading:
    """A row for each person and period. Its outcome is each cause's event, and the time at risk."""
    surv = coding.surv
    assert surv is not None
    reading, given = _complete_rows(surv, coding, frame)
    whose, remarks = reading.periods, []
    if given.is_dated:
        remarks.append("dates as days since each person's entry")
    elif given.in_days:
        remarks.append("durations in days")
    # Where people have one row each and enter at different times, that time is a covariate.
    start = None if whose.is_first.all() and np.ptp(given.start) else surv.entry_column
    start = start if start in _used(coding) else None
    remarks += [f"{start} as each period's start"] * (start is not None)
    changes = {
        name: np.diff(pd.factorize(reading.frame[name])[0], prepend=0).astype(bool)
        & ~whose.is_first
        for name in _used(coding)
        if name not in (surv.exit_column, start)
    }
    changes = {name: marks for name, marks in changes.items() if marks.any()}
    cuts = cutter(given, [*changes])
    changed_at = given.start[np.any([whose.is_first & False, *changes.values()], axis=0)]
    if reach := cutting.rounding_of(changed_at, cuts):
        remarks.append(f"times within {reach:.2g} of a cut as on it")
    reading, given = _within(reading, given, cuts, reach)
    for d, name in zip(given.events.T, [surv.event_name, "the competing event"], strict=False):
        if not d.any():
            raise InputError(f"There are no events of {name!r} in the follow-up that is used.")
    changing = [name for name in changes if name != coding.request.treatment]
    return _person_periods(reading, given, cuts, changing, start, remarks)


def _used(coding: Coding) -> list[str]:
    request = coding.request
    named = {*request.treatments, *request.role_columns, *(request.features or ())}
    return sorted(variables(coding.parsed.predictors, coding.scope.columns) | named)


def _complete_rows(surv: Surv, coding: Coding, frame: pd.DataFrame) -> tuple[Reading, Spells]:
    """The user's rows that can be used, sorted by person and time."""
    request, order = coding.request, None
    if request.frequency is not None:
        frequency = rows.per_row(request, frame)["frequency"]
        cutting.check_size(frequency.sum(), "Pass weights= in place of frequency=.")
        frame = frame.iloc[np.arange(len(frame)).repeat(frequency.astype(int))]
    given = surv.spells(frame)
    if request.id is not None:
        what = "lack their start, so belong nowhere in a history"
        refuse(np.isnan(given.start), frame.index, what)
        by_time = np.lexsort((given.start, person := people(frame, request.id)))
        order = by_time, Periods(person[by_time], given.start[by_time], given.start[by_time])
    gaps = {surv.text: np.isnan(given.start + given.stop + given.events.sum(1))}
    reading = usable(coding, frame, order, gaps)
    start, stop, events = (part[reading.kept.positions] for part in given[:3])
    whose = reading.kept.periods or Periods(np.arange(len(start)), start, start)
    if given.is_dated:
        elapsed = np.array([start, stop]) - start[whose.first_row]
        whole = without_summer_time(elapsed)
        start, stop = whole if (whole[1] > whole[0]).all() else elapsed
    later, gap, index = ~whose.is_first, start - np.roll(stop, 1), reading.frame.index
    after = later & (np.roll(events.sum(1), 1) > 0)
    advice = " Nobody is at risk there: remove them."
    if after.any() and whose.is_fixed(events.sum(1)):
        advice = " The event is repeated on every row of its person. Keep it on the last row alone."
    refuse(after, index, "come after their person's event", advice)
    advice = (
        " Each row must start where the person's previous one stops, as Surv(start, stop, event)."
    )
    rounding = 1e-9 * stop.max()
    refuse(later & (gap < -rounding), index, "overlap an earlier row of their person", advice)
    refuse(later & (gap > rounding), index, "follow a gap in their person's time at risk", advice)
    start = np.where(later, np.roll(stop, 1), start)
    reading = reading.changed(kept=reading.kept._replace(periods=whose))
    reading = reading.with_cautions(_telling_blanks(given, events[whose.is_last].any(1)))
    return reading, given._replace(start=start, stop=stop, events=events)


def _telling_blanks(given: Spells, has_event: np.ndarray) -> str | None:
    """Whether what is blank in `Surv` depends on the event. `has_event` is of the people kept."""
    status = given.events.sum(1)
    dropped = status[np.isnan(given.start + given.stop + status)]
    known, share = dropped[~np.isnan(dropped)], has_event.mean()
    if len(dropped) >= 5 and (share == 1 or (not known.any() and (1 - share) ** len(known) < 1e-4)):
        whose, remedy = "seem to be the censored, so risks are too high", "when follow-up ended"
    elif len(dropped) >= 5 and known.all() and share ** len(known) < 1e-4:
        whose, remedy = "all had the event, so risks are too low", "when it happened"
    else:
        return None
    return (
        f"The {len(dropped):,} rows that are dropped for a blank in Surv() {whose}. Give each of "
        f"them a status, and the time {remedy}."
    )


def _within(
    reading: Reading, given: Spells, cuts: np.ndarray, reach: float
) -> tuple[Reading, Spells]:
    """Follow-up is censored at the last cut."""
    whose = reading.periods
    start, stop = (cutting.on_the_cuts(times, cuts, reach) for times in given[:2])
    # Nobody's whole time at risk is rounded away.
    vanishes = (start[whose.is_first] >= stop[whose.is_last])[whose.person]
    start, stop = np.where(vanishes, given[:2], (start, stop))
    events = given.events * (stop <= cuts[-1])[:, None]
    inside = (start < cuts[-1]) | ((stop <= cuts[-1]) & ~whose.is_first)
    if not inside.all():
        absent = (whose.is_first & ~inside).sum()
        caution = f"{absent:,} people have no time at risk within the periods, so are left out."
        reading = reading.only(inside).with_cautions(caution if absent else None)
    start, stop = np.maximum(start[inside], cuts[0]), np.minimum(stop[inside], cuts[-1])
    return reading, given._replace(start=start, stop=stop, events=events[inside])


def _person_periods(
    reading: Reading,
    given: Spells,
    cuts: np.ndarray,
    changing: list[str],
    start_column: str | None,
    remarks: list[str],
) -> Reading:
    """A row of the user's is in force in the periods whose time at risk begins within it."""
    whose, request, (start, stop, events, *_) = reading.periods, reading.request, given
    first = np.where(
        whose.is_first, np.searchsorted(cuts, start, "right") - 1, cuts.searchsorted(start)
    )
    count = np.maximum(cuts.searchsorted(stop) - first, 0)
    cutting.check_size(count.sum(), "Use fewer periods.")
    source = np.arange(len(count)).repeat(count)
    period = first[source] + np.arange(len(source)) - (count.cumsum() - count)[source]
    person, time = whose.person[source], (cuts[period] + cuts[period + 1]) / 2
    periods = Periods(person, time, cuts[period + 1], late_entry=True)
    entry, exit = start[whose.is_first], stop[whose.is_last]
    begin, end = np.maximum(cuts[period], entry[person]), np.minimum(cuts[period + 1], exit[person])
    ended = events[whose.is_last][person] * periods.is_last[:, None]

    # What changed after a treatment cannot have caused it.
    arm = pd.factorize(columns.column(reading.frame, request.treatment))[0]
    is_new = whose.is_first | (arm != np.roll(arm, 1))
    since = np.maximum.accumulate(np.arange(len(arm)) * is_new)[source]
    deciding = np.where(~periods.is_first & (since > np.roll(source, 1)), since, source)

    times = {str(reading.coding.clock): time} | (
        {start_column: cuts[period]} if start_column else {}
    )
    frame = columns.assigned(reading.frame[_used(reading.coding)].take(source), times)
    covered = cutting.covered_times(entry, exit)
    follow_up = FollowUp(
        source, deciding, begin, end, period, reading.frame, cuts, covered, changing, start_column,
        given.in_days, remarks,
    )  # fmt: skip
    kept = reading.kept._replace(
        positions=reading.kept.positions[source],
        observed=np.ones(len(source), bool),
        periods=periods,
        gaps={},
    )
    per_row = {k: v[source] for k, v in reading.per_row.items() if k != "frequency"}
    y = np.column_stack([ended, end - begin])
    made = reading.changed(
        frame=frame, kept=kept, y=y, per_row=per_row, events=ended.any(1), follow_up=follow_up
    )
    in_last_period = start > begin[periods.is_last][whose.person]
    late = in_last_period & (arm != arm[source[periods.is_last]][whose.person])
    has_event = events[whose.is_last].any(1)
    return made.with_cautions(_late_changes(request, np.bincount(whose.person, late)[has_event]))


def _late_changes(request: Request, changes: np.ndarray) -> str | None:
    """`changes` counts, for each event, those of the treatment within its period."""
    if (share := np.mean(changes > 0)) <= 0.05 or request.pattern == "fixed":
        return None
    return (
        f"{share:.0%} of the events fall in a period in which {request.treatment!r} changed. They "
        "count under the earlier treatment, which biases its effect. Use narrower periods."
    )
