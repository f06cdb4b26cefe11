"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._criteria.candidate import Score, Solution, assemble
from jaxic._criteria.options import Method
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import Totals, by_draws, independent, unit_shares
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.compiling import program


class Detail(NamedTuple):
    score: Score
    influence: Array  # (N, p), on theta
    penalty_shares: Array  # each unit's, or each cluster's and then zeros


@program(1)
def detail(problem: Problem, method: Method, solution: Solution) -> Detail:
    stack, point, inverse = problem.stack, solution.point, solution.inverse
    cross = stack.cross_derivatives(point)
    shares = map_rows(
        lambda row: unit_shares(stack, method, point, cross, inverse, row), stack.rows
    )
    slope, corrected, held_out = (independent(part, stack.rows) for part in shares[1:4])
    influential = jnp.sum(shares.leverage > 1 - 1e-8)
    sums = Totals(shares.scored.sum(), *by_draws([slope, corrected, held_out]), influential)
    return Detail(
        assemble(problem, method, solution, sums),
        shares.corrected @ solution.to_theta.T,
        2 * jnp.sum(slope * held_out, axis=1),
    )
