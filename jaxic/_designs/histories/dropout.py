"""Who leaves a study early, and who could have."""

import numpy as np

from jaxic._base.errors import InputError, warn
from jaxic._designs.histories.kinds import assessed
from jaxic._designs.reading.reading import Dropout, Reading
from jaxic._tables import columns


def read_dropout(reading: Reading) -> Dropout | None:
    """From the column that marks it in long data. None if nobody drops out."""
    if (name := reading.request.dropout) is None:
        return None
    periods, observed = reading.periods, reading.observed
    marks = columns.numbers(columns.column(reading.frame, name))
    if not np.isin(marks[~np.isnan(marks)], (0, 1)).all():
        raise InputError(
            f"The dropout column {name!r} must be 1 on a last row before loss, else 0."
        )
    if (early := (marks == 1) & ~periods.is_last).any():
        raise InputError(
            f"There are rows after a dropout: {name!r} is 1 for {reading.first(early)}, which is "
            "not that person's last row. Remove the later rows, or mark only the last."
        )
    # Follow-up ends there in any case, whether or not the column marks it.
    at_the_end = (periods.index == periods.index.max()) | (
        periods.on_a_grid & (periods.time == periods.time.max())
    )
    complete = at_the_end & observed
    complete = complete if reading.events is None else complete | reading.events
    lost = (marks == 1) & ~complete
    if (unknown := np.isnan(marks) & periods.is_last & ~complete & (marks == 0).any()).any():
        raise InputError(
            f"The dropout column {name!r} is blank on {unknown.sum():,} rows where follow-up ends "
            f"early, first for {reading.first(unknown)}. Put 1 if that person left, and otherwise "
            "0."
        )
    if not lost.any():
        warn(
            f"Nobody drops out by {name!r} before the end of the study, so no dropout model is "
            "fitted."
        )
        return None
    telling = lost & (assessed(reading)[periods.index] | at_the_end)
    if observed[telling].any() and not observed[telling].all():
        raise InputError(
            f"The outcome is missing on {(~observed[telling]).sum():,} of the {telling.sum():,} "
            f"rows that {name!r} marks, first for {reading.first(telling & ~observed)}, so it is "
            "unclear whether people left before or after it. Make it missing on all of them, or on "
            "none."
        )
    after = bool(observed[telling].any())
    possible = (periods.index >= periods.index[lost].min()) & (
        periods.index <= periods.index[lost].max()
    )
    return Dropout("dropout", lost, possible & ~complete if after else possible, after)


def read_censoring(reading: Reading, step: np.ndarray, n_steps: int) -> Dropout | None:
    """That of `Surv`: dropout after the outcome, with an intercept for each `step` that has any."""
    periods, events = reading.periods, reading.events
    assert events is not None
    could_leave = ~events & (periods.index < periods.index.max())
    if not (lost := could_leave & periods.is_last).any():
        warn("Nobody is censored before the last period, so no censoring model is fitted.")
        return None
    has_any = np.isin(step, step[lost])
    return Dropout(
        "censoring", lost, could_leave & has_any, True, np.where(has_any, step, -1), n_steps
    )
