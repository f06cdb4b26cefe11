"""Approaching a maximum by BFGS steps, which need neither the objective nor its curvature.

The steps have no safeguard, so their result is only ever a start for Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._engine.newton import TOLERANCE
from jaxic._runtime.trees import choose

_MAX_STEPS = 14
_NEAR = 1e-3  # standard errors
_AIM = TOLERANCE / 10  # a near miss would cost the whole batch another full pass
# Towards an infinite estimate, secant steps only halve the equations.
_SLOWEST_RATE = 0.3


class Approach(NamedTuple):
    point: Array  # the start, unless the steps came near a solution
    arrived: Array  # whether it should be within Newton's tolerance of a finite one


class _State(NamedTuple):
    point: Array
    step: Array
    equations: Array
    inverse: Array
    distance: Array
    rate: Array
    taken: Array
    arrived: Array
    stopped: Array


def approach(
    equations: Callable[[Array], Array], start: Array, inverse: Array, spread: Array
) -> Approach:
    """`inverse` is roughly the curvature's inverse, and `spread` the equations' variances."""
    precision = jnp.where(spread > 0, 1 / spread, 0.0)

    def advance(old: _State) -> _State:
        point = old.point + old.step
        values = equations(point)
        distance = jnp.sqrt(precision @ values**2)
        inverse = _updated(old.inverse, old.step, old.equations - values)
        rate = distance / old.distance
        # The next step is taken unseen if it would arrive even at the slower of the last two rates.
        slower = jnp.maximum(rate, old.rate)
        arrived = (slower < _SLOWEST_RATE) & (distance * slower < _AIM)
        arrived |= distance < _AIM
        stopped = arrived | (old.taken + 1 == _MAX_STEPS)
        new = _State(
            point, inverse @ values, values, inverse, distance, jnp.where(old.taken, rate, 1.0),
            old.taken + 1, arrived, stopped,
        )  # fmt: skip
        given_up = old._replace(step=jnp.zeros_like(start), stopped=jnp.bool_(True))
        return choose(distance < old.distance, new, given_up)

    zeros, no = jnp.zeros_like(start), jnp.bool_(False)
    far, one = jnp.float64(jnp.inf), jnp.float64(1)
    initial = _State(start, zeros, zeros, inverse, far, one, jnp.int32(0), no, no)
    end = jax.lax.while_loop(lambda state: ~state.stopped, advance, initial)
    return Approach(jnp.where(end.distance < _NEAR, end.point + end.step, start), end.arrived)


def _updated(inverse: Array, step: Array, fall: Array) -> Array:
    """BFGS's inverse curvature, after the equations fell by `fall` over `step`."""
    bend, predicted = step @ fall, inverse @ fall
    scaled = jnp.where(bend > 0, step / bend, 0.0)
    half = (1 + predicted @ fall / jnp.where(bend > 0, bend, 1.0)) * step / 2 - predicted
    return inverse + jnp.outer(half, scaled) + jnp.outer(scaled, half)
