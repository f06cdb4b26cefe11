"""An array whose axes are stored in another order than its value has them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import JaxprEqn

from jaxic._cpu.kernels import fenced

Order: TypeAlias = tuple[int, ...]
Shape: TypeAlias = tuple[int, ...]

SHORT = 16
# A sum of this many terms is written out, which saves a loop.
FEW = 4
# In operations an element: writing an array and reading it back, and the most that is repeated.
_TRIP, _MOST_REPEATED = 12, 6
_TOO_LARGE_TO_COPY = 2**23


class Stored:
    """It remembers the copies made of it, so that later readers share them."""

    def __init__(self, array: jax.Array, order: Order, cost: int = 0) -> None:
        self.array = array
        self.order = order  # for each axis of `array`, the axis of the value that it is
        self.cost = cost  # operations an element, which XLA would repeat in every reader
        self._turned: dict[Order, Stored] = {}

    @property
    def size(self) -> int:
        return math.prod(np.shape(self.array))

    @property
    def value(self) -> Any:
        return self.arranged(range(len(self.order)))

    def arranged(self, order: Iterable[int]) -> Any:
        permutation = self.positions(order)
        if permutation == tuple(range(len(permutation))):
            return self.array
        return lax.transpose(self.array, permutation)

    def positions(self, axes: Iterable[int]) -> Order:
        return tuple(self.order.index(axis) for axis in axes)

    def permuted(self, by_axis: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(by_axis[axis] for axis in self.order)

    def kept(self, above: float = 1) -> "Stored":
        """Computed once, into memory, if it costs more than `above`."""
        if self.cost <= above or self.size <= SHORT:
            return self
        if not jax.dtypes.issubdtype(self.array.dtype, jax.dtypes.extended):
            # Left to itself, XLA would put off a transposition until the loops that read it.
            row_major = with_layout_constraint(self.array, Layout(tuple(range(len(self.order)))))
            self.array, self.cost = fenced(row_major), 0
        return self

    def reused(self, times: float) -> "Stored":
        """Kept, unless computing it that many times is cheaper than a trip through memory."""
        return self.kept(min(_MOST_REPEATED, _TRIP // (times - 1))) if times > 1 else self

    def spread_over(self, size: int) -> "Stored":
        return self.reused(size // max(self.size, 1))

    def in_order(self, order: Order) -> "Stored":
        """Changing the last axis gets a loop of its own, so that its neighbours vectorise."""
        if order == self.order:
            return self
        lengths = zip(self.order, np.shape(self.array), strict=True)
        long = [axis for axis, length in lengths if length > 1]
        if long[-1:] == [axis for axis in order if axis in long][-1:]:
            return Stored(self.arranged(order), order, self.cost)
        if order not in self._turned:
            self._turned[order] = Stored(self.kept().arranged(order), order, 2).kept()
        return self._turned[order]

    def spread(self, places: Sequence[int], shape: Sequence[int], order: Order) -> "Stored":
        """Broadcast to `shape`, with this value's axes at `places`."""
        positions = [order.index(place) for place in places]
        self.spread_over(math.prod(shape))
        source = self.in_order(tuple(np.argsort(positions).tolist()))
        array = lax.broadcast_in_dim(source.array, [shape[k] for k in order], sorted(positions))
        return Stored(array, order, source.cost)


def plain(array: jax.Array, cost: int = 0) -> Stored:
    return Stored(array, tuple(range(np.ndim(array))), cost)


def best_order(shape: Sequence[int]) -> Order:
    axes = range(len(shape))
    if max(shape, default=0) < SHORT or math.prod(shape) > _TOO_LARGE_TO_COPY:
        return tuple(axes)
    longest = max(reversed(axes), key=shape.__getitem__)
    return (*(axis for axis in axes if axis != longest), longest)


def without(order: Order, removed: Sequence[int]) -> Order:
    """The order of the axes that are left, renumbered."""
    left = [axis for axis in order if axis not in removed]
    return tuple(sorted(left).index(axis) for axis in left)


def bind(equation: JaxprEqn, *arrays: Any, **changes: Any) -> Any:
    """Apply the equation's primitive to other arrays, with some parameters changed."""
    primitive = equation.primitive
    return primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))


def results_of(equation: JaxprEqn, arrays: Iterable[Any]) -> list[Any]:
    result = bind(equation, *arrays)
    return result if equation.primitive.multiple_results else [result]


def as_written(equation: JaxprEqn, *operands: Stored) -> list[Stored]:
    return [plain(a, 2) for a in results_of(equation, (part.kept().value for part in operands))]


def shape_of(variable: Any) -> Shape:
    return variable.aval.shape


def is_tracer(array: jax.Array) -> bool:
    return isinstance(array, jax.core.Tracer)
