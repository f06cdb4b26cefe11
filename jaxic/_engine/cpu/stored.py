"""An array whose axes are stored in another order than its value has them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax

Order: TypeAlias = tuple[int, ...]

SHORT = 16
_TOO_SMALL_TO_MATTER = 256
_TOO_LARGE_TO_COPY = 2**23


class Stored(NamedTuple):
    array: Any
    order: Order  # for each axis of `array`, the axis of the value that it is
    cost: int = 0  # operations an element, which XLA would repeat in every kernel that reads it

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

    def kept(self, above: int = 1) -> "Stored":
        """Computed once, into memory, if it costs more than `above`."""
        if self.cost <= above or self.size < _TOO_SMALL_TO_MATTER:
            return self
        if jax.dtypes.issubdtype(self.array.dtype, jax.dtypes.extended):
            return self
        return Stored(lax.optimization_barrier(self.array), self.order)

    def in_order(self, order: Order) -> "Stored":
        """Changing the last axis gets a kernel of its own, so that its neighbours vectorise."""
        lengths = zip(self.order, np.shape(self.array), strict=True)
        long = [axis for axis, length in lengths if length > 1]
        if long[-1:] == [axis for axis in order if axis in long][-1:]:
            return Stored(self.arranged(order), order, self.cost)
        return Stored(self.kept().arranged(order), order, 2).kept()

    def spread(self, places: Sequence[int], shape: Sequence[int], order: Order) -> "Stored":
        """Broadcast to `shape`, with this value's axes at `places`."""
        positions = [order.index(place) for place in places]
        source = self.in_order(tuple(np.argsort(positions).tolist()))
        if source.size < math.prod(shape):
            source = source.kept()
        array = lax.broadcast_in_dim(source.array, [shape[k] for k in order], sorted(positions))
        return Stored(array, order, source.cost)


def plain(array: Any, cost: int = 0) -> Stored:
    return Stored(array, tuple(range(np.ndim(array))), cost)


def best_order(shape: Sequence[int]) -> Order:
    axes = range(len(shape))
    if max(shape, default=0) <= SHORT or math.prod(shape) > _TOO_LARGE_TO_COPY:
        return tuple(axes)
    longest = max(reversed(axes), key=shape.__getitem__)
    return (*(axis for axis in axes if axis != longest), longest)


def without(order: Order, removed: Sequence[int]) -> Order:
    """The order of the axes that are left, renumbered."""
    left = [axis for axis in order if axis not in removed]
    return tuple(sorted(left).index(axis) for axis in left)


def bind(equation: Any, *arrays: Any, **changes: Any) -> Any:
    """Apply the equation's primitive to other arrays, with some parameters changed."""
    primitive = equation.primitive
    return primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape
