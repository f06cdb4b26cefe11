"""Each arm's mean outcome in the target population, and its influence function."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._criteria.objective import Objective
from jaxic._criteria.stack import Stack
from jaxic._models.weights import all_weights
from jaxic._runtime.compiling import program


@jax.jit
def predictions(objective: Objective, point: Array, x: Array) -> Array:
    """The mean at design rows `x`, (N, H, p), for one trial and an offset of zero."""
    family, p = objective.model.likelihood, x.shape[-1]
    extra = objective.constants if family._shared else point[p:]
    eta = objective.rebased(x) @ point[:p]
    return jax.vmap(lambda eta: family._mean(eta, extra))(eta.ravel()).reshape(eta.shape)


def arm_means(
    stack: Stack, point: Array, groups: Array, changes: dict[str, Array] | None = None
) -> tuple[Array, Array]:
    """The (G, H) means within the (N, G) indicator `groups`, and each unit's direct influence."""
    params = stack.nuisance.moved(changes or {})
    share = groups * all_weights(stack.objective.model, params, stack.rows.unit).member[:, None]
    share /= share.sum(0)
    predicted = predictions(stack.objective, point, stack.rows.unit.x)
    means = share.T @ predicted
    return means, share[:, :, None] * (predicted[:, None] - means)


@program()
def arm_means_with_influence(
    stack: Stack, point: Array, influence: Array, groups: Array
) -> tuple[Array, Array]:
    """The means are one more block of the stack, downstream of theta and the nuisance fits."""
    means, direct = arm_means(stack, point, groups)
    # Of the nuisance fits, only the propensity can shape the population, as it does for the ATO.
    upstream = {name: u for name, u in stack.rows.influence.items() if name == "propensity"}
    unchanged = {name: jnp.zeros(u.shape[1]) for name, u in upstream.items()}
    by_point, by_nuisance = jax.jacfwd(lambda u, v: arm_means(stack, u, groups, v)[0], (0, 1))(
        point, unchanged
    )
    through = [(influence, by_point), *((u, by_nuisance[name]) for name, u in upstream.items())]
    return means, direct + sum(jnp.einsum("nq,ghq->ngh", u, slope) for u, slope in through)
