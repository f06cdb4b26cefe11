"""A safeguarded Newton method that runs under `jit` and `vmap`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.status import Status
from jaxic._engine.linalg import Inverse, invert, invert_symmetric, root_diagonal
from jaxic._runtime.trees import all_finite, choose, first_status

MAX_EVALUATIONS = 200
# Distances to the solution, in standard errors, so that no tolerance has units.
TOLERANCE = 1e-8
ROUNDING_TOLERANCE = 1e-5  # accepted only once further steps have stopped helping
# Towards an infinite estimate the curvature falls by a constant factor at every step.
DRIFT_STEPS = 8
_RUNNING = -1


class Local(NamedTuple):
    """A system of equations at one point, summed over units."""

    value: Array  # the objective that the equations are the gradient of, if there is one
    equations: Array
    curvature: Array  # minus their Jacobian
    spread: Array  # each equation's sum of squares over units


class Root(NamedTuple):
    point: Array
    local: Local  # at the last evaluation, within `TOLERANCE` of `point`
    inverse: Array
    status: Array


class _State(NamedTuple):
    point: Array
    step: Array
    damping: Array
    local: Local
    inverse: Inverse
    distance: Array
    drift: Array  # steps in a row at which the curvature fell
    longest_drift: Array
    most_dropped: Array  # rounding can hide a repeated column at one point, but not at all of them
    started: Array
    evaluations: Array
    status: Array


def is_usable(root: Root) -> Array:
    """Whether a fit found a maximum, even if not a unique one."""
    return (root.status == Status.OK) | (root.status == Status.NOT_IDENTIFIED)


def quadratic_step(local: Local, point: Array) -> Root:
    """The exact maximum of a quadratic objective."""
    inverse = invert_symmetric(local.curvature)
    solution = point + inverse.matrix @ local.equations
    status = first_status(
        (~all_finite((local.value, solution, local.curvature)), Status.NON_FINITE),
        (inverse.indefinite, Status.NOT_CONVERGED),
        (inverse.dropped > 0, Status.NOT_IDENTIFIED),
    )
    return Root(solution, local, inverse.matrix, status)


def newton(
    evaluate: Callable[[Array], Local],
    start: Array,
    *,
    maximize: bool,
    fallback: Array | None = None,
) -> Root:
    """Solve the equations from `start`, retreating to `fallback` if they are not finite there.

    A rejected step is shortened by the next pass of the same loop. An inner line search would make
    every member of a batch wait for the slowest one at every step.
    """

    def advance(old: _State) -> _State:
        point = old.point + old.damping * old.step
        local = evaluate(point)
        inverse = (invert_symmetric if maximize else invert)(local.curvature)
        step = inverse.matrix @ local.equations
        distance = _distance(local, inverse, step, point, maximize)
        change = jnp.where(old.started, inverse.log_det - old.inverse.log_det, jnp.inf)
        drift = jnp.where(change < -0.3, old.drift + 1, 0)
        new = _State(
            point, step, jnp.float64(1), local, inverse, distance, drift,
            jnp.maximum(drift, old.longest_drift), jnp.maximum(inverse.dropped, old.most_dropped),
            jnp.bool_(True), old.evaluations + 1, old.status,
        )  # fmt: skip
        new = new._replace(status=_verdict(old, new, change, maximize))

        stuck = (old.damping < 1e-30) | ~jnp.any(old.step != 0)
        failure = jnp.where(old.started, _unfinished(old), jnp.int32(Status.NON_FINITE))
        shortened = old._replace(
            damping=old.damping / 4,
            evaluations=new.evaluations,
            status=jnp.where(stuck, failure, old.status),
        )
        finite = all_finite((local, step))
        return choose(finite & (~old.started | _improved(old, local, maximize)), new, shortened)

    origin = start if fallback is None else fallback
    zero, count, no = jnp.float64(0), jnp.int32(0), jnp.bool_(False)
    vector, matrix = jnp.zeros_like(start), jnp.zeros((start.size, start.size))
    initial = _State(
        origin, start - origin, jnp.float64(1), Local(zero, vector, matrix, vector),
        Inverse(matrix, count, no, zero), jnp.float64(jnp.inf), count, count, count, no, count,
        jnp.int32(_RUNNING),
    )  # fmt: skip
    end = jax.lax.while_loop(
        lambda state: (state.status == _RUNNING) & (state.evaluations < MAX_EVALUATIONS),
        advance,
        initial,
    )
    status = jnp.where(end.status == _RUNNING, _unfinished(end), end.status)
    if not maximize:
        # With no objective to show that nothing is left to gain, drift goes on into rounding error.
        ran_off = (status == Status.NOT_CONVERGED) & (end.longest_drift >= 2 * DRIFT_STEPS)
        status = jnp.where(ran_off, jnp.int32(Status.SEPARATED), status)
    solved = (status == Status.OK) | (status == Status.NOT_IDENTIFIED)
    return Root(end.point + jnp.where(solved, end.step, 0.0), end.local, end.inverse.matrix, status)


def _distance(local: Local, inverse: Inverse, step: Array, point: Array, maximize: bool) -> Array:
    """How far the solution is, in standard errors. Zero once a step cannot change the point."""

    def largest_ratio(size: Array, variance: Array, moving: Array) -> Array:
        return jnp.max(jnp.where(moving & (size != 0), jnp.abs(size) * jax.lax.rsqrt(variance), 0))

    singular = inverse.dropped > 0
    # A coefficient has the outcome's units and a log scale has none, so curvature sets their sizes.
    scale = root_diagonal(local.curvature) if maximize else 1.0
    moving = jnp.abs(step) * scale > 1e-14 * jnp.max(jnp.abs(point) * scale)
    # A dropped direction takes no step, so only its equation shows whether it is solved.
    audible = local.spread > 1e-24 * jnp.max(local.spread)
    by_equations = largest_ratio(local.equations, local.spread, moving | (singular & audible))
    if maximize:
        return by_equations
    # An equation that is the same for every unit has no spread of its own to be measured by.
    by_step = largest_ratio(step, inverse.matrix**2 @ local.spread, moving)
    return jnp.where(singular, jnp.maximum(by_step, by_equations), by_step)


def _improved(old: _State, local: Local, maximize: bool) -> Array:
    if maximize:
        size = jnp.abs(old.local.value)
        rounding = jnp.where(old.distance < 1e-3, 1e-8 * (1 + size), 1e-13 * size)
        return local.value >= old.local.value - rounding
    # Deuflhard's test, which does not depend on how the equations are scaled.
    remaining = jnp.linalg.norm(old.inverse.matrix @ local.equations)
    shrunk = remaining <= (1 - old.damping / 10) * jnp.linalg.norm(old.step)
    return shrunk | (old.distance < ROUNDING_TOLERANCE)


def _verdict(old: _State, new: _State, change: Array, maximize: bool) -> Array:
    stalled = (new.distance < ROUNDING_TOLERANCE) & (new.distance > old.distance / 2)
    solved = ((new.distance < TOLERANCE) | stalled) & (jnp.abs(change) < 0.01)
    exhausted = new.distance < TOLERANCE
    if maximize:
        exhausted |= new.step @ new.local.equations < 1e-9
    collapsed = old.started & ~old.inverse.indefinite & (new.inverse.dropped > old.most_dropped)
    return first_status(
        (collapsed | (exhausted & (new.drift >= DRIFT_STEPS)), Status.SEPARATED),
        (~solved & old.started & ~jnp.any(old.step != 0), Status.NOT_CONVERGED),
        (~solved, _RUNNING),
        (new.inverse.indefinite, Status.NOT_CONVERGED),
        (new.inverse.dropped > 0, Status.NOT_IDENTIFIED),
    )


def _unfinished(state: _State) -> Array:
    return first_status(
        (state.drift >= DRIFT_STEPS, Status.SEPARATED), (True, Status.NOT_CONVERGED)
    )
