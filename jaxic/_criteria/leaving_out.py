"""One Newton step without a unit or its cluster: (J - J_i)^-1 c_i. This project's own."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._criteria.stack import Rows, Stack
from jaxic._engine.linalg import solve_near_identity, square_root
from jaxic._runtime.blocks import map_clusters, sum_clusters

# From a row and its corrected score to its draw's step and leverage, which is 1 where none exists.
StepOf: TypeAlias = Callable[[Rows, Array], tuple[Array, Array]]


def copies_of(row: Rows) -> Any:
    """A row may stand for several independent draws, of which one is left out."""
    return 1.0 if row.unit.copies is None else jnp.maximum(row.unit.copies, 1)


def held_out(stack: Stack, point: Array, corrected: Array, row: Rows, on_outcome: Any) -> Array:
    """The outcome model was fitted to this draw too, which shrank its residuals."""
    if on_outcome is None:
        return corrected
    own = on_outcome / copies_of(row)
    return corrected - jax.jvp(
        lambda u: jax.grad(stack.moved_objective)(point, row, {"outcome": u}),
        (jnp.zeros_like(own),),
        (own,),
    )[1]  # fmt: skip


def step_function(
    stack: Stack, point: Array, cross: dict[str, Array], inverse: Array, batch: int
) -> StepOf:
    units, on_outcome = stack.rows.unit, stack.rows.influence.get("outcome")

    def pull(row: Rows, corrected: Array, own: Any) -> Array:
        return held_out(stack, point, corrected, row, own) / copies_of(row)

    if units.clusters is None and stack.objective.has_index:
        return lambda row, corrected: _low_rank_step(
            stack, point, inverse, row, pull(row, corrected, row.influence.get("outcome"))
        )
    root = square_root(inverse)

    def system(row: Rows, corrected: Array, own: Any) -> tuple[Array, Array]:
        share = -jax.hessian(stack.unit_objective)(point, row) / copies_of(row)
        return share, pull(row, corrected, own)

    def solved(system: tuple[Array, Array]) -> tuple[Array, Array]:
        rest = jnp.eye(len(point)) - root.T @ system[0] @ root
        step, pivot = solve_near_identity(rest, system[1] @ root)
        return root @ step, 1 - pivot

    if units.clusters is None:
        return lambda row, corrected: solved(system(row, corrected, row.influence.get("outcome")))
    by_cluster = None if on_outcome is None else sum_clusters(on_outcome, units.cluster)

    def of_row(row: Rows, counted: Array) -> tuple[Array, ...]:
        own = None if by_cluster is None else by_cluster[row.unit.cluster]
        parts = system(row, stack.corrected_score(point, cross, row), own)
        return tuple(counted * part for part in parts)

    limit = stack.block_rows(batch)
    steps, leverages = map_clusters(jax.vmap(of_row), solved, stack.rows, units.clusters, limit)
    return lambda row, _: (steps[row.unit.cluster], leverages[row.unit.cluster])


def _low_rank_step(
    stack: Stack, point: Array, inverse: Array, row: Rows, pull: Array
) -> tuple[Array, Array]:
    """J_i is U' W U, where U gives the unit's few indices, so only a small system is solved."""
    objective, unit = stack.objective, row.unit
    family: Any = objective.model.likelihood

    def indices(point: Array) -> Any:
        return family.indices_at(point, objective.basis, objective.rows(unit))

    here, unravel = ravel_pytree(indices(point))

    def value(flat: Array) -> Array:
        etas, extra = unravel(flat)

        def of_row(eta: Array, terms: Any) -> Array:
            loss = family.index_loss(eta, extra, objective.constants, unit)
            return objective.row_value(loss, unit.y, terms)

        return jax.vmap(of_row)(etas, row.terms).sum()

    bends = -jax.hessian(value)(here) / copies_of(row)
    design = jax.jacfwd(lambda u: ravel_pytree(indices(u))[0])(point)
    reach, plain = design @ inverse, inverse @ pull
    coupling = jnp.sum((reach[:, None] * design).sum(-1)[:, :, None] * bends, axis=1)
    moved, pivot = solve_near_identity(jnp.eye(len(here)) - coupling, (reach * pull).sum(-1))
    return plain + ((bends * moved).sum(-1)[:, None] * reach).sum(0), 1 - pivot
