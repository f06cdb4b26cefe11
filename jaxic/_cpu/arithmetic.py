"""Elementwise operations and reductions on stored arrays."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxic._base.types import Function
from jaxic._cpu import special
from jaxic._cpu.stored import FEW, SHORT, Stored, best_order, bind, plain, shape_of, without

_FREE = ("bitcast_convert_type", "copy", "neg", "stop_gradient")
_SIMPLE = (
    "abs", "add", "add_any", "and", "convert_element_type", "div", "eq", "exp", "expm1", "floor",
    "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min",
    "mul", "ne", "not", "or", "pow", "rsqrt", "select_n", "shift_right_logical", "sign", "sqrt",
    "square", "sub", "tanh",
)  # fmt: skip
_EXPANDED = ("digamma", "erf", "erf_inv", "erfc", "lgamma", "polygamma")
_EXPANSION_COST = 50
_REDUCTIONS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum")
_VECTORISED = {
    "erf_inv": special.erf_inv,
    "exp": special.exp,
    "log": special.log,
    "log1p": special.log1p,
}
_WORTH_VECTORISING = 64
# LLVM works on several terms of a sum at once, and runs out of registers if they are long.
_COSTLY_TERM = 20


def _elementwise(equation: Any, *operands: Stored, exact: bool = False) -> Stored:
    name, result = equation.primitive.name, equation.outvars[0].aval
    order = best_order(result.shape)
    parts = [part.in_order(order) if part.order else part for part in operands]
    parts = [part.spread_over(result.size) for part in parts]
    worthwhile = result.dtype == np.float64 and result.size >= _WORTH_VECTORISING
    if name in _VECTORISED and worthwhile and not exact:
        return _own_loop(_VECTORISED[name], parts[0].reused(2))
    cost = _EXPANSION_COST if name in _EXPANDED or exact else int(name not in _FREE)
    cost += sum(part.cost for part in set(parts))
    array = bind(equation, *(part.array for part in parts))
    return Stored(array, order, cost)


def _own_loop(function: Function, operand: Stored) -> Stored:
    return Stored(function(operand.array), operand.order, _EXPANSION_COST).kept()


def _reduction(equation: JaxprEqn, operand: Stored) -> Stored:
    operand = operand.in_order(best_order(shape_of(equation.invars[0])))
    array, order = operand.array, without(operand.order, equation.params["axes"])
    positions = sorted(operand.positions(equation.params["axes"]))
    if equation.primitive.name != "reduce_sum" or not positions or array.dtype != np.float64:
        return Stored(bind(equation, array, axes=tuple(positions)), order)
    # XLA vectorises a sum along the last axis. Short ones before it are written term by term.
    lengths, cost = array.shape, operand.cost
    for position in positions[::-1]:
        if 0 < lengths[position] <= (SHORT if lengths[-1] > SHORT else FEW):
            array = functools.reduce(lax.add, jnp.unstack(array, axis=position))
            cost = (cost + 1) * lengths[position]
        else:
            if position < array.ndim - 1 or cost > _COSTLY_TERM:
                # Across rows, it vectorises only the sum of an array that is in memory.
                array = plain(array, 2).kept().array
            array, cost = plain(array.sum(position), lengths[position]).kept().array, 0
    return Stored(array, order, cost)


RULES: dict[str, Function] = {
    **dict.fromkeys((*_FREE, *_SIMPLE, *_EXPANDED), _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduction),
}
# These can land on a whole number, as log10(1000) does. A normal draw cannot.
EXACT_RULES = dict.fromkeys(("exp", "log", "log1p"), functools.partial(_elementwise, exact=True))
