"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._criteria.candidate import Score, Solution, assemble
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import Totals, independent, shares_function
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
    slope, corrected, held_out = (independent(part, stack.rows) for part in shares[1:4])
    influential = jnp.sum(shares.leverage > 1 - 1e-8)
    optimism = jnp.sum(slope * held_out, axis=1) + sum_clusters(
        shares.gain, stack.rows.unit.cluster
    )
    sums = Totals(shares.scored.sum(), optimism.sum(), corrected.T @ corrected, influential)
    return Detail(
        assemble(problem, method, solution, sums),
        shares.corrected @ solution.to_theta.T,
        2 * optimism,
    )
