"""The one rule: loss = -2 sum r_i, penalty = 2 sum grad(r_i) . IF_i, cov = sum IF_i IF_i'.

r_i is unit i's share of what the criterion scores with. IF_i is the inverse curvature times the
unit's corrected score, and is never formed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import Function
from jaxic._criteria.options import Method
from jaxic._criteria.stack import Rows, Stack
from jaxic._models.weights import unit_weights
from jaxic._runtime.blocks import sum_clusters, sum_draws
from jaxic._runtime.trees import row_count
from jaxic._runtime.work import block_rows


class Shares(NamedTuple):
    """One unit's part in the rule."""

    scored: Array  # r_i
    slope: Array  # its gradient, times the inverse curvature
    corrected: Array  # the corrected score
    held_out: Array  # the same, or with small_sample its leave-one-out approximation
    leverage: Array


class Totals(NamedTuple):
    scored: Array
    optimism: Array  # sum of slope . held_out
    meat: Array  # sum of corrected x corrected'
    too_influential: Array


def scored(stack: Stack, method: Method, point: Array, row: Rows) -> Array:
    if method.augmented:
        return stack.unit_objective(point, row)
    if method.risk == "observed":
        weight = unit_weights(stack.objective.model, stack.nuisance.params, row.unit).observed
    else:
        weight = row.weight
    return weight * stack.objective.own_loss(point, row.unit)


def _along(function: Function, point: Array, directions: Array) -> tuple[Array, Array]:
    """The value, and the derivative along each row of `directions`.

    Transposing the gradient twice applies the directions to the design, which candidates share. So
    would `jvp`, but a function with a `custom_vjp` refuses it.
    """
    value, backward = jax.vjp(function, point)
    forward = jax.vjp(backward, jnp.ones_like(value))[1]
    return value, jax.vmap(forward)((directions,))[0]


def unit_shares(
    stack: Stack,
    method: Method,
    point: Array,
    cross: dict[str, Array],
    inverse: Array,
    row: Rows,
) -> Shares:
    corrected = stack.corrected_score(point, cross, row)
    value, slope = _along(lambda u: scored(stack, method, u, row), point, inverse)
    if method.augmented:
        # The nuisance fits are part of this loss, so its slope is corrected for them too.
        slope = inverse @ corrected
    if not method.small_sample:
        return Shares(value, slope, corrected, corrected, jnp.float64(0))

    copies = 1.0 if row.unit.copies is None else jnp.maximum(row.unit.copies, 1)
    leverage = -jnp.sum(inverse * jax.hessian(stack.unit_objective)(point, row)) / copies
    held_out = corrected
    if "outcome" in row.influence:
        # The outcome model was fitted to this unit too, which shrank its residual.
        own = row.influence["outcome"] / copies
        held_out -= jax.jvp(
            lambda u: jax.grad(stack.moved_objective)(point, row, {"outcome": u}),
            (jnp.zeros_like(own),),
            (own,),
        )[1]
    return Shares(value, slope, corrected, held_out / (1 - leverage), leverage)


def per_copy(values: Array, rows: Rows, counted: Array) -> Array:
    """Per-unit vectors, scaled so that their products count each copy of a unit once."""
    if rows.unit.copies is not None:
        counted *= jax.lax.rsqrt(jnp.maximum(rows.unit.copies, 1))
    return values * counted.reshape(-1, *[1] * (values.ndim - 1))


def independent(values: Array, rows: Rows) -> Array:
    """The same for all rows at once, summed so that each row is one independent draw."""
    return sum_clusters(per_copy(values, rows, jnp.ones(len(values))), rows.unit.cluster)


def by_rows(shares: Shares, rows: Rows, counted: Array) -> tuple[Any, Any]:
    sums = counted @ shares.scored, jnp.sum(shares.leverage > 1 - 1e-8)
    return sums, [per_copy(part, rows, counted) for part in shares[1:4]]


def by_draws(vectors: list[Array]) -> tuple[Array, Array]:
    slope, corrected, held_out = vectors
    return jnp.sum(slope * held_out, axis=1).sum(), corrected.T @ corrected


def totals(stack: Stack, method: Method, point: Array, inverse: Array, batch: int) -> Totals:
    cross = stack.cross_derivatives(point)

    def block(rows: Rows, counted: Array) -> tuple[Any, Any]:
        shares = jax.vmap(lambda row: unit_shares(stack, method, point, cross, inverse, row))(rows)
        return by_rows(shares, rows, counted)

    limit = block_rows(row_count(stack.rows), batch)
    (scored, influential), sums = sum_draws(
        block, by_draws, stack.rows, stack.rows.unit.clusters, limit
    )
    return Totals(scored, *sums, influential)
