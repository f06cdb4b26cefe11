"""Products of stored arrays. XLA's library suits large matrices, but not a batch of small ones."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxic._engine.cpu.stored import (
    FEW,
    SHORT,
    Order,
    Stored,
    best_order,
    bind,
    plain,
    shape_of,
    without,
)
from jaxic._engine.trees import Function

Shape: TypeAlias = tuple[int, ...]

_LANES = 8
_FEW_TERMS, _MOST_TERMS = 6, 32  # written out in one kernel
_SMALL_MATRIX = 100
_SHORT_COLUMN = 1024


class _Factor(NamedTuple):
    stored: Stored
    places: list[int]  # of its axes in the result; the summed ones come after the result's own


def _product(equation: Any, *operands: Stored) -> Stored:
    summed, batch = equation.params["dimension_numbers"]
    shape, n_batch = shape_of(equation.outvars[0]), len(batch[0])
    lengths = tuple(shape_of(equation.invars[0])[axis] for axis in summed[0])
    factors, free = [], iter(range(n_batch, len(shape)))
    for side, operand in enumerate(operands):
        named = {axis: k for k, axis in enumerate(batch[side])}
        named |= {axis: len(shape) + k for k, axis in enumerate(summed[side])}
        places = [named[k] if k in named else next(free) for k in range(len(operand.order))]
        factors.append(_Factor(operand, places))

    order, terms = best_order(shape), math.prod(lengths)
    if all(v.aval.dtype == np.float64 and v.aval.size for v in equation.invars + equation.outvars):
        across_batch = order and order[-1] < n_batch and shape[order[-1]] >= max((SHORT, *lengths))
        if terms <= (_MOST_TERMS if across_batch else _FEW_TERMS):
            return _term_by_term(factors, shape, lengths)
        many_small = math.prod(shape[:n_batch]) > 1 and math.prod(shape[n_batch:]) <= _SMALL_MATRIX
        one_long = max(lengths) > _MOST_TERMS and terms <= min(_SHORT_COLUMN, FEW * max(lengths))
        if many_small and one_long:
            return _by_lanes(factors, shape, lengths)
    return _matrix_product(equation, factors)


def _terms(factor: _Factor, shape: Shape, order: Order, lengths: Shape) -> list[Array]:
    """The factor at each index of the summed axes, spread over the result."""
    stored, places = factor
    last = [axis for axis in stored.order if (places[axis],) == order[-1:]]
    stored = stored.in_order((*(axis for axis in stored.order if axis not in last), *last))
    summed = [axis for axis, place in enumerate(places) if place >= len(shape)]
    left = [place for place in places if place < len(shape)]

    def term(at: Shape) -> Array:
        index = [slice(None) if place in left else at[place - len(shape)] for place in places]
        part = Stored(stored.array[stored.permuted(index)], without(stored.order, summed))
        return part.spread(left, shape, order).array

    return [term(at) for at in np.ndindex(*lengths)]


def _term_by_term(factors: list[_Factor], shape: Shape, lengths: Shape) -> Stored:
    order = best_order(shape)
    cost = 1 + sum(stored.spread_over(math.prod(shape + lengths)).cost for stored, _ in factors)
    products = map(lax.mul, *(_terms(factor, shape, order, lengths) for factor in factors))
    return Stored(functools.reduce(lax.add, products), order, cost * math.prod(lengths))


def _by_lanes(factors: list[_Factor], shape: Shape, lengths: Shape) -> Stored:
    """A long sum: each lane of a vector adds up its own share of the terms."""
    summed = sorted(range(len(lengths)), key=lengths.__getitem__, reverse=True)
    n, *short = (lengths[k] for k in summed)
    renamed = [*range(len(shape)), *(len(shape) + summed.index(k) for k in range(len(summed)))]
    factors = [_Factor(stored.kept(), [renamed[k] for k in places]) for stored, places in factors]

    def terms(factor: _Factor, start: int, width: int) -> list[Array]:
        stored, places = factor
        long = places.index(len(shape))
        stored = stored.in_order((*(axis for axis in stored.order if axis != long), long))
        part = _Factor(Stored(stored.array[..., start : start + width], stored.order), places)
        return _terms(part, (*shape, width), tuple(range(len(shape) + 1)), tuple(short))

    def added(start: int, stop: int, width: int) -> Array:
        pairs = [[terms(factor, k, width) for factor in factors] for k in range(start, stop, width)]
        products = [product for pair in pairs for product in map(lax.mul, *pair)]
        lanes = plain(functools.reduce(lax.add, products), 2 * len(products)).kept().array
        return functools.reduce(lax.add, jnp.unstack(lanes, axis=-1))

    width = _LANES * -(-n // (_LANES * _MOST_TERMS))
    whole = n - n % width
    total = added(0, whole, width)
    if whole < n:
        total += added(whole, n, n - whole)
    order = best_order(shape)
    return Stored(plain(total).arranged(order), order, width).kept()


def _matrix_product(equation: Any, factors: list[_Factor]) -> Stored:
    shape = shape_of(equation.outvars[0])
    # The second factor's free axes come last in the result. XLA copies a matrix after a vector.
    if shape and best_order(shape)[-1] not in factors[1].places:
        factors.reverse()
    if all(place >= len(shape) for place in factors[0].places):
        factors.reverse()
    names = [stored.permuted(places) for stored, places in factors]
    shared = [name for name in names[0] if name in names[1]]
    summed, batch = [k for k in shared if k >= len(shape)], [k for k in shared if k < len(shape)]
    numbers = tuple(
        tuple(tuple(map(own.index, group)) for own in names) for group in (summed, batch)
    )
    array = bind(equation, *(stored.array for stored, _ in factors), dimension_numbers=numbers)
    return Stored(array, (*batch, *(name for own in names for name in own if name not in shared)))


RULES: dict[str, Function] = {"dot_general": _product}
