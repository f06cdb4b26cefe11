"""Multiplying the small factors of a product first.

Autodiff applies each link of the chain rule to every direction, of every candidate, of every row.
Most links are constants or belong to the row alone, so they can be joined before they are spread.
"""

import functools
import itertools
import math
from collections.abc import Container, Iterable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxic._base.types import Function
from jaxic._cpu.steps import Steps
from jaxic._cpu.stored import Shape, bind, is_tracer, results_of, shape_of


class _Product:
    """Factors not yet multiplied. Each is a scalar, or has the product's rank and broadcasts."""

    def __init__(self, shape: Shape, factors: Iterable[Any]) -> None:
        alike: dict[Shape, list[Any]] = {}
        for factor in factors:
            alike.setdefault(np.shape(factor), []).append(factor)
        self.shape = shape
        self.factors = [functools.reduce(lax.mul, group) for group in alike.values()]

    def joined(self) -> Any:
        while len(self.factors) > 1:
            pairs = itertools.combinations(range(len(self.factors)), 2)
            first, second = min(pairs, key=lambda pair: _size(*(self.factors[k] for k in pair)))
            self.factors[first] = lax.mul(self.factors[first], self.factors.pop(second))
        return self.factors[0]

    @functools.cached_property
    def value(self) -> Any:
        array = self.joined()
        if np.shape(array) == self.shape:
            return array
        return lax.broadcast_in_dim(array, self.shape, range(np.ndim(array)))

    def moved(self, shape: Shape, move: Function) -> "_Product":
        return _Product(shape, (move(part) if np.ndim(part) else part for part in self.factors))

    def is_always(self, number: int) -> bool:
        first, *others = self.factors
        return not (others or is_tracer(first) or np.ndim(first)) and np.asarray(first) == number


def factored(closed: ClosedJaxpr, mergeable: Container[str]) -> ClosedJaxpr:
    """The same program up to rounding, unless a partial product leaves the range of float64.

    The bodies of loops are left as they are.
    """
    steps = Steps(closed, mergeable)

    def run(*arguments: Any) -> list[Any]:
        given = steps.constants | dict(zip(steps.inputs, arguments, strict=True))
        known = {name: _whole(value) for name, value in given.items()}
        for equation, inputs, outputs in steps.live:
            with equation.ctx.manager:
                results = _apply(equation, [known[name] for name in inputs])
            for name, result in zip(outputs, results, strict=True):
                known[name] = result
                if steps.readers[name] > 1:  # or each reader would repeat the work
                    result.joined()
        return [known[name].value for name in steps.outputs]

    return jax.make_jaxpr(run)(*closed.in_avals)


def _apply(equation: Any, operands: list[_Product]) -> list[_Product]:
    rule = _RULES.get(equation.primitive.name)
    avals = (variable.aval for variable in equation.invars + equation.outvars)
    if rule and all(aval.dtype == np.float64 and aval.size for aval in avals):
        product = rule(equation, shape_of(equation.outvars[0]), *operands)
        if product is not None:
            return [product]
    return list(map(_whole, results_of(equation, (operand.value for operand in operands))))


def _whole(array: Any) -> _Product:
    return _Product(np.shape(array), [array])


def _size(*arrays: Any) -> int:
    return math.prod(np.broadcast_shapes(*map(np.shape, arrays)))


def _multiply(_: Any, shape: Shape, *parts: _Product) -> _Product:
    needed = [part for part in parts if not part.is_always(1)] or parts[:1]
    return _Product(shape, (factor for part in needed for factor in part.factors))


def _negate(_: Any, shape: Shape, operand: _Product) -> _Product:
    return _Product(shape, [*operand.factors, np.float64(-1)])


def _divide(_: Any, shape: Shape, above: _Product, below: _Product) -> _Product | None:
    """By a scalar's reciprocal, as XLA would."""
    if not shape or np.ndim(below.joined()):
        return None
    return _Product(shape, [*above.factors, lax.div(np.float64(1), below.joined())])


def _add(_: Any, shape: Shape, *terms: _Product) -> _Product | None:
    """Autodiff adds zeros, which would end a product."""
    for term, other in itertools.permutations(terms):
        if other.is_always(0):
            return _Product(shape, term.factors)
    return None


def _broadcast(equation: JaxprEqn, shape: Shape, operand: _Product) -> _Product:
    places = equation.params["broadcast_dimensions"]

    def with_new_axes(part: Any) -> Any:
        lengths = dict(zip(places, part.shape, strict=True))
        return lax.broadcast_in_dim(part, [lengths.get(k, 1) for k in range(len(shape))], places)

    return operand.moved(shape, with_new_axes)


def _rearrange(equation: JaxprEqn, shape: Shape, operand: _Product) -> _Product:
    return operand.moved(shape, functools.partial(bind, equation))


def _sum(equation: JaxprEqn, shape: Shape, operand: _Product) -> _Product | None:
    """Factors that are the same in every term go outside the sum."""
    axes, inside, outside = equation.params["axes"], [], []
    for part in operand.factors:
        if np.ndim(part) and any(part.shape[axis] > 1 for axis in axes):
            inside.append(part)
        else:
            outside.append(lax.squeeze(part, axes) if np.ndim(part) else part)
    if not inside:
        return None
    return _Product(shape, [bind(equation, _Product(operand.shape, inside).value), *outside])


_RULES: dict[str, Function] = {
    "add": _add,
    "add_any": _add,
    "broadcast_in_dim": _broadcast,
    "div": _divide,
    "mul": _multiply,
    "neg": _negate,
    "reduce_sum": _sum,
    "squeeze": _rearrange,
    "transpose": _rearrange,
}
