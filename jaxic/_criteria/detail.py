"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._criteria.candidate import Score, Solution, assemble
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import Totals, independent, penalty, per_draw, shares_function
from jaxic._runtime.blocks import map_rows, sum_clusters
from jaxic._runtime.compiling import program


class Detail(NamedTuple):
    score: Score
    influence: Array  # (N, p), on theta
    penalty_shares: Array  # each unit's, or each cluster's and then zeros


@program(1)
def detail(problem: Problem, method: Method, solution: Solution) -> Detail:
    """The candidate's `Score`, each unit's influence on theta, and each draw's penalty."""
    rows, cluster = problem.stack.rows, problem.stack.rows.unit.cluster
    shares_of = shares_function(problem.stack, method, solution.point, solution.inverse, 1)
    shares = map_rows(shares_of, rows)
    corrected = independent(shares.corrected, rows)
    held_out = independent(shares.held_out, rows) if method.small_sample else corrected
    # Each row meets its cluster's sum, so that only one wide array is summed by cluster.
    slope = per_draw(shares.slope, rows, jnp.ones(len(corrected)))
    parts = penalty(slope, held_out if cluster is None else held_out[cluster], shares.gain)
    sums = Totals(shares.scored.sum(), parts.sum(), corrected.T @ corrected, shares.too_influential)
    return Detail(
        assemble(problem, method, solution, sums),
        shares.corrected @ solution.to_theta.T,
        sum_clusters(parts, cluster),
    )
