"""Where the follow-up of `Surv(...)` is cut into periods, and which of those share a hazard."""

from typing import Any

import numpy as np

from jaxic._base.errors import InputError, listing
from jaxic._base.memory import check_fits
from jaxic._designs.reading.reading import MOST_STEPS
from jaxic._designs.reading.spells import Spells, in_days

MOST_PERSON_PERIODS = 20_000_000
_LEAST_BYTES = 400  # that a person-period takes in a fit of the smallest formula
_EVENTS_A_STEP = 5
_NEAR = 0.05  # of a period's width. Summer time moves a day's start by 0.04


def read_cuts(periods: Any, given: Spells, changing: list[str], shared: bool = False) -> np.ndarray:
    """From the option `periods`. `changing` names the columns that change within a person.

    By default each cause adds cuts for its own steps, unless those are `shared`.
    """
    first, last = given.start.min(), given.stop.max()
    if periods is None:
        if changing:
            verb = "changes" if len(changing) == 1 else "change"
            width = float(f"{np.median(given.stop - given.start) / 4:.1g}")
            raise InputError(
                f"{listing(changing, 4)} {verb} within a person, so follow-up must be cut into "
                f"periods. Pass their width, such as periods={width:g}, which is about a quarter "
                "of the usual row. A change counts from the next period."
            )
        causes = [np.sort(given.stop[d > 0]) for d in given.events.T if d.any()]
        own = [_shared_cuts(causes)] if shared and causes else map(_own_cuts, causes)
        cuts = np.unique(np.concatenate([[first, last], *own]))
        cuts = cuts[cuts >= first]
        return cuts[np.append(np.diff(cuts) > 1e-10 * cuts[1:], True)]
    cuts = in_days(periods, "periods", given.in_days)
    if np.ndim(periods):
        if len(cuts) < 2 or (np.diff(cuts) <= 0).any() or cuts[0] < 0:
            raise InputError("periods must be a width, or two or more rising cuts, usually from 0.")
        if cuts[-1] <= first:
            raise InputError(
                f"No time at risk lies within the periods, from {cuts[0]:g} to {cuts[-1]:g}."
            )
        return np.append(first, cuts[cuts > first * (1 + 1e-10)])
    if (width := cuts[0]) <= 0:
        raise InputError(f"The width of the periods must be positive, not {periods!r}.")
    check_size(max(last - first, np.sum(given.stop - given.start)) / width, "Use wider periods.")
    return width * np.arange(np.floor(first / width + 1e-9), np.ceil(last / width - 1e-9) + 1)


def _own_cuts(times: np.ndarray) -> np.ndarray:
    """For one cause's events, in order. Its hazard starts a little before the first."""
    before = 2 * times[0] - times[times > times[0]][:1]
    return np.concatenate([before, marking_steps(times), times[-1:]])


def _shared_cuts(causes: list[np.ndarray]) -> np.ndarray:
    """Those of all events together. Where a cause starts late or ends early, a cut moves there."""
    every = np.sort(np.concatenate(causes))
    cuts = _own_cuts(every)
    ranks = np.searchsorted(every, cuts, "right")
    for bound in np.concatenate([_own_cuts(times)[[0, -1]] for times in causes]):
        nearest = np.argmin(np.abs(ranks - np.searchsorted(every, bound, "right")))
        cuts[nearest] = bound if 0 < nearest < len(cuts) - 1 else cuts[nearest]
    return cuts


def check_size(count: float, advice: str) -> None:
    if count > MOST_PERSON_PERIODS:
        raise InputError(
            f"That would make about {count:,.0f} person-periods, and the limit is "
            f"{MOST_PERSON_PERIODS:,}. {advice}"
        )
    check_fits(f"About {count:,.0f} person-periods", count * _LEAST_BYTES, advice)


def on_the_cuts(times: np.ndarray, cuts: np.ndarray, reach: float = 0.0) -> np.ndarray:
    """With those moved onto a cut that miss it by `reach` at most, or as 3 * 0.1 misses 0.3."""
    near = _nearest(times, cuts)
    return np.where(np.abs(near - times) <= reach + 1e-10 * times, near, times)


def rounding_of(changes: np.ndarray, cuts: np.ndarray) -> float:
    """How far times miss their cuts, if most of those that miss one lie too near for chance."""
    misses = np.abs(_nearest(changes, cuts) - changes)
    misses = misses[(misses > 1e-10 * changes) & (changes < cuts[-1])]
    near = misses[misses <= _NEAR * np.median(np.diff(cuts))]
    return float(near.max()) if len(near) >= max(3, len(misses) / 2) else 0.0


def _nearest(times: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return cuts[np.searchsorted((cuts[1:] + cuts[:-1]) / 2, times)]


def step_count(periods: Any) -> int:
    """How many steps each cause has room for, on any table."""
    return max(MOST_STEPS, len(periods)) if are_steps(periods) else MOST_STEPS


def steps_of(
    with_events: np.ndarray, n_periods: int, periods: Any, shared: bool = False
) -> np.ndarray:
    """Each period's step, from the period of each event. It is -1 outside the first and last."""
    ordered, every = np.sort(with_events), np.arange(n_periods)
    ends = every if are_steps(periods) else np.unique(marking_steps(ordered))
    ends = every[ordered[0] :] if shared and periods is None else ends
    is_inside = (ordered[0] <= every) & (every <= ordered[-1])
    return np.where(is_inside, np.searchsorted(ends, every), -1)


def are_steps(periods: Any) -> bool:
    return bool(np.ndim(periods)) and len(periods) <= MOST_STEPS + 1


def marking_steps(ordered: np.ndarray) -> np.ndarray:
    """Of the events in time order, those with which the steps end."""
    count = max(1, min(MOST_STEPS, len(ordered) // _EVENTS_A_STEP))
    return ordered[np.arange(1, count) * len(ordered) // count - 1]


def covered_times(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """(stretches, 2): the times between which somebody is at risk."""
    order = np.argsort(start, kind="stable")
    start, reached = start[order], np.maximum.accumulate(stop[order])
    is_new = np.append(True, start[1:] > reached[:-1])
    return np.column_stack([start[is_new], reached[np.roll(is_new, -1)]])
