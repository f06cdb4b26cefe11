"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._criteria.candidate import Score, Solution, assemble
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import Totals, independent, per_copy, shares_function
from jaxic._runtime.blocks import map_rows, sum_clusters
from jaxic._runtime.compiling import program


class Detail(NamedTuple):
    score: Score
    influence: Array  # (N, p), on theta
    penalty_shares: Array  # each unit's, or each cluster's and then zeros


@program(1)
def detail(problem: Problem, method: Method, solution: Solution) -> Detail:
    stack, point, inverse = problem.stack, solution.point, solution.inverse
    shares = map_rows(shares_function(stack, method, point, inverse, 1), stack.rows)
    corrected, cluster = independent(shares.corrected, stack.rows), stack.rows.unit.cluster
    influential, optimism = shares.too_influential, shares.gain
    if not method.leaves_one_out:
        # Each row meets its cluster's sum, so that only one wide array is summed by cluster.
        pull = independent(shares.held_out, stack.rows) if cluster is None else corrected[cluster]
        optimism = jnp.sum(per_copy(shares.slope, stack.rows, jnp.ones(len(pull))) * pull, axis=1)
    optimism = sum_clusters(optimism, cluster)
    sums = Totals(shares.scored.sum(), optimism.sum(), corrected.T @ corrected, influential)
    return Detail(
        assemble(problem, method, solution, sums),
        shares.corrected @ solution.to_theta.T,
        2 * optimism,
    )
