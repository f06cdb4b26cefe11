"""The cross-derivatives: the Jacobian of theta's summed equations in each nuisance block."""

import jax
from jax import Array

from jaxic._base.types import PerRow, Scalar, Vector
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._engine.structure import degree
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.trees import one_row


def cross_derivatives(stack: Stack, point: Vector, batch: int = 1) -> dict[str, Array]:
    """For each block of q coordinates, a (p, q) matrix. `batch` points are evaluated together."""
    if stack.cross is not None or not stack.rows.influence:
        return stack.cross or {}

    def of_rows(rows: WeightedUnits, row_mask: PerRow) -> dict[str, Array]:
        equations = stack.objective.summed_scores(stack, point, rows, row_mask)

        def in_one_block(name: str) -> Array:
            return stack.nuisance.blocks[name].jacobian(
                lambda own: equations(stack.nuisance.params | {name: own})
            )

        return {name: in_one_block(name) for name in rows.influence}

    return sum_blocks(of_rows, stack.rows, stack.block_rows(batch))


def with_constant_cross(stack: Stack, point: Vector) -> Stack:
    """The stack with them computed, if they are the same for every theta: a canonical link."""

    def along(point: Vector, row: WeightedUnits) -> Scalar:
        def moved(changes: dict[str, Array]) -> Scalar:
            return stack.moved_objective(point, row, changes)

        return jax.jvp(moved, (row.influence,), (row.influence,))[1]

    is_worth_proving = stack.objective.may_have_constant_cross and stack.rows.influence
    if not is_worth_proving or degree(along, point, one_row(stack.rows)) > 1:
        return stack
    return stack._replace(cross=cross_derivatives(stack, point))
