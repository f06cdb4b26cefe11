"""One Newton step without a unit or its cluster: (J - J_i)^-1 c_i. This project's own."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import Matrix, Scalar, Vector
from jaxic._criteria import paths
from jaxic._criteria.derivatives import StepWithout, solved_without
from jaxic._criteria.stack import Cross, Stack, WeightedUnits
from jaxic._engine.linalg import square_root
from jaxic._runtime.blocks import over_clusters, sum_clusters


def held_out(
    stack: Stack, point: Vector, corrected: Vector, row: WeightedUnits, on_outcome: Array | None
) -> Vector:
    """c_i as it would be had the outcome model not been fitted to this draw too.

    `on_outcome` is the draw's influence on that model, which shrank its own residuals.
    """
    if on_outcome is None:
        return corrected

    def score(change: Array) -> Vector:
        moved = {"outcome": stack.nuisance.blocks["outcome"].moved(change)}
        return jax.grad(stack.objective_at)(point, row, stack.nuisance.params | moved)

    own = on_outcome / row.draws
    return corrected - jax.jvp(score, (jnp.zeros_like(own),), (own,))[1]


def step_function(
    stack: Stack, point: Vector, cross: Cross, inverse: Matrix, batch: int
) -> StepWithout:
    """From a row and its c_i, to the step and the leverage of its draw: the row, or its cluster."""
    units, on_outcome = stack.rows.unit, stack.rows.influence.get("outcome")

    def pull(row: WeightedUnits, corrected: Vector, own: Array | None) -> Vector:
        return held_out(stack, point, corrected, row, own) / row.draws

    if units.clusters is None:
        step = paths.derivatives_for(stack).step_without(stack, point, inverse)
        return lambda row, corrected: step(row, pull(row, corrected, row.influence.get("outcome")))
    root = square_root(inverse)
    by_cluster = None if on_outcome is None else sum_clusters(on_outcome, units.cluster)

    def system(row: WeightedUnits, mask: Scalar) -> tuple[Matrix, Vector]:
        own = None if by_cluster is None else by_cluster[row.unit.cluster]
        c = pull(row, stack.corrected_score(point, cross, row), own)
        return mask * stack.unit_curvature(point, row), mask * c

    steps, leverages = over_clusters(
        lambda rows, row_mask: (None, jax.vmap(system)(rows, row_mask)),
        lambda sums: (None, jax.vmap(solved_without, (None, 0, 0))(root, *sums)),
        stack.rows,
        units.clusters,
        stack.block_rows(batch, squared=True),
    )[1]
    return lambda row, _: (steps[row.unit.cluster], leverages[row.unit.cluster])
