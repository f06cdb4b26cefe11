"""The one rule: loss = -2 sum r_i, penalty = 2 sum grad(r_i) . IF_i, cov = sum IF_i IF_i'.

r_i is unit i's share of what the criterion scores with. IF_i is the inverse curvature times the
unit's corrected score, and is never formed. The leave-one-out penalty is the same sum before it is
made linear: 2 sum r_i(theta) - r_i(theta - step_i), where step_i is IF_i with the unit left out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Function
from jaxic._criteria import leaving_out
from jaxic._criteria.cross import cross_derivatives
from jaxic._criteria.stack import Rows, Stack
from jaxic._runtime.blocks import sum_clusters, sum_draws


class Shares(NamedTuple):
    """One unit's part in the rule. Its optimism is `slope . held_out + gain`."""

    scored: Array  # r_i
    slope: Array  # its gradient, times the inverse curvature
    corrected: Array  # the corrected score
    held_out: Array  # the same, or with small_sample=True its leave-one-out approximation
    gain: Array  # with small_sample="loo", what r_i loses by one step without the unit's draw
    leverage: Array

    @property
    def too_influential(self) -> Array:
        """How many of the units fit some term alone."""
        return jnp.sum(self.leverage > 1 - 1e-8)


class Totals(NamedTuple):
    scored: Array
    optimism: Array
    meat: Array  # sum of corrected x corrected'
    too_influential: Array


def scored(stack: Stack, method: Method, point: Array, row: Rows) -> Array:
    if method.augmented:
        return stack.unit_objective(point, row)
    if method.risk == "observed":
        weight = stack.weights(stack.nuisance.params, row).observed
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
        return Shares(value, slope, corrected, corrected, jnp.float64(0), jnp.float64(0))

    leverage = -jnp.sum(inverse * jax.hessian(stack.unit_objective)(point, row))
    leverage /= leaving_out.copies_of(row)
    held_out = leaving_out.held_out(stack, point, corrected, row, row.influence.get("outcome"))
    return Shares(value, slope, corrected, held_out / (1 - leverage), jnp.float64(0), leverage)


def shares_function(
    stack: Stack, method: Method, point: Array, inverse: Array, batch: int
) -> Callable[[Rows], Shares]:
    cross = cross_derivatives(stack, point, batch)
    if not method.leaves_one_out:
        return functools.partial(unit_shares, stack, method, point, cross, inverse)
    step_of = leaving_out.step_function(stack, point, cross, inverse, batch)

    def shares(row: Rows) -> Shares:
        corrected = stack.corrected_score(point, cross, row)
        step, leverage = step_of(row, corrected)
        value = scored(stack, method, point, row)
        gain = value - scored(stack, method, point - step, row)
        if method.augmented:
            gain += (corrected - stack.unit_score(point, row)) @ step
        # The step may leave the likelihood's domain.
        leverage = jnp.where(jnp.isfinite(gain) | ~jnp.isfinite(value), leverage, 1.0)
        return Shares(value, jnp.zeros(0), corrected, jnp.zeros(0), gain, leverage)

    return shares


def per_copy(values: Array, rows: Rows, counted: Array) -> Array:
    """Per-unit vectors, scaled so that their products count each copy of a unit once."""
    if rows.unit.copies is not None:
        counted *= jax.lax.rsqrt(jnp.maximum(rows.unit.copies, 1))
    return values * counted.reshape(-1, *[1] * (values.ndim - 1))


def independent(values: Array, rows: Rows) -> Array:
    """The same for all rows at once, summed so that each row is one independent draw."""
    return sum_clusters(per_copy(values, rows, jnp.ones(len(values))), rows.unit.cluster)


def by_rows(shares: Shares, rows: Rows, counted: Array) -> tuple[Any, Any]:
    sums = counted @ shares.scored, counted @ shares.gain, shares.too_influential
    return sums, [per_copy(part, rows, counted) for part in shares[1:4]]


def by_draws(vectors: list[Array]) -> tuple[Array, Array]:
    slope, corrected, held_out = vectors
    return jnp.sum(slope * held_out, axis=1).sum(), corrected.T @ corrected


def _clustered_totals(
    stack: Stack, method: Method, point: Array, inverse: Array, batch: int
) -> Totals:
    """The first-order rule is linear in each row, so the fewest values are summed by cluster."""
    cross = cross_derivatives(stack, point, batch)
    is_weighted = stack.objective.expectation is None
    scores_its_objective = method.augmented or (is_weighted and method.risk == "target")

    def of_rows(rows: Rows, counted: Array) -> tuple[Array, Any]:
        score = functools.partial(scored, stack, method)
        values, slopes = jax.vmap(jax.value_and_grad(score), (None, 0))(point, rows)
        parts = {"slopes": slopes, "influence": rows.influence}
        if not scores_its_objective:
            parts["own"] = jax.vmap(stack.unit_score, (None, 0))(point, rows)
        return counted @ values, jax.tree.map(lambda part: per_copy(part, rows, counted), parts)

    def of_clusters(parts: dict[str, Any]) -> tuple[Array, Array]:
        pulls = (influence @ cross[name].T for name, influence in parts["influence"].items())
        corrected = sum(pulls, parts.get("own", parts["slopes"]))
        slopes = corrected if method.augmented else parts["slopes"]
        return jnp.sum(inverse * (slopes.T @ corrected)), corrected.T @ corrected

    clusters, limit = stack.rows.unit.clusters, stack.block_rows(batch)
    value, (optimism, meat) = sum_draws(of_rows, of_clusters, stack.rows, clusters, limit)
    return Totals(value, optimism, meat, jnp.int32(0))


def totals(stack: Stack, method: Method, point: Array, inverse: Array, batch: int) -> Totals:
    if stack.rows.unit.cluster is not None and not method.small_sample:
        return _clustered_totals(stack, method, point, inverse, batch)
    shares = jax.vmap(shares_function(stack, method, point, inverse, batch))
    (value, gain, influential), (optimism, meat) = sum_draws(
        lambda rows, counted: by_rows(shares(rows), rows, counted),
        by_draws,
        stack.rows,
        stack.rows.unit.clusters,
        stack.block_rows(batch),
    )
    return Totals(value, optimism + gain, meat, influential)
