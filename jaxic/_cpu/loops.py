"""Loops over stored arrays. Each rule is given the function that rewrites its body."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxic._base.types import Function
from jaxic._cpu.stored import Order, Stored, best_order, bind, plain, shape_of

Run: TypeAlias = Callable[[ClosedJaxpr, list[Stored]], list[Stored]]


def _body(closed: ClosedJaxpr, inputs: list[Order], outputs: list[Order], run: Run) -> ClosedJaxpr:
    """A loop's body, taking and returning arrays stored in the given orders."""

    def body(*arrays: Any) -> list[Any]:
        results = run(closed, list(map(Stored, arrays, inputs)))
        return _arrays(results, outputs)

    shapes = [
        jax.ShapeDtypeStruct([aval.shape[k] for k in order], aval.dtype, weak_type=aval.weak_type)
        for aval, order in zip(closed.in_avals, inputs, strict=True)
    ]
    return jax.make_jaxpr(body)(*shapes)


def _arrays(values: list[Stored], orders: list[Order]) -> list[Any]:
    return [value.in_order(order).array for value, order in zip(values, orders, strict=True)]


def _scan(equation: JaxprEqn, operands: list[Stored], run: Run) -> list[Stored]:
    body = equation.params["jaxpr"]
    taken, given = (
        [best_order(aval.shape) for aval in side] for side in (body.in_avals, body.out_avals)
    )
    # What is scanned over has one more axis, which stays in front.
    inputs, outputs = (
        [
            order if len(order) == len(shape_of(variable)) else (0, *(k + 1 for k in order))
            for variable, order in zip(variables, orders, strict=True)
        ]
        for variables, orders in ((equation.invars, taken), (equation.outvars, given))
    )
    results = bind(equation, *_arrays(operands, inputs), jaxpr=_body(body, taken, given, run))
    return list(map(Stored, results, outputs))


def _while(equation: JaxprEqn, operands: list[Stored], run: Run) -> list[Stored]:
    """A batched condition selects along the state's leading axes, so the state keeps its order."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    state, verdict = ([tuple(range(aval.ndim)) for aval in part.out_avals] for part in (body, test))
    for_test, for_body = (
        [best_order(aval.shape) for aval in part.in_avals[: len(part.in_avals) - len(state)]]
        for part in (test, body)
    )
    results = bind(
        equation,
        *_arrays(operands, for_test + for_body + state),
        cond_jaxpr=_body(test, for_test + state, verdict, run),
        body_jaxpr=_body(body, for_body + state, state, run),
    )
    return list(map(plain, results))


RULES: dict[str, Function] = {"scan": _scan, "while": _while}
