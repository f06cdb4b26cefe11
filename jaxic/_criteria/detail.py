"""One chosen candidate, unit by unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxic._criteria.candidate import Score, Solution, assemble
from jaxic._criteria.options import Method
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import independent, summed, unit_shares
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.compiling import program


class Detail(NamedTuple):
    score: Score
    influence: Array  # (N, p), on the shared coordinates
    penalty_shares: Array  # each unit's, or each cluster's and then zeros


@program(1)
def detail(problem: Problem, method: Method, solution: Solution) -> Detail:
    stack, point, inverse = problem.stack, solution.point, solution.inverse
    cross = stack.cross_derivatives(point)
    shares = map_rows(
        lambda row: unit_shares(stack, method, point, cross, inverse, row), stack.rows
    )
    counted = jnp.ones(len(shares.scored))
    slope, held_out = (independent(v, stack.rows, counted) for v in (shares.slope, shares.held_out))
    return Detail(
        assemble(problem, method, solution, summed(shares, stack.rows, counted)),
        shares.corrected @ inverse,
        2 * jnp.sum(slope * held_out, axis=1),
    )
