"""The outcome of long data: an event, a measure in each period, or one at the end."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._base.protocols import Times
from jaxic._designs import measures
from jaxic._designs.design import Quantity
from jaxic._designs.histories import kinds, patterns
from jaxic._designs.histories.dropout import read_dropout
from jaxic._designs.histories.hazards import Lengths, read_lengths
from jaxic._designs.histories.spacing import infer_late_entry
from jaxic._designs.measures import Measure
from jaxic._designs.reading.periods import in_time_order
from jaxic._designs.reading.reading import Coding, Reading, parsed_coding, usable, with_outcome
from jaxic._designs.request import Request
from jaxic._tables.times import listed, position_of


@dataclasses.dataclass(frozen=True)
class Periodic:
    own_method: ClassVar[str | None] = None

    kind: str  # "event", "repeated" or "final"
    neutral: int  # the value, or the category's code, that means no event
    late_entry: bool

    @staticmethod
    def suits(request: Request) -> bool:
        return request.is_long and not request.is_timed

    @classmethod
    def infer(
        cls, request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
    ) -> tuple[Self, Reading]:
        reading = _in_order(*parsed_coding(request, frame, caller))
        kind, neutral, cautions = kinds.infer_kind(reading)
        reading = kinds.as_kind(reading.with_cautions(*cautions), kind, neutral).with_types()
        late_entry, caution = infer_late_entry(reading)
        outcome = cls(kind, neutral, late_entry)
        return outcome, outcome._on_its_clock(reading.with_cautions(caution))

    def read(self, coding: Coding, frame: pd.DataFrame) -> Reading:
        reading = kinds.as_kind(_in_order(coding, frame), self.kind, self.neutral)
        return self._on_its_clock(reading.with_types())

    def _on_its_clock(self, reading: Reading) -> Reading:
        if self.late_entry:
            periods = dataclasses.replace(reading.periods, late_entry=True)
            reading = reading.changed(kept=reading.kept._replace(periods=periods))
        reading = reading.changed(dropout=read_dropout(reading))
        return reading.with_cautions(kinds.missing_outcomes(reading, self.kind))

    def absorbed(self, reading: Reading, side: list[Term]) -> list[Term]:
        return []

    def measure(self, reading: Reading, quantity: Quantity, times: Times) -> Measure:
        response, labels = reading.response, reading.periods.period_labels
        seen = np.flatnonzero(kinds.assessed(reading))
        if (lengths := read_lengths(reading) if self.kind == "event" else None) is not None:
            return self._of_an_event(reading, lengths, seen, quantity, times)
        if quantity != "effects":
            unequal = "survival() needs periods of one length, and the offsets show others."
            raise InputError(unequal if self.kind == "event" else measures.NO_EVENT)
        plain = measures.plain_measure(response, "offset" in reading.per_row)
        name = "mean" if self.kind == "repeated" and plain.name == "risk" else plain.name
        if self.kind == "event":
            name = "rate" if response.kind.is_rate else "hazard"
        return plain._replace(name=name, by_time={"period": seen}, times=[labels[t] for t in seen])

    def _of_an_event(
        self, reading: Reading, lengths: Lengths, seen: np.ndarray, quantity: Quantity, times: Times
    ) -> Measure:
        categories, count = reading.response.categories, seen[-1] + 1
        labels = reading.periods.period_labels[:count]
        causes = [k for k in range(len(categories)) if k != self.neutral] if categories else [0]
        is_event = np.isin(np.arange(len(categories or [0])), causes)
        # The rows of `shown` are the risk of each entry of the mean, and then the chance of none.
        shown = np.eye(len(is_event) + 1)[:, causes]
        if quantity == "effects" and categories:
            shown = np.insert(shown, self.neutral, np.eye(len(shown))[-1], axis=1)
        elif categories:
            categories = [categories[k] for k in causes]
        is_rate = lengths.end_at_events and reading.response.kind.is_rate
        by_period = {
            "is_event": np.isin(np.arange(count), seen)[:, None] * is_event,
            "is_rate": np.full(count, is_rate),
            "shown": np.broadcast_to(shown, (count, *shown.shape)),
            "offset": lengths.offsets[:count],
        }
        periods = np.arange(count)[-1 if quantity == "effects" else 0 :]
        if times is not None:
            periods = np.array([position_of(time, labels) for time in listed(times)], int)
        found = Measure(
            "risk", measures.risks, by_period, {"period": periods}, [labels[t] for t in periods],
            categories, (0, 1), len(causes) > 1,
        )  # fmt: skip
        if quantity != "restricted_mean":
            return found
        limits = (0, int(periods[0]) + 1)
        return found._replace(name="restricted mean", function=measures.periods_free, limits=limits)

    def facts(self, reading: Reading) -> list[tuple[str, str]]:
        periods, dropout, course = reading.periods, reading.dropout, reading.treatments[0].course
        read = [
            f"{reading.response.name} as {kinds.IN_WORDS[self.kind]} (outcome_kind={self.kind!r})",
            patterns.in_words(course),
            *periods.remarks,
        ]
        untreated = course.arms.labels[course.untreated or 0] if course.arms else 0
        if untreated != 0 and course.pattern != "fixed":
            read.append(f"{untreated} as the untreated arm")
        if self.late_entry or not periods.share_a_clock:
            read.append("late entry" if self.late_entry else "periods from each person's first row")
        counts = [f"{periods.is_first.sum():,} people", f"{len(periods.period_labels):,} periods"]
        counts += [] if reading.events is None else [f"{reading.events.sum():,} events"]
        counts.append(f"{0 if dropout is None else dropout.lost.sum():,} dropouts")
        if dropout is not None:
            when = "after" if dropout.after_the_outcome else "before"
            counts[-1] += f", {when} the period's outcome"
        return [("Read", "; ".join(read)), ("Follow-up", ", ".join(counts))]


def _in_order(coding: Coding, frame: pd.DataFrame) -> Reading:
    order = in_time_order(frame, str(coding.request.id), str(coding.request.time))
    return with_outcome(usable(coding, frame, order))
