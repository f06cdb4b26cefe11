"""What the offsets of long data say of an event's periods: how long each is, if they agree."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxic._designs.reading.reading import Reading

_SAME_LENGTH = 0.12  # on the scale of the offset, a log. Calendar months differ by up to 0.10


class Lengths(NamedTuple):
    offsets: np.ndarray  # of a whole period, for each
    end_at_events: bool  # whether a row with an event has only the time until then


def read_lengths(reading: Reading) -> Lengths | None:
    """None if rows of one period differ in length, so that hazards add up to no risk."""
    if (offset := reading.per_row.get("offset")) is None:
        return Lengths(np.zeros(len(reading.periods.period_labels)), False)
    if (whole := _whole_offsets(reading, offset)) is None:
        return None
    is_short = offset < whole[reading.periods.index] - _SAME_LENGTH
    return Lengths(whole, bool(is_short[reading.events].any()))


def unequal_lengths(reading: Reading) -> str | None:
    name, kind = reading.request.offset, reading.response.kind
    if (lengths := read_lengths(reading)) is None:
        return (
            f"Rows of one period differ in their offset, {name!r}, so effects() gives the "
            f"{'rate' if kind.is_rate else 'hazard'} at an offset of zero, and no risk. For risks, "
            "give periods of one length."
        )
    if not lengths.end_at_events or kind.is_rate:
        return None
    return (
        f"The offset {name!r} is shorter on rows with an event. A binomial hazard needs the whole "
        "period's length there, so its risks are too high. For the time until the event, use "
        "family='poisson'."
    )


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
