"""What the means of long data are, and how those of an event add up to risks."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxic._designs.histories.outcomes import OutcomeRead, assessed
from jaxic._designs.measures import Incidences, Measure, Risks, plain_measure
from jaxic._designs.reading import Reading

_SAME_LENGTH = 0.12  # on the scale of the offset, a log. Calendar months differ by up to 0.10


def measure_of(reading: Reading, outcome: OutcomeRead) -> tuple[Measure, str | None]:
    """For every period that has outcomes, with any caution."""
    response, offset, seen = reading.response, reading.per_row.get("offset"), assessed(reading)
    periods = tuple(np.flatnonzero(seen).tolist())
    times = [reading.periods.period_labels[t] for t in periods]
    plain = dataclasses.replace(
        plain_measure(response, offset is not None), periods=periods, times=times
    )
    if outcome.kind != "event":
        is_prevalence = outcome.kind == "repeated" and plain.name == "risk"
        return dataclasses.replace(plain, name="mean" if is_prevalence else plain.name), None

    periods, times = tuple(range(periods[-1] + 1)), reading.periods.period_labels[: periods[-1] + 1]
    shared: dict[str, Any] = vars(plain) | {
        "name": "risk",
        "periods": periods,
        "times": times,
        "limits": (0, 1),
    }
    caution, cut_short = None, False
    if offset is not None:
        if (whole := _whole_offsets(reading, offset)) is None:
            name = "rate" if response.kind.is_rate else "hazard"
            return dataclasses.replace(plain, name=name), (
                f"Rows of one period differ in their offset, {reading.request.offset!r}, so "
                f"effects() gives the {name} at an offset of zero, and no risk. For risks, give "
                "periods of one length."
            )
        shared["offsets"] = whole
        cut_short = bool(
            (offset < whole[reading.periods.index] - _SAME_LENGTH)[outcome.events].any()
        )
        if cut_short and not response.kind.is_rate:
            caution = (
                f"The offset {reading.request.offset!r} is shorter on rows with an event. A "
                "binomial hazard needs the whole period's length there, so its risks are too high. "
                "For the time until the event, use family='poisson'."
            )
    if response.categories is None:
        return Risks(
            **shared, assessed=seen, are_rates=cut_short and response.kind.is_rate
        ), caution
    entries = tuple(range(len(response.categories)))
    return Incidences(**shared, assessed=seen, neutral=outcome.neutral, entries=entries), caution


def _whole_offsets(reading: Reading, offset: np.ndarray) -> np.ndarray | None:
    """Each period's offset for a person who is followed all through it, if they all have one."""
    periods = reading.periods
    whole = pd.Series(offset).groupby(periods.index).max().to_numpy()
    completed = pd.Series(offset[~periods.is_last]).groupby(periods.index[~periods.is_last])
    if periods.is_last.all() and np.ptp(offset) > _SAME_LENGTH:
        return None
    if (whole[completed.min().index] - completed.min() > _SAME_LENGTH).any():
        return None
    # Nobody goes on from the last period, so there the longest rows stand for the whole.
    typical = pd.Series(offset).where(offset >= whole[periods.index] - _SAME_LENGTH)
    return typical.groupby(periods.index).median().to_numpy()


def at_the_end(measure: Measure) -> Measure:
    """What `effects` reports: for an event, the risk by the last period alone."""
    if not isinstance(measure, Risks | Incidences) or measure.times is None:
        return measure
    return dataclasses.replace(measure, periods=measure.periods[-1:], times=measure.times[-1:])


def of_each_cause(measure: Measure) -> Measure | None:
    """What `survival` reports, if the measure is a risk."""
    if not isinstance(measure, Incidences):
        return measure if isinstance(measure, Risks) else None
    assert measure.categories is not None
    entries = tuple(k for k in measure.entries if k != measure.neutral)
    causes = [measure.categories[k] for k in entries]
    return dataclasses.replace(
        measure, entries=entries, categories=causes, is_incidence=len(causes) > 1
    )
