"""What a model's means are called, and how hazards add up to risks.

Means have the axes (people, periods, scenarios, entries), and may have more after those.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxic._base.errors import unknown
from jaxic._base.protocols import Time
from jaxic._designs.response import Response

_STEP = 1e-50


@dataclasses.dataclass(frozen=True, kw_only=True)
class Measure:
    """The model's own means, in some of the periods."""

    name: str  # "mean", "risk", "hazard" or "rate"
    periods: tuple[int, ...] = (0,)  # those that are reported
    times: list[Any] | None = None  # their labels, in long data
    categories: list[Any] | None = None  # the labels of the entries
    limits: tuple[float, float] | None = None  # unless they are those of the family's mean
    offsets: Any = 0.0  # added to the linear index, in each period
    is_incidence: bool = False  # whether other events compete, so that 1 - risk is no survival

    def of(self, means: np.ndarray) -> np.ndarray:
        """The reported values, with their times along the second axis."""
        return means[:, self.periods]

    def at(self, times: Any) -> "Measure":
        """At those of its times alone, unless `times` is None."""
        if times is None or self.times is None:
            return self
        wanted = list(times) if np.ndim(times) else [times]
        if absent := [time for time in wanted if time not in self.times]:
            raise unknown("time", absent[0], self.times)
        periods = tuple(self.periods[self.times.index(time)] for time in wanted)
        return dataclasses.replace(self, periods=periods, times=wanted)

    def slopes_of(self, means: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Their derivatives, from those of the means along a further last axis."""
        return self.of(slopes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compounded(Measure):
    """A measure that is any analytic function of the means in all periods."""

    def slopes_of(self, means: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        # A tiny imaginary step is forward-mode differentiation in NumPy, with nothing to compile.
        return self.of(means[..., None] + 1j * _STEP * slopes).imag / _STEP


@dataclasses.dataclass(frozen=True, kw_only=True)
class Risks(Compounded):
    """The chance of the event by the end of a period."""

    assessed: np.ndarray  # whether each period has outcomes. In any other, no event is recorded
    are_rates: bool = False  # the means are expected counts of events, and not chances of one

    def of(self, means: np.ndarray) -> np.ndarray:
        means = by_period(self.assessed, means) * means
        free = np.exp(-means.cumsum(1)) if self.are_rates else np.cumprod(1 - means, axis=1)
        return 1 - free[:, self.periods]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Incidences(Compounded):
    """The chance of each cause by the end of a period, and in the entry `neutral` that of none."""

    assessed: np.ndarray
    neutral: int
    entries: tuple[int, ...]  # those that are reported

    def of(self, means: np.ndarray) -> np.ndarray:
        hazards = by_period(self.assessed, means) * means
        hazards[:, :, :, self.neutral] = 0
        free = np.cumprod(1 - hazards.sum(3, keepdims=True), axis=1)
        found = (until_then(free) * hazards).cumsum(1)
        found[:, :, :, [self.neutral]] = free
        return found[:, self.periods][:, :, :, self.entries]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PeriodsFree(Compounded):
    """The expected number of periods that end with no event so far."""

    risks: Measure

    def of(self, means: np.ndarray) -> np.ndarray:
        return np.sum(1 - self.risks.of(means), axis=1, keepdims=True)


def periods_free(risks: Measure, until: Time) -> Measure:
    assert risks.times is not None
    count = risks.times.index(risks.at([until]).times[0]) + 1  # type: ignore[index]
    return PeriodsFree(
        name="restricted mean",
        times=[until],
        categories=risks.categories,
        limits=(0, count),
        offsets=risks.offsets,
        risks=risks.at(risks.times[:count]),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Curve(Compounded):
    """The risk of the first cause by any `times`, from hazards that are constant within periods.

    With `is_area`, it is the mean time until then that is free of that cause.
    """

    starts: np.ndarray  # of the periods. In any gap between them, nobody was at risk
    ends: np.ndarray
    is_area: bool = False

    def of(self, means: np.ndarray) -> np.ndarray:
        times, widths = np.array(self.times), by_period(self.ends - self.starts, means)
        total = means.sum(3, keepdims=True)
        leaves = -np.expm1(-total * widths)
        # Of those who leave in a period by any cause, this is the part that counts.
        reach = until_then(np.cumprod(1 - leaves, axis=1)) * (means[:, :, :, :1] / total)
        before = np.cumsum(reach * leaves, axis=1) - reach * leaves
        k = np.searchsorted(self.ends, times)
        # At the very start, a ratio of risks is then its limit, and not 0 / 0.
        into = by_period(np.maximum(times - self.starts[k], 1e-13 * self.ends[-1]), means)
        partly = -np.expm1(-total[:, k] * into)
        if not self.is_area:
            return before[:, k] + reach[:, k] * partly
        previous = np.append(self.starts[0], self.ends[:-1])
        areas = before * by_period(self.ends - previous, means) + reach * (widths - leaves / total)
        last = before[:, k] * by_period(times - previous[k], means)
        last = last + reach[:, k] * (into - partly / total[:, k])
        return by_period(times - self.starts[0], means) - (areas.cumsum(1) - areas)[:, k] - last


def by_period(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One value a period, shaped to multiply `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 2))


def until_then(free: np.ndarray) -> np.ndarray:
    """The chance of no event before each period, from that by its end."""
    return np.concatenate([np.ones_like(free[:, :1]), free[:, :-1]], axis=1)


def plain_measure(response: Response, has_offset: bool) -> Measure:
    """For an outcome that is measured once."""
    name = "rate" if has_offset and response.kind.is_rate else "mean"
    name = "risk" if response.kind.is_chance else name
    return Measure(name=name, categories=response.categories)
