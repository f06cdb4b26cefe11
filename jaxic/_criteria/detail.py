"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Scalar
from jaxic._criteria.candidate import Score, Solution, assemble
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import Shares, Totals, independent, penalty, shares_function
from jaxic._criteria.stack import WeightedUnits
from jaxic._runtime.blocks import map_rows, sum_clusters
from jaxic._runtime.compiling import program


class Detail(NamedTuple):
    score: Score
    corrected: Array  # (N, p): each unit's c_i, which `Solution.to_theta` makes its influence
    penalty_shares: Array  # each unit's, or each cluster's and then zeros


@program(1)
def detail(problem: Problem, method: Method, solution: Solution) -> Detail:
    """The candidate's `Score`, each unit's corrected score, and each draw's penalty."""
    rows, cluster = problem.stack.rows, problem.stack.rows.unit.cluster
    shares_of = shares_function(problem.stack, method, solution.point, solution.inverse, 1)

    def of_row(row: WeightedUnits) -> tuple[Shares, Scalar]:
        own = shares_of(row)
        part = penalty(own.slope, own.held_out / row.draws, own.gain)
        return own._replace(slope=jnp.zeros(0), held_out=jnp.zeros(0)), part

    def in_its_cluster(row: WeightedUnits) -> Scalar:
        # A second pass keeps every row's slope from being held in memory.
        return penalty(shares_of(row).slope, corrected[row.unit.cluster] / jnp.sqrt(row.draws))

    shares, parts = map_rows(of_row, rows)
    corrected = independent(shares.corrected, rows)
    if cluster is not None and not method.leaves_one_out:
        parts = map_rows(in_its_cluster, rows)
    sums = Totals(shares.scored.sum(), parts.sum(), corrected.T @ corrected, shares.too_influential)
    score = assemble(problem, method, solution, sums)
    return Detail(score, shares.corrected, sum_clusters(parts, cluster))
