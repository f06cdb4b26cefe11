"""The one rule: loss = -2 sum r_i, penalty = 2 sum grad(r_i) . IF_i, cov = sum IF_i IF_i'.

r_i is unit i's share of what the criterion scores with. Its influence on theta is IF_i = J^-1 c_i,
where J is the objective's curvature and c_i the unit's corrected score. The sums run over
independent draws, so the rows of a cluster are added up first.

The leave-one-out penalty is the same sum before it is made linear:
2 sum r_i(theta) - r_i(theta - step_i), where step_i is IF_i with the unit left out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Matrix, PerRow, PyTree, Scalar, Vector
from jaxic._criteria import leaving_out, paths
from jaxic._criteria.stack import Cross, Stack, WeightedUnits
from jaxic._runtime.blocks import sum_clusters, sum_draws


class Shares(NamedTuple):
    """One unit's part in the rule."""

    scored: Scalar  # r_i
    slope: Vector  # J^-1 grad(r_i)
    corrected: Vector  # c_i
    held_out: Vector  # the same, or with small_sample=True its leave-one-out approximation
    gain: Array  # with small_sample="loo", what r_i loses by one step without the unit's draw
    leverage: Array

    @property
    def too_influential(self) -> Array:
        """How many of the units fit some term alone."""
        return jnp.sum(self.leverage > 1 - 1e-8)


class Totals(NamedTuple):
    scored: Scalar  # sum r_i
    penalty: Scalar
    meat: Matrix  # sum c_i c_i'
    too_influential: Scalar


def penalty(slope: PerRow, held_out: PerRow, gain: PerRow | float = 0.0) -> PerRow:
    """Each draw's part of the penalty, 2 grad(r_i)' J^-1 c_i, from the fields of its `Shares`.

    With `small_sample="loo"` the two vectors are empty, and the part is twice the gain.
    """
    return 2 * (jnp.sum(slope * held_out, axis=-1) + gain)


def scored(stack: Stack, method: Method, point: Vector, row: WeightedUnits) -> Scalar:
    """r_i: the weighted log-likelihood, or for ADRIC the doubly robust objective."""
    if method.augmented:
        return stack.unit_objective(point, row)
    is_observed = method.risk == "observed"
    weight = stack.weights(stack.nuisance.params, row).observed if is_observed else row.weight
    return weight * stack.objective.own_loss(point, row.unit)


def _along(
    function: Callable[[Vector], Scalar], point: Vector, directions: Matrix
) -> tuple[Array, Array]:
    """The value, and the derivative along each row of `directions`.

    Transposing the gradient twice applies the directions to the design, which candidates share. So
    would `jvp`, but a function with a `custom_vjp` refuses it.
    """
    value, backward = jax.vjp(function, point)
    forward = jax.vjp(backward, jnp.ones_like(value))[1]
    return value, jax.vmap(forward)((directions,))[0]


def unit_shares(
    stack: Stack, method: Method, point: Vector, cross: Cross, inverse: Matrix, row: WeightedUnits
) -> Shares:
    """For the first-order penalty. `inverse` is that of J, at the candidate's `point`."""
    corrected = stack.corrected_score(point, cross, row)
    value, slope = _along(lambda u: scored(stack, method, u, row), point, inverse)
    if method.augmented:
        # The nuisance fits are part of this loss, so its slope is corrected for them too.
        slope = inverse @ corrected
    if not method.small_sample:
        return Shares(value, slope, corrected, corrected, jnp.float64(0), jnp.float64(0))

    leverage = jnp.sum(inverse * stack.unit_curvature(point, row))
    held_out = leaving_out.held_out(stack, point, corrected, row, row.influence.get("outcome"))
    return Shares(value, slope, corrected, held_out / (1 - leverage), jnp.float64(0), leverage)


def shares_function(
    stack: Stack, method: Method, point: Vector, inverse: Matrix, batch: int
) -> Callable[[WeightedUnits], Shares]:
    """From a row to its `Shares`, for whichever penalty `method` asks for."""
    cross = paths.cross_derivatives(stack, point, batch)
    if not method.leaves_one_out:
        return functools.partial(unit_shares, stack, method, point, cross, inverse)
    step_of = leaving_out.step_function(stack, point, cross, inverse, batch)

    def shares(row: WeightedUnits) -> Shares:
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


def per_draw(values: PerRow, rows: WeightedUnits, row_mask: PerRow) -> PerRow:
    """The rows' vectors, scaled so that a sum of their products has one term for each draw."""
    if rows.unit.draw_frequency is not None:
        row_mask *= jax.lax.rsqrt(rows.draws)
    return values * row_mask.reshape(-1, *[1] * (values.ndim - 1))


def independent(values: PerRow, rows: WeightedUnits) -> PerRow:
    """The same for all rows at once, summed so that each row is one independent draw."""
    return sum_clusters(per_draw(values, rows, jnp.ones(len(values))), rows.unit.cluster)


def totals(stack: Stack, method: Method, point: Vector, inverse: Matrix, batch: int) -> Totals:
    """The rule's sums, in one pass over the rows. `batch` candidates are scored together."""
    shares_of = jax.vmap(shares_function(stack, method, point, inverse, batch))

    def over_rows(rows: WeightedUnits, row_mask: PerRow) -> tuple[PyTree, dict[str, PerRow]]:
        shares = shares_of(rows)
        sums = row_mask @ shares.scored, row_mask @ shares.gain, shares.too_influential
        names = ["slope", "corrected", *["held_out"] * bool(method.small_sample)]
        return sums, {name: per_draw(getattr(shares, name), rows, row_mask) for name in names}

    def over_draws(draws: dict[str, PerRow]) -> tuple[Scalar, Matrix]:
        c = draws["corrected"]
        return penalty(draws["slope"], draws.get("held_out", c)).sum(), c.T @ c

    limit = stack.block_rows(batch, squared=bool(method.small_sample))
    (value, gain, influential), (linear, meat) = sum_draws(
        over_rows, over_draws, stack.rows, stack.rows.unit.clusters, limit
    )
    return Totals(value, linear + penalty(jnp.zeros(0), jnp.zeros(0), gain), meat, influential)
