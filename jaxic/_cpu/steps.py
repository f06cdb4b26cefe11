"""A jaxpr as one list of steps: calls inlined, repeats merged, and unused results dropped.

XLA would merge repeats itself, but it cannot see through the fences of a rewritten program.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_VIEWS = {"broadcast_in_dim", "neg", "reshape", "slice", "squeeze", "transpose", "stop_gradient"}
_COPIES = {"concatenate", "gather", "pad", "stack"}


class Name:
    """A value of the program. Two names are the same value only if they are the same object."""


class NamedEquation(NamedTuple):
    equation: Any
    inputs: list[Name]
    outputs: list[Name]


def is_exact(equation: JaxprEqn) -> bool:
    """Whether it calls a user's function in which rounding could change a discrete result."""
    return equation.primitive.name == "jit" and equation.params["name"] in ("as_written", "whole")


def is_whole(equation: JaxprEqn) -> bool:
    """Whether XLA might also cancel steps of that function, which it must then see together."""
    return is_exact(equation) and equation.params["name"] == "whole"


class Steps:
    """Only the primitives named in `mergeable` are assumed to give the same result twice."""

    def __init__(self, closed: ClosedJaxpr, mergeable: Container[str]) -> None:
        self._mergeable = mergeable
        self._all: list[NamedEquation] = []
        self._seen: dict[Hashable, list[Name]] = {}
        self.constants: dict[Name, Any] = {}
        self.inputs = [Name() for _ in closed.in_avals]
        self.outputs = self._inline(closed, self.inputs)
        self.readers = Counter(self.outputs)
        self.reads: defaultdict[Name, float] = defaultdict(float, self.readers)
        self.live: list[NamedEquation] = []
        for step in reversed(self._all):
            if step.equation.effects or any(self.readers[name] for name in step.outputs):
                self.live.append(step)
                self.readers.update(set(step.inputs))
                for name, times in self._reads(step).items():
                    self.reads[name] += times
        self.live.reverse()

    def _reads(self, step: NamedEquation) -> dict[Name, float]:
        """How often the step, or the steps that read through it, read each entry of each input."""
        equation, primitive = step.equation, step.equation.primitive.name
        if primitive not in self._mergeable or primitive in _COPIES:
            return dict.fromkeys(step.inputs, 1)
        work: float = max(math.prod(variable.aval.shape) for variable in equation.outvars)
        if primitive == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            work *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        sizes = (max(1, math.prod(variable.aval.shape)) for variable in equation.invars)
        if primitive in _VIEWS:
            return {step.inputs[0]: work * self.reads[step.outputs[0]] / next(sizes)}
        return {name: max(1, work / size) for name, size in zip(step.inputs, sizes, strict=True)}

    def _inline(self, closed: ClosedJaxpr, inputs: list[Name]) -> list[Name]:
        jaxpr, constants = closed.jaxpr, map(self._constant, closed.consts)
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variables: Any) -> list[Name]:
            return [self._literal(v) if isinstance(v, Literal) else names[v] for v in variables]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, read(equation.invars))
            names.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _add(self, equation: JaxprEqn, inputs: list[Name]) -> list[Name]:
        primitive = equation.primitive.name
        if primitive in _CALLS and not is_exact(equation):
            return self._inline(equation.params[_CALLS[primitive]], inputs)
        step = NamedEquation(equation, inputs, [Name() for _ in equation.outvars])
        if primitive in self._mergeable:
            key = (primitive, equation.ctx, *inputs, *sorted(equation.params.items()))
            if self._seen.setdefault(key, step.outputs) is not step.outputs:
                return self._seen[key]
        self._all.append(step)
        return step.outputs

    def _literal(self, literal: Any) -> Name:
        # A number's `repr` tells the two zeros apart, which `==` does not.
        is_number = not literal.aval.shape and jnp.issubdtype(literal.aval.dtype, jnp.number)
        key = (literal.aval, repr(np.asarray(literal.val).item())) if is_number else None
        return self._constant(literal.val, key)

    def _constant(self, value: Any, key: Hashable = None) -> Name:
        (name,) = self._seen.setdefault(key or id(value), [Name()])
        self.constants[name] = value
        return name
