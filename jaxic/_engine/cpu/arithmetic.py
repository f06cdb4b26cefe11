"""Elementwise operations, reductions and products on stored arrays."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxic._engine.cpu import logarithms
from jaxic._engine.cpu.stored import SHORT, Stored, best_order, bind, shape_of, without
from jaxic._engine.trees import Function

_CHEAP = (
    "abs", "add", "add_any", "and", "convert_element_type", "copy", "eq", "floor", "ge", "gt",
    "integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or",
    "select_n", "sign", "square", "stop_gradient", "sub",
)  # fmt: skip
# XLA never repeats these of its own accord.
_DEAR = ("div", "exp", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "tanh")
_EXPANDED = ("digamma", "erf", "erf_inv", "erfc", "lgamma", "polygamma")
_REDUCTIONS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum")
_LOGARITHMS = {"log": logarithms.log, "log1p": logarithms.log1p}
# A sum of this many terms is written out. XLA's reductions are not vectorised.
_FEW = 4
_MANY_LOGARITHMS = 2048


def _elementwise(equation: Any, *operands: Stored) -> Stored:
    name, result = equation.primitive.name, equation.outvars[0].aval
    order = best_order(result.shape)
    parts = [part.in_order(order) if part.order else part for part in operands]
    parts = [part.kept() if part.size < result.size else part for part in parts]
    if name in _LOGARITHMS and result.dtype == np.float64 and result.size >= _MANY_LOGARITHMS:
        return Stored(_LOGARITHMS[name](parts[0].kept(8).array), order, 50).kept()
    cost = sum(part.cost for part in parts) + (50 if name in _EXPANDED else 1)
    array = bind(equation, *(part.array for part in parts))
    return Stored(array, order, 0 if name in _DEAR else cost)


def _reduction(equation: Any, operand: Stored) -> Stored:
    operand = operand.in_order(best_order(shape_of(equation.invars[0])))
    array, order = operand.array, without(operand.order, equation.params["axes"])
    positions = sorted(operand.positions(equation.params["axes"]))
    if equation.primitive.name != "reduce_sum" or not positions or array.dtype != np.float64:
        return Stored(bind(equation, array, axes=tuple(positions)), order)
    # The last axis is summed by a matrix product, and short ones before it term by term.
    lengths, cost = array.shape, operand.cost
    for position in positions[::-1]:
        if position == len(lengths) - 1 and lengths[position] > SHORT:
            array, cost = array @ jnp.ones(lengths[position]), 0
        elif 0 < lengths[position] <= (SHORT if lengths[-1] > SHORT else _FEW):
            array = functools.reduce(lax.add, jnp.unstack(array, axis=position))
            cost = (cost + 1) * lengths[position]
        else:
            array, cost = array.sum(position), 0
    return Stored(array, order, cost)


def _product(equation: Any, *operands: Stored) -> Stored:
    summed, batch = equation.params["dimension_numbers"]
    shape, lengths = shape_of(equation.outvars[0]), shape_of(equation.invars[0])
    lengths = tuple(lengths[axis] for axis in summed[0])
    # Name each operand's axes by their place in the result, and summed ones by places after those.
    places, free = [], iter(range(len(batch[0]), len(shape)))
    for side, operand in enumerate(operands):
        named = {axis: k for k, axis in enumerate(batch[side])}
        named |= {axis: len(shape) + k for k, axis in enumerate(summed[side])}
        places.append([named[k] if k in named else next(free) for k in range(len(operand.order))])

    order = best_order(shape)
    # A long batch of small products runs best term by term, across the batch.
    many_small = order and order[-1] < len(batch[0]) and shape[order[-1]] > max((SHORT, *lengths))
    floats = all(v.aval.dtype == np.float64 for v in (*equation.invars, *equation.outvars))
    if not (floats and 0 < math.prod(lengths) <= (2 * SHORT if many_small else _FEW)):
        return _matrix_product(equation, list(zip(operands, places, strict=True)))
    whole = (*range(len(shape), len(shape) + len(lengths)), *order)
    a, b = (
        operand.spread(place, shape + lengths, whole)
        for operand, place in zip(operands, places, strict=True)
    )
    terms = [a.array[k] * b.array[k] for k in np.ndindex(*lengths)]
    return Stored(functools.reduce(lax.add, terms), order, len(terms) * (2 + a.cost + b.cost))


def _matrix_product(equation: Any, sides: list[tuple[Stored, list[int]]]) -> Stored:
    shape = shape_of(equation.outvars[0])
    # The second operand's free axes come last in the result.
    if shape and best_order(shape)[-1] not in sides[1][1]:
        sides.reverse()
    names = [operand.permuted(place) for operand, place in sides]
    shared = [name for name in names[0] if name in names[1]]
    summed, batch = [k for k in shared if k >= len(shape)], [k for k in shared if k < len(shape)]
    numbers = tuple(
        tuple(tuple(map(own.index, group)) for own in names) for group in (summed, batch)
    )
    array = bind(equation, *(operand.array for operand, _ in sides), dimension_numbers=numbers)
    return Stored(array, (*batch, *(name for own in names for name in own if name not in shared)))


RULES: dict[str, Function] = {
    **dict.fromkeys((*_CHEAP, *_DEAR, *_EXPANDED), _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    "dot_general": _product,
}
