"""What a model's means are called, and how hazards add up to risks.

Means have the axes (people, periods, scenarios, entries), and may have more after those.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxic._base.errors import unknown
from jaxic._designs.response import Response
from jaxic._likelihoods.support import BINARY, as_support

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


def by_period(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One value a period, shaped to multiply `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 2))


def until_then(free: np.ndarray) -> np.ndarray:
    """The chance of no event before each period, from that by its end."""
    return np.concatenate([np.ones_like(free[:, :1]), free[:, :-1]], axis=1)


def plain_measure(response: Response, has_offset: bool) -> Measure:
    """For an outcome that is measured once."""
    support = response.family.support and as_support(response.family.support)
    name = "risk" if support == BINARY else "mean"
    if has_offset and response.has_log_link:
        name = "rate"
    return Measure(name=name, categories=response.categories)
