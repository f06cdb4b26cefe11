"""Signs that the times of `Surv(...)` cannot give the curves that are drawn from them."""

import numpy as np

from jaxic._designs.reading.reading import Reading

_FIRST_SERIAL_DATE = 3652  # 1980 in R, whose count starts last
_FEW, _MANY = 10, 50  # people at risk
_VISIBLE = 0.01  # in a survival curve


def _people(reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Each one's entry and exit."""
    return reading.timed.begin[reading.periods.is_first], reading.timed.end[reading.periods.is_last]


def _risk_sets(reading: Reading) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times of events of any cause, how many each has, and how many are then at risk."""
    times, events = np.unique(reading.timed.end[reading.events], return_counts=True)
    entered, left = (np.searchsorted(np.sort(own), times) for own in _people(reading))
    return times, events, entered - left


def serial_dates(reading: Reading) -> str | None:
    entry, exit = _people(reading)
    if reading.timed.in_days or entry.min() < _FIRST_SERIAL_DATE or not np.ptp(entry):
        return None
    if (entry % 1).any() or (exit % 1).any():
        return None
    return (
        f"The entries, from {entry.min():.0f} to {entry.max():.0f}, look like dates stored as "
        "numbers. They are read as late entry on one clock. To count from each person's own "
        "entry, convert them to dates, or write Surv(exit - entry, event). If they are ages in "
        "days, give them in years."
    )


def few_at_risk(reading: Reading) -> str | None:
    """With late entry, a curve rests on whoever came first, however many come later."""
    covered, remedy = reading.timed.covered, "Leave out the follow-up before that, or those people."
    if len(covered) > 1:
        return (
            f"Nobody is at risk from {covered[0, 1]:g} to {covered[1, 0]:g}, so curves are flat "
            f"there, and say nothing of the risk until {covered[-1, 0]:g}. {remedy}"
        )
    times, _, at_risk = _risk_sets(reading)
    to_come = np.maximum.accumulate(at_risk[::-1])[::-1]
    if not (thin := np.flatnonzero((at_risk < _FEW) & (to_come >= _MANY))).size:
        return None
    return (
        f"Few are at risk at the event at {times[thin[0]]:g}, only {at_risk[thin[0]]}, and every "
        f"later point of a curve rests on them. {_FEW} or more are at risk from "
        f"{times[thin[-1] + 1]:g}. {remedy}"
    )


def coarse_times(reading: Reading) -> str | None:
    """A time that is rounded up counts the rest of its unit as time at risk."""
    own, (times, events, at_risk) = reading.timed, _risk_sets(reading)
    observed = np.cumprod(1 - events / at_risk)
    of_ties = np.cumsum(events * (events - 1.0) / (2.0 * at_risk**2) * (at_risk >= 2 * _FEW))
    if (observed * of_ties).max() <= _VISIBLE:
        return None
    exposure = np.bincount(own.period, own.end - own.begin)
    hazards = np.bincount(own.period, reading.events) / np.where(exposure > 0, exposure, 1)
    ends = own.cuts[1 : len(exposure) + 1]
    fitted = np.exp(-np.cumsum(hazards * np.diff(own.cuts)[: len(ends)]))
    gap = np.abs(fitted - np.append(1, observed)[np.searchsorted(times, ends, "right")]).max()
    gap = gap if reading.request.has_steps else (observed * of_ties).max()
    if gap <= _VISIBLE:
        return None
    unit = np.diff(times, prepend=0).min()
    return (
        f"The events are tied at {len(times):,} distinct times, so the times look rounded, and "
        f"survival is off by up to {gap:.2f}. Use finer times. If each is the end of the unit in "
        f"which the event fell, write Surv(time - {unit / 2:g} * event, event) with "
        f"periods={unit:g}, or give long data with a row for each unit."
    )
