"""The set of values that an outcome can take."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from jax import Array

from jaxic._base.errors import InputError, check_choice
from jaxic._runtime.precision import as_float


@dataclasses.dataclass(frozen=True)
class Interval:
    """The range of an outcome that has a density between two ends, and perhaps point masses.

    A Tobit outcome has `Interval(0, np.inf, masses=[0])`.

    Parameters
    ----------
    low
        The lower end, which may be minus infinity.
    high
        The upper end, which may be infinity.
    masses
        Values at which the log-density gives a log-probability.
    """

    low: float
    high: float
    masses: Sequence[float] = ()

    def __post_init__(self) -> None:
        ends = (self.low, self.high)
        if not (all(isinstance(end, numbers.Real) for end in ends) and self.low < self.high):
            raise InputError(f"An Interval needs two numbers, the lower first, not {ends}.")
        masses = as_float(self.masses, "masses").ravel()
        if not np.isfinite(masses).all() or len(set(masses)) < len(masses):
            raise InputError("masses must list finite values, each of them once.")
        vars(self).update(low=float(self.low), high=float(self.high), masses=(*masses.tolist(),))


@dataclasses.dataclass(frozen=True)
class Continuous:
    low: float
    high: float
    masses: tuple[float, ...] = ()
    closed: bool = False  # whether the data may lie on an end

    def contains(self, y: np.ndarray | Array) -> Any:
        _require_one_part(self, y)
        inside = (y > self.low) & (y < self.high)
        for value in (*self.masses, *(self.low, self.high) * self.closed):
            inside |= y == value
        return inside

    def __str__(self) -> str:
        if self in (REAL, POSITIVE):
            return "a number" if self == REAL else "positive"
        ends = ("at least", "at most") if self.closed else ("above", "below")
        limits = zip(ends, (self.low, self.high), strict=True)
        text = " and ".join(f"{word} {end:g}" for word, end in limits if math.isfinite(end))
        outside = [m for m in self.masses if not (self.closed and self.low <= m <= self.high)]
        return ", or ".join([text or "a number", *(f"{value:g}" for value in outside)])


@dataclasses.dataclass(frozen=True)
class Counts:
    def contains(self, y: np.ndarray | Array) -> Any:
        _require_one_part(self, y)
        return (y >= 0) & (y == y.round())

    def __str__(self) -> str:
        return "a count (0, 1, 2, ...)"


@dataclasses.dataclass(frozen=True)
class Finite:
    values: tuple[Any, ...]

    def contains(self, y: np.ndarray | Array) -> Any:
        values = np.array(self.values)
        if values.shape[1:] != y.shape[1:]:
            raise InputError(f"The support's values must be shaped like one y, {y.shape[1:]}.")
        return (y[:, None] == values[None]).reshape(len(y), len(values), -1).all(2).any(1)

    def __str__(self) -> str:
        return "one of " + ", ".join(str(value).removesuffix(".0") for value in self.values)


Support: TypeAlias = Continuous | Counts | Finite
SupportLike: TypeAlias = Literal["real", "positive", "count"] | Sequence[Any] | Interval

REAL, POSITIVE = Continuous(-math.inf, math.inf), Continuous(0.0, math.inf)
UNIT, COUNTS, BINARY = Continuous(0.0, 1.0), Counts(), Finite((0.0, 1.0))
_NAMED: dict[str, Support] = {"real": REAL, "positive": POSITIVE, "count": COUNTS}


def checked_support(given: Any) -> Any:
    """`given` in a form that can be hashed, as `Family.support` and `Outcome.support` show it."""
    if isinstance(given, Interval | Continuous):
        return given
    if isinstance(given, str):
        check_choice("support", given, _NAMED)
        return given
    values = as_float(given, "support")
    if values.ndim not in (1, 2) or not 2 <= len(values) == len(np.unique(values, axis=0)):
        raise InputError("A finite support must list two or more values, each of them once.")
    return tuple(tuple(value) if values.ndim == 2 else value for value in values.tolist())


def as_support(checked: Any) -> Support:
    if isinstance(checked, Interval):
        whole_line = (checked.low, checked.high) == (REAL.low, REAL.high)
        return Continuous(checked.low, checked.high, tuple(checked.masses), closed=not whole_line)
    if isinstance(checked, tuple):
        return Finite(checked)
    return _NAMED.get(checked, checked)


def _require_one_part(support: Support, y: np.ndarray | Array) -> None:
    if y.ndim != 1:
        raise InputError(
            f"An outcome that is {support} has one part, but y has shape {y.shape}. For an outcome "
            "with several, list the support's values."
        )
