"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Scalar, Vector
from jaxic._criteria.candidate import Score, Solution, assemble, curvature_in_theta
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import Shares, Totals, penalty, per_draw, shares_function
from jaxic._criteria.stack import WeightedUnits
from jaxic._runtime.blocks import by_cluster, map_rows
from jaxic._runtime.compiling import program


class Detail(NamedTuple):
    score: Score
    corrected: Array  # each draw's c_i, which `Solution.to_theta` makes its influence
    penalty_shares: Array  # each draw's
    curvature: Array | None  # in theta, if the solution has it


@program(1)
def detail(problem: Problem, method: Method, solution: Solution) -> Detail:
    """The candidate's `Score`, and each draw's part in it. Zeros may follow the last cluster's."""
    rows, units = problem.stack.rows, problem.stack.rows.unit
    shares_of = shares_function(problem.stack, method, solution.point, solution.inverse, 1)

    def of_row(row: WeightedUnits) -> tuple[Scalar, Vector, Scalar, Scalar]:
        own = shares_of(row)
        part = penalty(own.slope, own.held_out / row.draws, own.gain)
        return own.scored, own.corrected, part, own.too_influential

    if units.cluster is None:
        scored, corrected, parts, influential = map_rows(of_row, rows)
        scaled = per_draw(corrected, rows, jnp.ones(len(corrected)))
    else:

        def in_a_cluster(row: WeightedUnits) -> Shares:
            own = shares_of(row)
            return own._replace(held_out=jnp.zeros(0), leverage=own.too_influential)

        own = by_cluster(in_a_cluster, rows, units.cluster, units.n_clusters)
        scored, influential = own.scored, own.leverage
        corrected = scaled = own.corrected
        parts = 2 * own.gain if method.leaves_one_out else penalty(own.slope, corrected)
    sums = Totals(scored.sum(), parts.sum(), scaled.T @ scaled, influential.sum())
    curvature = None if solution.curvature is None else curvature_in_theta(problem, solution)
    return Detail(assemble(problem, method, solution, sums), corrected, parts, curvature)
