"""Products of stored arrays. XLA's library suits large matrices, but not a batch of small ones."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxic._base.types import Function
from jaxic._cpu.stored import (
    FEW,
    SHORT,
    Order,
    Shape,
    Stored,
    best_order,
    bind,
    shape_of,
    without,
)

_FEW_TERMS, _MOST_TERMS = 12, 32  # written out in one loop
_TOGETHER = 6  # sums that one loop keeps in registers
_SMALL_MATRIX = 100
_SMALL_WORK = 2**15


class _Factor(NamedTuple):
    stored: Stored
    places: list[int]  # of its axes in the result; the summed ones come after the result's own


def _product(equation: JaxprEqn, *operands: Stored) -> Stored:
    summed, batch = equation.params["dimension_numbers"]
    shape, n_batch = shape_of(equation.outvars[0]), len(batch[0])
    lengths = tuple(shape_of(equation.invars[0])[axis] for axis in summed[0])
    factors, free = [], iter(range(n_batch, len(shape)))
    for side, operand in enumerate(operands):
        named = {axis: k for k, axis in enumerate(batch[side])}
        named |= {axis: len(shape) + k for k, axis in enumerate(summed[side])}
        places = [named[k] if k in named else next(free) for k in range(len(operand.order))]
        factors.append(_Factor(operand, places))

    if not is_small(equation):
        return _matrix_product(equation, factors)
    if max(lengths, default=0) <= _MOST_TERMS:
        return _term_by_term(factors, shape, lengths)
    return _long_sums(factors, shape, lengths)


def is_small(equation: Any) -> bool:
    """Whether the product is better written out than left to XLA's library."""
    avals = [variable.aval for variable in equation.invars + equation.outvars]
    if not all(aval.dtype == np.float64 and aval.size for aval in avals):
        return False
    summed, batch = equation.params["dimension_numbers"]
    shape, n_batch = shape_of(equation.outvars[0]), len(batch[0])
    lengths = [shape_of(equation.invars[0])[axis] for axis in summed[0]]
    order, terms = best_order(shape), math.prod(lengths)
    across_batch = order and order[-1] < n_batch and shape[order[-1]] >= max((SHORT, *lengths))
    little_work = math.prod(shape) * terms <= _SMALL_WORK
    if terms <= (_MOST_TERMS if across_batch or little_work else _FEW_TERMS):
        return True
    one_long = max(lengths) > _MOST_TERMS and terms <= FEW * max(lengths)
    return one_long and math.prod(shape[n_batch:]) <= _SMALL_MATRIX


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


def _long_sums(factors: list[_Factor], shape: Shape, lengths: Shape) -> Stored:
    """Vectorised loops along the longest summed axis. Each fills one short axis of the result."""
    sizes = (*shape, *lengths)
    long = len(shape) + int(np.argmax(lengths))
    free = [k for k in range(len(shape)) if sum(k in places for _, places in factors) == 1]
    filled = sorted((k for k in free if 1 < shape[k] <= _TOGETHER), key=lambda k: -shape[k])[:1]
    looped = [*(k for k in range(len(shape)) if k not in filled), long]
    written_out = [*filled, *(k for k in range(len(shape), len(sizes)) if k != long)]
    wide, short = (tuple(sizes[k] for k in axes) for axes in (looped, written_out))
    count = math.prod(shape[k] for k in filled)

    def terms(stored: Stored, places: list[int]) -> list[Array]:
        stored.spread_over(math.prod(sizes) // (1 if {*filled} <= {*places} else count))
        factor = _Factor(stored, [(looped + written_out).index(k) for k in places])
        return _terms(factor, wide, tuple(range(len(wide))), short)

    products = list(map(lax.mul, *(terms(*factor) for factor in factors)))
    each = len(products) // count
    rows = [functools.reduce(lax.add, products[k * each : (k + 1) * each]) for k in range(count)]
    sums = lax.reduce(rows, [0.0] * count, lambda a, b: list(map(lax.add, a, b)), [len(wide) - 1])
    array = lax.stack(sums) if filled else sums[0]
    return Stored(array, (*filled, *looped[:-1]), max(lengths)).kept()


def _matrix_product(equation: JaxprEqn, factors: list[_Factor]) -> Stored:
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
