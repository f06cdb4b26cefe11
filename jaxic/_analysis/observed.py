"""What the people who keep to each treatment show by themselves, with no formula."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._analysis.effects import Estimate, mean_figures, pooled_estimate
from jaxic._analysis.questions import Question
from jaxic._analysis.shared import Analysis, FittedAnalysis
from jaxic._base.errors import InputError
from jaxic._designs.histories.kinds import causes_by_row


class Spells(NamedTuple):
    """Rows at risk. In long data, period k runs from k - 1 to k."""

    begin: np.ndarray
    end: np.ndarray
    events: np.ndarray  # (rows, causes)
    weight: np.ndarray
    draw: np.ndarray  # the person or cluster
    subgroup: np.ndarray

    def only(self, wanted: np.ndarray) -> "Spells":
        return Spells(*(part[wanted] for part in self))

    def at_risk(self, time: float, start: float) -> int:
        return int(_reach(self.begin, self.end, time, start).sum())


def _reach(begin: np.ndarray, end: np.ndarray, time: float, start: float) -> np.ndarray:
    """Which rows reach that time or, at the `start` of follow-up, which begin it."""
    time -= 1e-10 * abs(time)
    return ((begin < time) | (begin <= start)) & (end >= time)


def spells_of(analysis: FittedAnalysis, question: Question) -> dict[Any, Spells] | None:
    """For each of the question's scenarios, unless those are doses."""
    reading, own, followers = (
        analysis.reading,
        analysis.reading.follow_up,
        question.scenarios.followers,
    )
    if followers is None or reading.events is None:
        return None
    if own is None:
        end = 1.0 * reading.periods.index
        times, events = (end - 1, end), causes_by_row(reading)
    else:
        times, events = (own.begin, own.end), reading.y[:, : len(reading.response.causes)]
    person, weights = reading.periods.person, analysis.weighted.weighting.weights
    further = (reading.per_row.get("cluster", person), question.groups.argmax(1)[person])
    found = {}
    for label, (rows, places) in followers().items():
        parts = [part[rows] for part in (*times, events, *further)]
        whole = Spells(parts[0], parts[1], parts[2], weights[places], *parts[3:])
        found[label] = whole.only(reading.observed[rows])
    return found


def checked_spells(tables: Sequence[FittedAnalysis], question: Question) -> list[dict[Any, Spells]]:
    each = [spells_of(own, question.of(own)) for own in tables]
    if each[0] is None or tables[0].reading.treatments[0].arms is None:
        raise InputError("Kaplan-Meier curves need an event over time, and a treatment in arms.")
    if tables[0].design.required:
        raise InputError(
            "The covariates in stabilize still confound the weighted data, and so would bias "
            "Kaplan-Meier curves. Leave them out of it."
        )
    return [own for own in each if own is not None]


class Curve:
    """Aalen and Johansen's weighted risk of one cause. With no other, it is Kaplan and Meier's."""

    def __init__(self, spells: Spells, cause: int = 0) -> None:
        self._spells, self._events = spells, (spells.events[:, cause], spells.events.sum(1))
        self.times, count = (times := np.unique(spells.end)), len(times)
        # A row is at risk at the times from the first of these places to before the second.
        self._from, self._to = (np.searchsorted(times, own, "right") for own in spells[:2])
        entering, leaving = (
            np.bincount(k, spells.weight, count + 1) for k in (self._from, self._to)
        )
        self._at_risk = np.cumsum(entering - leaving)[:-1]
        self._hazards = [
            np.bincount(self._to - 1, spells.weight * d, count) / self._at_risk
            for d in self._events
        ]
        self._free = np.cumprod(np.append(1, 1 - self._hazards[1]))[:-1]
        self._risks = np.append(0, np.cumsum(self._free * self._hazards[0]))

    def at(self, times: np.ndarray) -> np.ndarray:
        """NaN once nobody is left."""
        found = self._risks[np.searchsorted(self.times, times * (1 + 1e-12), "right")]
        return np.where(times * (1 - 1e-10) <= self.times.max(initial=-np.inf), found, np.nan)

    def error(self, time: float) -> float:
        """From each draw's influence, with the weights as known."""
        count = np.searchsorted(self.times, time * (1 + 1e-12), "right")
        counts, left = np.arange(len(self.times)) < count, 1 - self._hazards[1]
        # How the risk by then moves with each step of the cause's hazard, and of all hazards.
        later = (self._risks[count] - self._risks[1:]) / np.where(left > 1e-12, left, np.inf)
        influence = np.zeros(len(self._to))
        for slope, d, hazard in zip((self._free, -later), self._events, self._hazards, strict=True):
            step = counts * slope / self._at_risk
            expected = np.append(0, np.cumsum(step * hazard))
            influence += d * step[self._to - 1] - expected[self._to] + expected[self._from]
        return float(
            np.linalg.norm(np.bincount(self._spells.draw, self._spells.weight * influence))
        )


def clock_times(analysis: Analysis, question: Question) -> tuple[np.ndarray, float]:
    """The question's times as `Spells` count them, and the start of follow-up."""
    if (own := analysis.reading.follow_up) is None:
        return 1.0 * question.measure.by_time["period"], -1.0
    return np.array(question.measure.times), own.covered[0, 0]


def numbers_at_risk(analysis: Analysis, question: Question) -> dict[Any, int]:
    """At each of the question's times, under any treatment."""
    reading, (times, start) = analysis.reading, clock_times(analysis, question)
    own, period = reading.follow_up, 1.0 * reading.periods.index
    begin, end = (period - 1, period) if own is None else (own.begin, own.end)
    counts = [reading.frequency[_reach(begin, end, t, start)].sum() for t in times]
    return dict(zip(question.measure.times or (), map(round, counts), strict=False))


def kaplan_meier(tables: Sequence[FittedAnalysis], question: Question) -> pd.DataFrame:
    each, measure = checked_spells(tables, question), question.measure
    (times, start), parts = clock_times(tables[0], question), []
    for cause, category in enumerate(measure.categories or [None]):
        for arm in each[0]:
            spells = [own[arm] for own in each]
            risks = pooled_estimate([_risks(Curve(own, cause), times) for own in spells])
            shown = risks._replace(value=question.shown(risks.value))
            counts = [
                [(own.at_risk(t, start), own.events[own.end <= t, cause].sum()) for t in times]
                for own in spells
            ]
            at_risk, events = np.mean(counts, 0).round().astype(int).T
            labels = {"time": measure.times, "category": category, "quantity": question.level}
            figures = mean_figures(shown, (0, 1), question.alpha)
            counted = {"at_risk": at_risk, "events": events}
            parts.append(pd.DataFrame(labels | {"arm": [arm] * len(times)} | figures | counted))
    table = pd.concat(parts).sort_index(kind="stable", ignore_index=True)
    table.attrs["intervals"] = "They treat the weights as known."
    return table if len(measure.categories or ()) > 1 else table.drop(columns="category")


def _risks(curve: Curve, times: np.ndarray) -> Estimate:
    risks = curve.at(times)
    return Estimate(risks, np.array([*map(curve.error, times)]) + 0 * risks)
