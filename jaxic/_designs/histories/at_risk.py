"""What every outcome that is written as `Surv(...)` does with its time at risk."""

import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.protocols import Times
from jaxic._designs.histories import cuts, patterns
from jaxic._designs.histories.dropout import read_censoring
from jaxic._designs.reading.reading import FollowUp, Reading
from jaxic._designs.reading.spells import in_days
from jaxic._designs.request import is_given

BASELINE = "baseline hazard"


def with_censoring(reading: Reading) -> Reading:
    """Its model has the steps that the events of all causes together would give."""
    if not is_given(reading.request.censoring):
        return reading
    own = reading.timed
    with_events = own.period[reading.events]
    steps = cuts.steps_of(with_events, len(own.cuts) - 1, reading.request.periods)
    step = steps[np.clip(own.period, with_events.min(), with_events.max())]
    return reading.changed(
        dropout=read_censoring(reading, step, cuts.step_count(reading.request.periods))
    )


def asked_times(own: FollowUp, times: Times, latest: float) -> np.ndarray:
    """As numbers, from the first entry to `latest`. By default, the end of each period."""
    low, high = own.covered[0, 0], own.covered[-1, 1]
    if times is None:
        return np.minimum(own.cuts[np.unique(own.period) + 1], high)
    wanted = in_days(times, "The times", own.in_days)
    if (outside := wanted[(wanted < low * (1 - 1e-10)) | (wanted > latest * (1 + 1e-10))]).size:
        raise InputError(
            f"The time {outside[0]:g} is outside follow-up, which runs from {low:g} to {high:g}."
        )
    return wanted


def facts(reading: Reading, hazard: str) -> list[tuple[str, str]]:
    """Lines of the summary. `hazard` says what shape that has."""
    own, people = reading.timed, reading.periods.is_first.sum()
    read = [patterns.in_words(reading.treatments[0].course), *own.remarks]
    if own.begin[reading.periods.is_first].max() > 0:
        read.append(f"late entry, so curves start at {own.covered[0, 0]:g}")
    events, time = reading.y[:, : len(reading.response.causes)].sum(0), np.sum(own.end - own.begin)
    counts = [
        f"{people:,} people",
        *map("{:,.0f} {}".format, events, ("events", "competing events")),
    ]
    counts += [f"{people - sum(events):,.0f} censored", f"time at risk {time:,.6g}"]
    periods = f"{len(reading.periods.period_labels):,} periods, {len(own.period):,} person-periods"
    periods = "one row a person" if reading.periods.is_first.all() else periods
    return [
        ("Read", "; ".join(read)),
        ("Follow-up", ", ".join(counts)),
        ("Hazard", f"{periods}, {hazard}"),
    ]


def step_label(own: FollowUp | None, cause: int, step: int) -> str:
    """The times that a step of the baseline lies between."""
    assert own is not None and own.steps is not None
    steps = own.steps[:, cause]
    if not (periods := np.flatnonzero(steps == step)).size:
        return f"step {step + 1}"
    edges = own.cuts[np.flatnonzero(np.diff(steps, prepend=-1, append=-1))]
    digits = next(d for d in range(4, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    return f"{own.cuts[periods[0]]:.{digits}g} to {own.cuts[periods[-1] + 1]:.{digits}g}"
