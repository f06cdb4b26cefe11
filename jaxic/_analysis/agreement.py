"""A test of whether the IPW and the doubly robust estimates agree.

Their equations differ by the augmentation term, whose sum is the gap between the two estimates
times the curvature. A right propensity model gives that sum mean zero. Its influence function is
the difference of the two estimates' influence functions, on the same scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._criteria.doubly_robust import DoublyRobust, multipliers
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import per_draw
from jaxic._criteria.stack import WeightedUnits
from jaxic._engine.newton import is_usable
from jaxic._runtime.blocks import map_rows, sum_blocks, sum_draws
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import to_numpy
from jaxic._weighting.protocol import Params

# Skewed weights make the observed variance too small in most samples, and the variance over all
# assignments too small in a few. This much of the observed one held the level in simulations.
_OBSERVED_SHARE = 0.1


class Agreement(NamedTuple):
    statistic: float
    df: int
    p_value: float


def agreement(parts: tuple[Array, ...]) -> Agreement | None:
    """The test from `gap_and_variance`, or None if that is not finite."""
    from scipy.special import chdtrc

    gap, variance, scale = to_numpy(parts)
    if not np.isfinite(variance).all():
        return None
    variances, directions = np.linalg.eigh(variance / np.outer(scale, scale))
    # Where the two estimators coincide by construction, there is nothing to test.
    tested = variances > 1e-10
    statistic = np.sum((gap / scale @ directions[:, tested]) ** 2 / variances[tested])
    df = int(tested.sum())
    return Agreement(float(statistic), df, float(chdtrc(df, statistic)) if df else 1.0)


def pooled_agreement(tests: Sequence[Agreement | None]) -> Agreement | None:
    """Over imputations, whose noise widens each one's gap: Li, Meng, Raghunathan and Rubin's D2."""
    from scipy.special import fdtrc

    found, m = [test for test in tests if test is not None], len(tests)
    if len(found) < m or not (df := max(test.df for test in found)):
        return None if len(found) < m else found[0]
    statistics = np.array([test.statistic for test in found])
    added = max((1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1), 1e-8)
    ratio = max(statistics.mean() / df - (m + 1) / (m - 1) * added, 0) / (1 + added)
    p_value = fdtrc(df, df ** (-3 / m) * (m - 1) * (1 + 1 / added) ** 2, ratio)
    return Agreement(float(df * ratio), df, float(p_value))


@program()
def gap_and_variance(problem: Problem) -> tuple[Array, Array, Array]:
    """The DR equations less the IPW ones, the variance of that gap, and a scale for each."""
    # A right propensity model closes the gap at any theta, so the start serves if the fit failed.
    stack, largest = problem.stack, problem.largest
    start = stack.objective.basis.from_params @ problem.start
    point = jnp.where(is_usable(largest), largest.point, start)
    objective, nuisance, units = stack.objective, stack.nuisance, stack.rows.unit
    weighting = objective.model.weighting
    # The gap has mean zero whatever the outcome model and the stabilising shares are.
    fitted_weights = [name for name in nuisance.blocks if name not in ("outcome", "shares")]

    def factors(row: WeightedUnits, params: Params) -> Array:
        """Of each arm's g, had the unit been in each arm."""

        def assigned(arm: Array) -> Array:
            moved = _in_arm(row, arm)
            return multipliers(stack.weights(params, moved), moved.unit)[1]

        return jax.vmap(assigned)(units.all_arms)

    def chances(rows: WeightedUnits) -> Array:
        return jax.vmap(weighting.arm_chances, (None, 0))(nuisance.params, rows.unit)

    def expected_slopes(block: tuple[WeightedUnits, Array], row_mask: Array) -> dict[str, Array]:
        rows, scores = block

        def expected(params: Params) -> Array:
            each = jax.vmap(factors, (0, None))(rows, params)
            means = jnp.sum((row_mask[:, None] * chances(rows))[..., None] * each, axis=1)
            return jnp.tensordot(means, scores, 2)

        return {name: nuisance.jacobian(name, expected) for name in fitted_weights}

    def expected_scores(row: WeightedUnits) -> Array:
        assert isinstance(objective, DoublyRobust)
        return objective.expected_scores(point, row.unit, row.terms, stack.beta)

    with_scores = stack.rows, map_rows(expected_scores, stack.rows)
    slopes = sum_blocks(expected_slopes, with_scores)

    def influence_in_each_arm(row: WeightedUnits, scores: Array) -> tuple[Array, Array]:
        def through_weights(arm: Array) -> Array:
            own = weighting.influence_from_arm(nuisance.blocks, _in_arm(row, arm).unit)
            influence = row.influence | own
            return sum((slopes[name] @ influence[name] for name in slopes), jnp.zeros_like(point))

        own = factors(row, nuisance.params) @ scores
        return row.unit.in_arm @ own, own + jax.vmap(through_weights)(units.all_arms)

    def sums(
        block: tuple[WeightedUnits, Array], row_mask: Array
    ) -> tuple[tuple[Array, Array], Array]:
        rows = block[0]
        gaps, influence = jax.vmap(influence_in_each_arm)(*block)
        influence = per_draw(influence, rows, row_mask)
        possible = jnp.einsum("nh,nhp,nhq->pq", chances(rows), influence, influence)
        return (row_mask @ gaps, possible), jnp.einsum("nh,nhp->np", rows.unit.in_arm, influence)

    (gap, possible), observed = sum_draws(sums, lambda v: v.T @ v, with_scores, units.clusters)
    # Members of a cluster need not be assigned independently, so there the observed variance leads.
    share = _OBSERVED_SHARE if units.cluster is None else 1 - _OBSERVED_SHARE
    variance = share * observed + (1 - share) * possible
    spread = jnp.where(is_usable(largest), largest.local.spread, 0.0)
    return gap, variance, jnp.sqrt(spread + jnp.diagonal(variance) + 1e-300)


def _in_arm(row: WeightedUnits, arm: Array) -> WeightedUnits:
    return row._replace(unit=row.unit._replace(arm=arm))
