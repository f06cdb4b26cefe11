"""Derivatives of a solution in whatever its equations read, without differentiating the solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from jaxic._engine.newton import Local, Root
from jaxic._runtime.functions import without_values


def tracked(root: Root, evaluate: Callable[[Array], Local]) -> Root:
    """`root`, which solves `evaluate`, with the derivatives of the implicit function theorem."""
    root = jax.lax.stop_gradient(root)
    closed = jax.make_jaxpr(lambda point: evaluate(point))(root.point)
    return _tracked(without_values(closed.jaxpr), root, closed.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tracked(jaxpr: Jaxpr, root: Root, inputs: list[Array]) -> Root:
    return root


def _tangent(jaxpr: Jaxpr, primals: Any, tangents: Any) -> tuple[Root, Root]:
    root, inputs = _tracked(jaxpr, *primals), primals[1]
    # An input that does not move must stay out: zero times an infinite slope is not zero.
    moving = {k: t for k, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}
    values = {k: inputs[k] for k in moving}

    def local(point: Array, moved: dict[int, Array]) -> Local:
        current = [moved.get(k, value) for k, value in enumerate(inputs)]
        return Local(*jax.core.eval_jaxpr(jaxpr, current, point))

    pull = jax.jvp(lambda moved: local(root.point, moved).equations, (values,), (moving,))[1]
    shift = root.inverse @ pull
    change = jax.jvp(local, (root.point, values), (shift, moving))[1]
    inverse = -root.inverse @ change.curvature @ root.inverse
    no_change: Any = np.zeros(root.status.shape, jax.dtypes.float0)
    return root, Root(shift, change, inverse, no_change)


_tracked.defjvp(_tangent, symbolic_zeros=True)
