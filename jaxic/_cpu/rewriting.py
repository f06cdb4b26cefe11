"""Running a jaxpr on stored arrays. An operation with no rule gets its operands as they were."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxic._base.types import PyTree
from jaxic._cpu import arithmetic, loops, movement, products, random_bits
from jaxic._cpu.factors import factored
from jaxic._cpu.kernels import as_one_kernel
from jaxic._cpu.steps import Name, NamedEquation, Steps, is_exact, is_whole
from jaxic._cpu.stored import Stored, as_written, is_tracer, plain

_RULES = arithmetic.RULES | movement.RULES | products.RULES | random_bits.RULES
_PURE = _RULES.keys() | {
    "argmax", "argmin", "dynamic_update_slice", "iota", "random_seed", "random_unwrap",
    "random_wrap", "rev", "tile",
}  # fmt: skip


class _Place(NamedTuple):
    in_kernel: bool = False
    exact: bool = False  # products keep their order, and special functions are XLA's


def rewritten(compute: Callable[[], PyTree]) -> PyTree:
    """The result of `compute()`. Custom derivative rules are lost, so differentiate first."""
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = [result.value for result in _run(jaxpr, [], _Place())]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(closed: ClosedJaxpr, args: Sequence[Stored], place: _Place) -> list[Stored]:
    steps = Steps(closed if place.exact else factored(closed, _PURE), _PURE)
    known = {name: plain(value) for name, value in steps.constants.items()}
    known |= zip(steps.inputs, args, strict=True)
    for joined, run in groupby(steps.live, lambda s: not place.in_kernel and _inline(s.equation)):
        if joined:
            known |= _run_as_kernel(list(run), known, steps, place)
        else:
            _run_each(run, known, steps, place)
    return [known[name] for name in steps.outputs]


def _run_each(
    run: Iterable[NamedEquation], known: dict[Name, Stored], steps: Steps, place: _Place
) -> None:
    for equation, inputs, outputs in run:
        with equation.ctx.manager:
            results = _apply(equation, [known[name] for name in inputs], place)
        for name, result in zip(outputs, results, strict=True):
            known[name] = result.reused(steps.reads[name])


def _run_as_kernel(
    run: list[NamedEquation], known: dict[Name, Stored], steps: Steps, place: _Place
) -> dict[Name, Stored]:
    """The values that later steps read."""
    reads = Counter(name for step in run for name in dict.fromkeys(step.inputs))
    wanted = [name for step in run for name in step.outputs if steps.readers[name] > reads[name]]
    own = {name: Stored(known[name].array, known[name].order) for name in reads if name in known}
    traced = [stored for stored in own.values() if is_tracer(stored.array)]

    def compute(arrays: list[Any]) -> list[Any]:
        for stored, array in zip(traced, arrays, strict=True):
            stored.array = array
        _run_each(run, own, steps, place._replace(in_kernel=True))
        return [own[name].array for name in wanted]

    arrays = zip(wanted, as_one_kernel(compute, [stored.array for stored in traced]), strict=True)
    return {name: Stored(array, own[name].order) for name, array in arrays}


def _inline(equation: JaxprEqn) -> bool:
    """Whether XLA writes out the step's own loops, and so can put them in a kernel with others."""
    name = equation.primitive.name
    if name == "dot_general":
        return products.is_small(equation)
    if is_whole(equation):
        return False
    if name in loops.RULES or is_exact(equation):
        bodies = (part for part in equation.params.values() if isinstance(part, ClosedJaxpr))
        return all(_inline(step.equation) for body in bodies for step in Steps(body, _PURE).live)
    return name in _PURE


def _apply(equation: JaxprEqn, operands: list[Stored], place: _Place) -> list[Stored]:
    name = equation.primitive.name
    if name in loops.RULES:
        return loops.RULES[name](equation, operands, functools.partial(_run, place=place))
    if is_exact(equation) and not is_whole(equation):
        return _run(equation.params["jaxpr"], operands, place._replace(exact=True))
    if place.exact and name in arithmetic.EXACT_RULES:
        return [arithmetic.EXACT_RULES[name](equation, *operands)]
    if name not in _RULES:
        return as_written(equation, *operands)
    result = _RULES[name](equation, *operands)
    return [result] if isinstance(result, Stored) else result
