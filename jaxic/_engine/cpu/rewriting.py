"""Running a jaxpr on stored arrays. An operation with no rule gets its operands as they were."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from jaxic._engine.cpu import arithmetic, movement, products, random_bits
from jaxic._engine.cpu.steps import Steps
from jaxic._engine.cpu.stored import Order, Stored, as_written, best_order, bind, plain, shape_of
from jaxic._engine.trees import PyTree

# The rules read the parameters of JAX's primitives, so a later JAX runs the program as written.
_FIRST_UNTESTED_JAX = (0, 13)
_RULES = arithmetic.RULES | movement.RULES | products.RULES | random_bits.RULES


def rewritten(compute: Callable[[], PyTree]) -> PyTree:
    """The result of `compute()`. Custom derivative rules are lost, so differentiate first."""
    if jax.__version_info__ >= _FIRST_UNTESTED_JAX:
        return compute()
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = [result.value for result in _run(jaxpr, [])]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(closed: ClosedJaxpr, args: Sequence[Stored]) -> list[Stored]:
    steps = Steps(closed, _RULES)
    known = {name: plain(value) for name, value in steps.constants.items()}
    known |= zip(steps.inputs, args, strict=True)
    for equation, inputs, outputs in steps.live:
        with equation.ctx.manager:
            results = _apply(equation, [known[name] for name in inputs])
        for name, result in zip(outputs, results, strict=True):
            known[name] = result.reused(steps.readers[name])
    return [known[name] for name in steps.outputs]


def _apply(equation: Any, operands: list[Stored]) -> list[Stored]:
    name = equation.primitive.name
    if name in ("scan", "while"):
        return (_scan if name == "scan" else _while)(equation, operands)
    if name not in _RULES:
        return as_written(equation, *operands)
    result = _RULES[name](equation, *operands)
    return [result] if isinstance(result, Stored) else result


def _body(closed: ClosedJaxpr, inputs: list[Order], outputs: list[Order]) -> ClosedJaxpr:
    """A loop's body, taking and returning arrays stored in the given orders."""

    def body(*arrays: Any) -> list[Any]:
        results = _run(closed, list(map(Stored, arrays, inputs)))
        return _arrays(results, outputs)

    shapes = [
        jax.ShapeDtypeStruct([aval.shape[k] for k in order], aval.dtype, weak_type=aval.weak_type)
        for aval, order in zip(closed.in_avals, inputs, strict=True)
    ]
    return jax.make_jaxpr(body)(*shapes)


def _arrays(values: list[Stored], orders: list[Order]) -> list[Any]:
    return [value.in_order(order).array for value, order in zip(values, orders, strict=True)]


def _scan(equation: Any, operands: list[Stored]) -> list[Stored]:
    body = equation.params["jaxpr"]
    inner = [[best_order(aval.shape) for aval in side] for side in (body.in_avals, body.out_avals)]
    # What is scanned over has one more axis, which stays in front.
    inputs, outputs = (
        [
            order if len(order) == len(shape_of(variable)) else (0, *(k + 1 for k in order))
            for variable, order in zip(variables, orders, strict=True)
        ]
        for variables, orders in zip((equation.invars, equation.outvars), inner, strict=True)
    )
    results = bind(equation, *_arrays(operands, inputs), jaxpr=_body(body, *inner))
    return list(map(Stored, results, outputs))


def _while(equation: Any, operands: list[Stored]) -> list[Stored]:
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
        cond_jaxpr=_body(test, for_test + state, verdict),
        body_jaxpr=_body(body, for_body + state, state),
    )
    return list(map(plain, results))
