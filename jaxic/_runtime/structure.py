"""What a function's jaxpr proves about it, such as that it is a polynomial in one argument.

Fast paths are chosen by this proof, never by which function was passed, so a user's model gets
them as a built-in does. An operation that is not listed here counts as non-polynomial.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from jaxic._base.types import Function, PyTree

_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "neg", "pad",
    "reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack", "sub", "transpose",
    "unstack",
})  # fmt: skip
# Linear in their floating-point operands, provided that the indices or conditions are constant.
_SELECTING = frozenset({
    "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "select_n",
})  # fmt: skip
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ROUNDED = frozenset({"div", "dot_general", "erf_inv", "exp", "log", "log1p", "mul", "reduce_sum"})
_DISCRETE = frozenset({
    "argmax", "argmin", "ceil", "eq", "floor", "ge", "gt", "le", "lt", "ne", "rem", "round", "sign",
    "sort", "top_k",
})  # fmt: skip


def degree(function: Function, argument: PyTree, *others: PyTree) -> float:
    """An upper bound on the degree of `function(argument, *others)` in `argument`, or infinity."""
    jaxpr = jax.make_jaxpr(function)(argument, *others).jaxpr
    inputs = [1.0] * len(jax.tree.leaves(argument)) + [0.0] * len(jax.tree.leaves(others))
    return max(_propagate(jaxpr, inputs), default=0.0)


def is_quadratic(function: Function, params: PyTree, *others: PyTree) -> bool:
    return degree(function, params, *others) <= 2


def _propagate(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[float]:
        return [0.0 if isinstance(v, Literal) else known.get(v, 0.0) for v in variables]

    for equation in jaxpr.eqns:
        degrees = read(equation.invars)
        if not any(degrees):
            continue
        if equation.primitive.name in ("jit", "pjit"):
            outputs = _propagate(equation.params["jaxpr"].jaxpr, degrees)
        else:
            outputs = [_apply(equation, degrees)] * len(equation.outvars)
        for variable, output in zip(equation.outvars, outputs, strict=True):
            known[variable] = output if not output or _is_real(variable) else math.inf
    return read(jaxpr.outvars)


def _apply(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    # Non-float values that depend on the argument already have infinite degree.
    if name in _LINEAR or name in _SELECTING or name == "convert_element_type":
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if name == "div" and not degrees[1]:
        return degrees[0]
    power = _constant_power(equation)
    if power is not None and power >= 0 and power.is_integer():
        return power * degrees[0] if power else 0.0
    return math.inf


def _constant_power(equation: Any) -> float | None:
    name = equation.primitive.name
    if name == "square":
        return 2.0
    if name == "integer_pow":
        return float(equation.params["y"])
    if name == "pow" and isinstance(equation.invars[1], Literal):
        return float(equation.invars[1].val)
    return None


def rounding_decides(jaxpr: Any) -> bool:
    """Whether a rounded result is compared or cut to a whole number, as in `floor(log10(x))`."""
    return _follow(jaxpr, [False] * len(jaxpr.invars), _ROUNDED, _DISCRETE)[1]


def _follow(
    jaxpr: Any, inputs: Sequence[bool], sources: frozenset[str], sinks: frozenset[str]
) -> tuple[list[bool], bool]:
    """Which results depend on a marked input or on a source, and whether a sink's operand does."""
    marked, reached = set(itertools.compress(jaxpr.invars, inputs)), False

    def read(variables: Any) -> list[bool]:
        return [not isinstance(v, Literal) and v in marked for v in variables]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name in _CALLS:
            results, inside = _follow(equation.params[_CALLS[name]].jaxpr, operands, sources, sinks)
        else:
            # A loop may carry anything that it computes to any of its steps.
            bodies = [*jaxprs_in_params(equation.params)]
            is_source = name in sources or any(_holds(body, sources) for body in bodies)
            touched = is_source or any(operands)
            results = [touched] * len(equation.outvars)
            inside = any(operands) and (name in sinks or _truncates(equation))
            inside |= touched and any(_holds(body, sinks) for body in bodies)
        marked.update(itertools.compress(equation.outvars, results))
        reached |= inside
    return read(jaxpr.outvars), reached


def _holds(jaxpr: Any, names: frozenset[str]) -> bool:
    return any(
        equation.primitive.name in names
        or any(_holds(body, names) for body in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _truncates(equation: Any) -> bool:
    return equation.primitive.name == "convert_element_type" and (
        _is_real(equation.invars[0]) and not _is_real(equation.outvars[0])
    )


def _is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))
