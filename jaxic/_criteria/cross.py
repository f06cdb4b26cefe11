"""The Jacobian of theta's summed equations in each nuisance block."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.types import Function, PyTree
from jaxic._criteria.node_scores import scores_and_pulls
from jaxic._criteria.objective import multipliers
from jaxic._criteria.stack import Rows, Stack
from jaxic._engine.structure import degree
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.trees import one_row


def cross_derivatives(stack: Stack, point: Array, batch: int = 1) -> dict[str, Array]:
    """Each is (p, q). `batch` says how many points are evaluated together."""
    if stack.cross is not None:
        return stack.cross
    if not stack.rows.influence:
        return {}
    equations_of = _through_links if stack.objective.expectation == "nodes" else _as_written

    def block(rows: Rows, counted: Array) -> dict[str, Array]:
        equations = equations_of(stack, point, rows, counted)

        def in_one_block(name: str) -> Array:
            return stack.nuisance.blocks[name].jacobian(
                lambda own: equations(stack.nuisance.params | {name: own})
            )

        return {name: in_one_block(name) for name in rows.influence}

    return sum_blocks(block, stack.rows, stack.block_rows(batch))


def _as_written(stack: Stack, point: Array, rows: Rows, counted: Array) -> Function:
    """The rows' summed equations, as a function of the nuisance parameters."""

    def summed(point: Array, params: dict[str, PyTree]) -> Array:
        return counted @ jax.vmap(stack.objective_at, (None, 0, None))(point, rows, params)

    return functools.partial(jax.grad(summed), point)


def _through_links(stack: Stack, point: Array, rows: Rows, counted: Array) -> Function:
    """A function with the same slope, which passes over the nodes once for all the parameters."""
    objective = stack.objective

    def factors(params: dict[str, PyTree], row: Rows) -> tuple[Array, ...]:
        def links(arm: Array) -> Array:
            return ravel_pytree(objective.outcome.links(params.get("outcome"), row.unit, arm))[0]

        weights = stack.weights(params, row)
        augmenting = multipliers(weights, row.unit)[1]
        return weights.inverse, augmenting, jax.vmap(links)(row.unit.all_arms)

    def slopes(row: Rows, counted: Array) -> tuple[Array, ...]:
        """Of the row's equations, in each of those factors."""
        own = jax.grad(objective.own_loss)(point, row.unit)
        expected, pulls = scores_and_pulls(objective, point, stack.beta, row.unit, row.terms)
        return counted * own, counted * expected, (counted * row.terms.augmenting * pulls.T).T

    by_factor = jax.vmap(slopes)(rows, counted)

    def equations(params: dict[str, PyTree]) -> Array:
        pairs = zip(jax.vmap(factors, (None, 0))(params, rows), by_factor, strict=True)
        return sum((jnp.tensordot(a, b, a.ndim) for a, b in pairs), jnp.zeros_like(point))

    return equations


def with_shared_cross(stack: Stack, point: Array) -> Stack:
    """Compute them once if they are constant, as with a canonical link."""

    def along(point: Array, row: Rows) -> Array:
        def moved(changes: dict[str, Array]) -> Array:
            return stack.moved_objective(point, row, changes)

        return jax.jvp(moved, (row.influence,), (row.influence,))[1]

    # Over nodes, the proof takes long and seldom succeeds.
    varies = stack.objective.expectation in (None, "nodes") or not stack.rows.influence
    if varies or degree(along, point, one_row(stack.rows)) > 1:
        return stack
    return stack._replace(cross=cross_derivatives(stack, point))
