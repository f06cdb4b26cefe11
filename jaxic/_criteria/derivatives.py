"""The derivatives of the objective in theta and across the blocks, for any likelihood."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxic._base.types import Matrix, PerRow, Scalar, Vector
from jaxic._criteria.stack import Cross, Stack, WeightedUnits
from jaxic._engine.fitting import local_objective
from jaxic._engine.linalg import solve_near_identity, square_root
from jaxic._engine.newton import Local
from jaxic._runtime.blocks import sum_blocks
from jaxic._weighting.protocol import Params

# From a row and a vector c, to (J - J_i)^-1 c and the row's leverage, which is 1 where none exists.
StepWithout: TypeAlias = Callable[[WeightedUnits, Vector], tuple[Vector, Scalar]]


# From a block of rows, to a function of the nuisance parameters whose Jacobian is that of sum m_i.
SummedScores: TypeAlias = Callable[
    [Stack, Vector, WeightedUnits, PerRow], Callable[[Params], Vector]
]


class Derivatives:
    def local_function(self, stack: Stack, batch: int) -> Callable[[Vector], Local]:
        """From a point to the summed objective, its gradient and J, for `batch` points at once."""
        ones = jnp.ones(len(stack.rows.weight))
        return lambda point: local_objective(stack.unit_objective, point, stack.rows, ones)

    def masked(self, stack: Stack, start: Vector, mask: Vector) -> tuple[Stack, Vector]:
        """The stack and start values of the candidate `mask`.

        A masked parameter that is zero only to rounding would seem to identify one it multiplies.
        """
        basis = stack.objective.basis
        basis = basis._replace(to_params=basis.to_params * mask[:, None])
        return stack.with_objective(basis=basis), start * mask

    def step_without(self, stack: Stack, point: Vector, inverse: Matrix) -> StepWithout:
        """`inverse` is that of J at `point`."""
        root = square_root(inverse)
        return lambda row, c: solved_without(root, stack.unit_curvature(point, row), c)


def solved_without(root: Matrix, share: Matrix, c: Vector) -> tuple[Vector, Scalar]:
    """(J - share)^-1 c and the share's leverage, where root root' is the inverse of J."""
    step, pivot = solve_near_identity(jnp.eye(len(c)) - root.T @ share @ root, c @ root)
    return root @ step, 1 - pivot


def summed_scores(
    stack: Stack, point: Vector, rows: WeightedUnits, row_mask: PerRow
) -> Callable[[Params], Vector]:
    """The rows' summed m_i, as a function of the nuisance parameters."""

    def summed(point: Vector, params: Params) -> Scalar:
        return row_mask @ jax.vmap(stack.objective_at, (None, 0, None))(point, rows, params)

    return functools.partial(jax.grad(summed), point)


def across_blocks(stack: Stack, point: Vector, batch: int, summed: SummedScores) -> Cross:
    """The Jacobian of the summed m_i in each nuisance block's q coordinates, (p, q)."""

    def of_rows(rows: WeightedUnits, row_mask: PerRow) -> Cross:
        equations = summed(stack, point, rows, row_mask)
        return {name: stack.nuisance.jacobian(name, equations) for name in rows.influence}

    return sum_blocks(of_rows, stack.rows, stack.block_rows(batch)) if stack.rows.influence else {}
