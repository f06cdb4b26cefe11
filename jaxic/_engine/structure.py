"""Proving from a function's jaxpr that it is a polynomial in one argument.

Fast paths are chosen by this proof, never by which function was passed, so a user's model gets
them as a built-in does. An operation that is not listed here counts as non-polynomial.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxic._base.types import Function, PyTree
from jaxic._runtime import versions
from jaxic._runtime.dataflow import is_real

_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "neg", "pad",
    "reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack", "sub", "transpose",
    "unstack",
})  # fmt: skip
# Linear in their floating-point operands, provided that the indices or conditions are constant.
_SELECTING = frozenset({
    "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "select_n",
})  # fmt: skip


def degree(function: Function, argument: PyTree, *others: PyTree) -> float:
    """An upper bound on the degree of `function(argument, *others)` in `argument`, or infinity."""
    if not versions.is_tested():
        return math.inf
    jaxpr = jax.make_jaxpr(function)(argument, *others).jaxpr
    inputs = [1.0] * len(jax.tree.leaves(argument)) + [0.0] * len(jax.tree.leaves(others))
    return max(_propagate(jaxpr, inputs), default=0.0)


def is_quadratic(function: Function, params: PyTree, *others: PyTree) -> bool:
    return degree(function, params, *others) <= 2


def _propagate(jaxpr: Jaxpr, inputs: Sequence[float]) -> list[float]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[float]:
        return [0.0 if isinstance(v, Literal) else known.get(v, 0.0) for v in variables]

    for equation in jaxpr.eqns:
        degrees = read(equation.invars)
        if not any(degrees):
            continue
        if equation.effects:  # such as a write to a mutable array, which any later step may read
            return [math.inf] * len(jaxpr.outvars)
        if equation.primitive.name in ("jit", "pjit"):
            outputs = _propagate(equation.params["jaxpr"].jaxpr, degrees)
        else:
            outputs = [_apply(equation, degrees)] * len(equation.outvars)
        for variable, output in zip(equation.outvars, outputs, strict=True):
            known[variable] = output if not output or is_real(variable) else math.inf
    return read(jaxpr.outvars)


def _apply(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    # Non-float values that depend on the argument already have infinite degree.
    if name == "scatter" and equation.params["update_jaxpr"] is not None:  # `.at[].apply`
        return math.inf
    if name == "convert_element_type":  # a narrower type would round
        return degrees[0] if equation.outvars[0].aval.dtype == np.float64 else math.inf
    if name in _LINEAR or name in _SELECTING:
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if name == "div" and not degrees[1]:
        return degrees[0]
    power = _constant_power(equation)
    if power is not None and power >= 0 and power.is_integer():
        return power * degrees[0] if power else 0.0
    return math.inf


def _constant_power(equation: JaxprEqn) -> float | None:
    name = equation.primitive.name
    if name == "square":
        return 2.0
    if name == "integer_pow":
        return float(equation.params["y"])
    if (
        name == "pow"
        and isinstance(power := equation.invars[1], Literal)
        and not np.ndim(power.val)
    ):
        return float(power.val)
    return None
