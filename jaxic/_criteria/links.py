"""The cross-derivatives of the doubly robust objective, where g is a sum over many nodes."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.types import PerArm, PerRow, PyTree, Scalar, Vector
from jaxic._criteria.doubly_robust import DoublyRobust, multipliers
from jaxic._criteria.objective import Terms
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._data.units import Units
from jaxic._weighting.protocol import Params


def through_links(
    stack: Stack, point: Vector, rows: WeightedUnits, row_mask: PerRow
) -> Callable[[Params], Vector]:
    """As `summed_scores`, but with one pass over the nodes, and not one for each parameter.

    The nuisance parameters reach m_i through three things only: its weight, the multipliers of g,
    and the outcome model's links. So m_i is differentiated in these, and the chain rule does the
    rest.
    """
    objective = cast(DoublyRobust, stack.objective)

    def factors(params: Params, row: WeightedUnits) -> tuple[Array, ...]:
        def links(arm: Scalar) -> Array:
            return ravel_pytree(objective.outcome.links(params.get("outcome"), row.unit, arm))[0]

        weights = stack.weights(params, row)
        augmenting = multipliers(weights, row.unit)[1]
        return weights.inverse, augmenting, jax.vmap(links)(row.unit.all_arms)

    def slopes(row: WeightedUnits, mask: Scalar) -> tuple[Array, ...]:
        own = jax.grad(objective.own_loss)(point, row.unit)
        expected, by_link = _scores_and_slopes(objective, point, stack.beta, row.unit, row.terms)
        return mask * own, mask * expected, (mask * row.terms.augmenting * by_link.T).T

    by_factor = jax.vmap(slopes)(rows, row_mask)

    def equations(params: Params) -> Vector:
        pairs = zip(jax.vmap(factors, (None, 0))(params, rows), by_factor, strict=True)
        return sum((jnp.tensordot(a, b, a.ndim) for a, b in pairs), jnp.zeros_like(point))

    return equations


def _scores_and_slopes(
    objective: DoublyRobust, point: Vector, beta: PyTree, unit: Units, terms: Terms
) -> tuple[PerArm, PerArm]:
    """The gradient of each arm's g, (H, p), and its slopes in the links, (H, links, p)."""

    def of_arm(x: Array, arm: Scalar, terms: Terms) -> tuple[Array, Array]:
        links, unravel = ravel_pytree(objective.outcome.links(beta, unit, arm))
        nodes = objective.points(terms)

        def log_p(links: Array, y: Array) -> Scalar:
            return objective.outcome.log_density(unravel(links), unit, x, arm)(y)  # type: ignore[misc]

        # A link moves each log-mass by its score there, less the mean that normalises them.
        moved = terms.masses * jax.vmap(jax.grad(log_p), (None, 0), 1)(links, nodes)
        backward = jax.vjp(lambda u: jax.vmap(objective.loss(u, x, unit))(nodes), point)[1]
        (sums,) = jax.vmap(backward)(jnp.vstack([terms.masses, moved]))
        return sums[0], sums[1:] - jnp.outer(moved.sum(1), sums[0])

    return jax.vmap(of_arm)(unit.x, unit.all_arms, terms)
