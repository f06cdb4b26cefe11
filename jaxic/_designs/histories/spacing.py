"""Whether the rows of long data are the periods that the analysis takes them for."""

import numpy as np

from jaxic._base.errors import InputError
from jaxic._designs.design import Sample
from jaxic._designs.reading.reading import Reading
from jaxic._formulas.aliases import called
from jaxic._formulas.terms import calls, variables
from jaxic._tables.columns import comparable

_UNEQUAL = 0.25  # as a share of the usual step. Calendar months differ by less
_RESHAPE = (
    "For a time to an event, write the outcome as Surv(time, event) with a row for each person, or "
    "as Surv(start, stop, event) with id={id!r} and periods=, and omit time= and family=. "
    "Or give a row for each person and period of one length. With a row's number of periods in a "
    "column n: rows = d.loc[d.index.repeat(d.n)].reset_index(drop=True); rows['period'] = "
    "rows.groupby({id!r}).cumcount(); and keep the event on each person's last row alone."
)


def check_lengths(reading: Reading) -> str | None:
    """A row's hazard is for one period, so rows of an event must be equally long."""
    periods, request = reading.periods, reading.request
    reshape, is_event = _RESHAPE.format(id=request.id), reading.events is not None
    alone = periods.is_first & periods.is_last
    if (
        alone.sum() > 0.9 * periods.is_first.sum()
        and (periods.starts_late & alone).sum() > 0.05 * alone.sum()
    ):
        found = (
            f"{alone.sum():,} people have one row each, at different values of {request.time!r}, "
            f"such as {reading.first(periods.starts_late & alone)}. time= says which period a row "
            f"is, not how long a person was followed. {reshape}"
        )
        if is_event and request.offset is None:
            raise InputError(found)
        return found
    if not is_event or request.offset is not None or alone.all():
        return None
    usual = np.nanmedian(periods.steps)
    if not (odd := np.abs(periods.steps - usual) > _UNEQUAL * usual).any():
        return None
    found = (
        f"{odd.sum():,} rows are of unequal length, or follow a gap: first for "
        f"{reading.first(odd)}, {periods.steps[odd][0]:g} after the previous row, where {usual:g} "
        "is usual. Each row counts as one period at risk, whatever its length."
    )
    has_time = bool(_changing(reading))
    if periods.on_a_grid and not periods.after_a_gap.any():  # one uneven schedule for everybody
        return (
            None
            if has_time
            else f"{found} Add C({request.time}) to the formula, for a hazard in each."
        )
    only_the_last = (odd <= periods.is_last & (periods.steps < usual)).all() and not has_time
    if odd.sum() > 0.1 * (~periods.is_first).sum() and not (
        only_the_last or _are_gaps(periods.steps / usual)
    ):
        raise InputError(f"{found} {reshape}")
    if has_time and not periods.on_a_grid and (odd <= periods.is_last).all():
        raise InputError(
            f"{found} A last row's time would reveal its event to the formula. {reshape}"
        )
    return f"{found} {reshape}"


def _are_gaps(steps: np.ndarray) -> bool:
    """Whether the steps, as multiples of the usual one, look like periods that were missed."""
    steps = steps[~np.isnan(steps)]
    return bool(
        (np.abs(steps - steps.round()) < _UNEQUAL).all()
        and steps.min() > 0.5
        and (steps < 1.5).mean() > 0.7
    )


def infer_late_entry(reading: Reading) -> tuple[bool, str | None]:
    """Whether people who start at different times share that clock, and any caution."""
    periods, time, is_event = reading.periods, reading.request.time, reading.events is not None
    if not (late := periods.starts_late).any() or periods.is_last.all():
        return False, None
    changing = [comparable(reading.table.frame[name]) for name in _changing(reading)]
    on_the_clock = periods.on_a_grid and all(periods.by_time(each) is not None for each in changing)
    are_few = late.sum() <= 0.1 * periods.is_first.sum()
    found = f"{late.sum():,} people start late, first {reading.first(late)}."
    if on_the_clock and (are_few or (is_event and changing and not periods.is_dated)):
        return True, (
            f"{found} That is read as late entry: results run on the clock of {time!r}, and lag() "
            "and cum() know nothing from before entry. To count from each person's own start, "
            "number their rows from 0 and pass that as time=."
        )
    if periods.is_dated or not (is_event or any(periods.by_time(v) is not None for v in changing)):
        return False, None
    return False, (
        f"{found} Results count periods from each person's own entry, and not on the clock of "
        f"{time!r}. If that is meant, number each person's rows from 0 and pass that as time=."
    )


def _changing(reading: Reading) -> list[str]:
    """The formula's covariates that change within a person."""
    table = reading.table
    terms = [term for side in reading.parsed.right_sides for term in side]
    names = variables(terms, table.frame.columns) - {*reading.request.treatments}
    return sorted(
        name for name in names if not reading.periods.is_fixed(comparable(table.frame[name]))
    )


def _running_calls(reading: Reading) -> set[str]:
    """Which of `lag` and `cum` any formula calls."""
    return {called(call) for call in calls(reading.parsed.predictors)} & {"lag", "cum"}


def check_gaps(sample: Sample) -> None:
    reading, looks_back = sample.reading, _running_calls(sample.reading)
    numerator_lags = reading.parsed.numerator is None and any(r.past for r in sample.exposed.ratios)
    if (looks_back or numerator_lags) and (gaps := reading.periods.after_a_gap).any():
        reader = f"{min(looks_back)}()" if looks_back else "the numerator's previous treatment"
        raise InputError(
            f"{gaps.sum():,} rows follow a gap in their person's periods, first for "
            f"{reading.first(gaps)}, and {reader} would span it. Add the missing rows, end those "
            "histories at the gap, or number each person's visits and pass that as time=."
        )


def check_widths(reading: Reading) -> None:
    """Of the periods of `Surv`, the last may be cut short, and with late entry the first."""
    widths, is_fixed = np.diff(reading.timed.cuts), reading.treatments[0].course.pattern == "fixed"
    inner = widths[int(reading.timed.cuts[0] > 0) : -1]
    is_uneven = (inner < widths.max() * (1 - 1e-6)).any()
    if (_running_calls(reading) or not is_fixed) and is_uneven:
        raise InputError(
            "A treatment that changes, lag() and cum() all need periods of one width. Pass that "
            "width as periods=."
        )
