"""The scores of an expectation that is a sum over nodes, in one pass over them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.types import PyTree
from jaxic._criteria.objective import Objective, Terms
from jaxic._data.units import Units
from jaxic._runtime.sums import sum_together

_MOST_WRITTEN_OUT = 6


def expected_scores(objective: Objective, point: Array, unit: Units, terms: Terms) -> Array:
    """The gradient of each arm's g, (H, p)."""

    def of_arm(x: Array, terms: Any) -> Array:
        return _summed(objective, point, x, unit, objective.points(terms), terms.masses[None])[0]

    return jax.vmap(of_arm)(unit.x, terms)


def scores_and_pulls(
    objective: Objective, point: Array, beta: PyTree, unit: Units, terms: Terms
) -> tuple[Array, Array]:
    """Those gradients, and their slopes in each of the arm's links, (H, links, p)."""
    outcome = objective.outcome

    def of_arm(x: Array, arm: Array, terms: Any) -> tuple[Array, Array]:
        links, unravel = ravel_pytree(outcome.links(beta, unit, arm))
        nodes = objective.points(terms)

        def log_p(links: Array, y: Array) -> Array:
            return outcome.log_density(unravel(links), unit, x, arm)(y)  # type: ignore[misc]

        # A link moves the log of each mass by its score there, less the mean that normalises them.
        moved = terms.masses * jax.vmap(jax.grad(log_p), (None, 0), 1)(links, nodes)
        sums = _summed(objective, point, x, unit, nodes, jnp.vstack([terms.masses, moved]))
        return sums[0], sums[1:] - jnp.outer(moved.sum(1), sums[0])

    return jax.vmap(of_arm)(unit.x, unit.all_arms, terms)


def _summed(
    objective: Objective, point: Array, x: Array, unit: Units, nodes: Array, weights: Array
) -> Array:
    """The loss's gradients at the nodes, added up with each row of `weights`."""
    if not objective.by_node or len(weights) > _MOST_WRITTEN_OUT:
        backward = jax.vjp(lambda u: jax.vmap(objective.loss(u, x, unit))(nodes), point)[1]
        return jax.vmap(backward)(weights)[0]
    scalars, to_point = jax.vjp(lambda u: objective.scalars(u, x), point)
    slopes = jax.vmap(lambda y: jax.grad(lambda s: objective.loss_at(s, unit)(y))(scalars))(nodes)
    sums = sum_together([[row * slope for slope in slopes] for row in weights])
    return jnp.stack([to_point(each)[0] for each in sums])
