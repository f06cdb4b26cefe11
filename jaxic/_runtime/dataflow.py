"""Which steps of a function's jaxpr a value can reach.

On an untested JAX no step is read, and each question gets its cautious answer.
"""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxic._base.types import Function, PyTree
from jaxic._runtime import versions

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_LIBRARIES = tuple(
    f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1])
)
_ROUNDED = frozenset({"div", "dot_general", "erf_inv", "exp", "log", "log1p", "mul", "reduce_sum"})
_DISCRETE = frozenset({
    "argmax", "argmin", "ceil", "eq", "floor", "ge", "gt", "le", "lt", "ne", "rem", "round", "sign",
    "sort", "top_k",
})  # fmt: skip
_KINKED = {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min"}
_BRANCHING = _DISCRETE | _KINKED
# JAX's own functions that are smooth, though they branch to keep their precision.
_SMOOTH = frozenset({"log_sigmoid", "log_softmax", "logaddexp", "softplus"})


def branches_on(function: Function, argument: PyTree, *others: PyTree) -> bool:
    """Whether some step is not smooth in a value that depends on `argument`."""
    if not versions.is_tested():
        return True
    jaxpr = jax.make_jaxpr(function)(argument, *others).jaxpr
    marked = [k < len(jax.tree.leaves(argument)) for k in range(len(jaxpr.invars))]
    return _follow(jaxpr, marked, frozenset(), _BRANCHING)[1]


def reads(jaxpr: Jaxpr, position: int) -> bool:
    """Whether any result depends on that argument."""
    if not versions.is_tested():
        return True
    marked = [k == position for k in range(len(jaxpr.invars))]
    return any(_follow(jaxpr, marked, frozenset(), frozenset())[0])


def numbers_in(jaxpr: Jaxpr) -> list[float]:
    """The real constants that are written in it, at any depth."""
    found = []
    for equation in jaxpr.eqns if versions.is_tested() else ():
        literals = (v for v in equation.invars if isinstance(v, Literal) and is_real(v))
        found += [float(v.val) for v in literals if not np.ndim(v.val)]
        found += [n for body in jaxprs_in_params(equation.params) for n in numbers_in(body)]
    return found


def rounding_decides(jaxpr: Jaxpr) -> bool:
    """Whether a rounded result is compared or cut to a whole number, as in `floor(log10(x))`."""
    if not versions.is_tested():
        return False  # only the rewriter needs to know, and it is off
    return _follow(jaxpr, [False] * len(jaxpr.invars), _ROUNDED, _DISCRETE)[1]


def logs_a_power(jaxpr: Jaxpr) -> bool:
    """Whether XLA might cancel a logarithm against an earlier step, which changes its rounding."""
    powers = frozenset({"exp", "pow", "rsqrt", "sqrt"})
    return _follow(jaxpr, [False] * len(jaxpr.invars), powers, frozenset({"log"}))[1]


def _follow(
    jaxpr: Jaxpr, inputs: Sequence[bool], sources: frozenset[str], sinks: frozenset[str]
) -> tuple[list[bool], bool]:
    """Which results depend on a marked input or on a source, and whether a sink's operand does."""
    marked, reached = set(itertools.compress(jaxpr.invars, inputs)), False

    def read(variables: Sequence[Var | Literal]) -> list[bool]:
        return [not isinstance(v, Literal) and v in marked for v in variables]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name in _CALLS:
            results, inside = _follow(equation.params[_CALLS[name]].jaxpr, operands, sources, sinks)
            inside &= sinks is not _BRANCHING or equation.params.get("name") not in _SMOOTH
        else:
            # A loop may carry anything that it computes to any of its steps.
            bodies = [*jaxprs_in_params(equation.params)]
            is_source = name in sources or any(holds(body, sources) for body in bodies)
            touched = is_source or any(operands)
            results = [touched] * len(equation.outvars)
            inside = any(operands) and (name in sinks or _truncates(equation))
            inside |= touched and any(holds(body, sinks) for body in bodies)
        marked.update(itertools.compress(equation.outvars, results))
        reached |= inside
    return read(jaxpr.outvars), reached


def has_reused_parts(jaxpr: Jaxpr) -> bool:
    """Whether JAX may have taken some part of it from an earlier trace of a user's function.

    It does so for the body of a loop or a branch, and for a function under `jit` or `checkpoint`.
    """
    if not versions.is_tested():
        return True
    for equation in jaxpr.eqns:
        for body in jaxprs_in_params(equation.params):
            source = str(getattr(body.debug_info, "func_filename", ""))
            is_ours = equation.primitive.name in _CALLS and source.startswith(_LIBRARIES)
            if not is_ours or has_reused_parts(body):
                return True
    return False


def holds(jaxpr: Jaxpr, names: frozenset[str]) -> bool:
    """Whether it has any of those steps, at any depth."""
    if not versions.is_tested():
        return any(name in str(jaxpr) for name in names)
    return any(
        equation.primitive.name in names
        or any(holds(body, names) for body in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _truncates(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "convert_element_type" and (
        is_real(equation.invars[0]) and not is_real(equation.outvars[0])
    )


def is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))
