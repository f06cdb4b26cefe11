"""The derivatives of a `Family`'s objective: in each row's indices, and then by matrices.

A family sees theta only through a few scalars a row: its linear indices, and its extra parameters.
Autodiff in those, and the chain rule as a matrix product, replace autodiff in all of theta.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.types import Function, Matrix, PerRow, PyTree, Scalar, Vector
from jaxic._criteria.derivatives import Derivatives, StepWithout
from jaxic._criteria.objective import Objective, Terms
from jaxic._data.units import Units
from jaxic._engine.linalg import solve_near_identity
from jaxic._engine.newton import Local
from jaxic._likelihoods.index_model import IndexModel, rebased
from jaxic._likelihoods.protocol import Loss
from jaxic._runtime.blocks import sum_blocks

if TYPE_CHECKING:
    from jaxic._criteria.stack import Stack, WeightedUnits


class _Sums(NamedTuple):
    value: Array
    equations: Array
    spread: Array
    grams: list[list[Array]]  # the Hessian of each pair of indices; for a batch, its triangle
    border: Any
    corner: Array | None


class IndexDerivatives(Derivatives):
    def local(self, stack: "Stack", point: Vector, batch: int) -> Local:
        # The column products are shared, so a batch of Hessians is one matrix product.
        packed, p = batch > 2, stack.rows.unit.x.shape[-1]
        sums = sum_blocks(
            lambda rows, mask: _block(stack.objective, point, rows[0], rows[1], mask, packed),
            (stack.rows.unit, stack.rows.terms),
            stack.block_rows(batch, by_index=True),
        )
        grams = [[_unpacked(gram, p) if packed else gram for gram in row] for row in sums.grams]
        hessian = jnp.block(grams)
        if sums.corner is not None:
            hessian = jnp.block([[hessian, sums.border], [sums.border.T, sums.corner]])
        return Local(sums.value, sums.equations, -hessian, sums.spread)

    def masked(self, stack: "Stack", start: Vector, mask: Vector) -> tuple["Stack", Vector]:
        """No coefficient multiplies another, so candidates can share one basis and one design."""
        return stack, start

    def step_without(self, stack: "Stack", point: Vector, inverse: Matrix) -> StepWithout:
        """J_i is U' W U, where U gives the unit's few indices, so only a small system is solved."""
        objective, family = stack.objective, _family(stack.objective)

        def step(row: "WeightedUnits", c: Vector) -> tuple[Vector, Scalar]:
            def indices(point: Vector) -> PyTree:
                return family.indices_at(point, objective.basis, objective.rows(row.unit))

            here, unravel = ravel_pytree(indices(point))

            def value(flat: Array) -> Scalar:
                def of_row(eta: Array, terms: Terms) -> Scalar:
                    loss = family.index_loss(eta, extra, objective.constants, row.unit)
                    return objective.row_value(loss, row.unit.y, terms)

                etas, extra = unravel(flat)
                return jax.vmap(of_row)(etas, row.terms).sum()

            w = -jax.hessian(value)(here) / row.draws
            u = jax.jacfwd(lambda point: ravel_pytree(indices(point))[0])(point)
            reach = u @ inverse
            coupling = jnp.sum((reach[:, None] * u).sum(-1)[:, :, None] * w, axis=1)
            moved, pivot = solve_near_identity(jnp.eye(len(here)) - coupling, (reach * c).sum(-1))
            return inverse @ c + ((w * moved).sum(-1)[:, None] * reach).sum(0), 1 - pivot

        return step


def indices_of(objective: Objective, point: Vector, x: Array) -> list[Scalar]:
    """The indices of design row `x`, and then the free extra parameters."""
    eta, extra = _family(objective).indices_at(point, objective.basis, x)
    return [*jnp.ravel(eta), *extra]


def loss_at(objective: Objective, scalars: list[Scalar], unit: Units) -> Loss:
    """The log-likelihood at such a list, as a function of the outcome."""
    family = _family(objective)
    eta = scalars[0] if family.indices == 1 else jnp.stack(scalars[: family.indices])
    extra = jnp.array(scalars[family.indices :], float)
    return family.index_loss(eta, extra, objective.constants, unit)


def _family(objective: Objective) -> IndexModel:
    return cast(IndexModel, objective.model.likelihood)


def _block(
    objective: Objective, point: Vector, units: Units, terms: Terms, row_mask: PerRow, packed: bool
) -> _Sums:
    """The sums over one block of rows."""
    family, design = _family(objective), _by_row(rebased(objective.rows(units), objective.basis))
    k, p, per_unit = family.indices, design.shape[1], len(design) // len(row_mask)
    coefficients, extra = family.split(point)

    def of_row(etas: list[Scalar], unit: Units, terms: Terms, mask: Scalar) -> PyTree:
        def of(share: Function) -> PyTree:
            return _forward_derivatives(
                lambda s: share(loss_at(objective, s, unit)), [*etas, *extra]
            )

        return objective.row_derivatives(of, unit.y, terms, mask)

    level, slopes, bends = jax.vmap(of_row)(
        [design @ part for part in coefficients.reshape(-1, p)],
        jax.tree.map(lambda leaf: jnp.concatenate([leaf] * per_unit), units),
        jax.tree.map(_by_row, terms),
        jnp.tile(row_mask, per_unit),
    )
    left, right = np.triu_indices(p)

    def gram(bend: PerRow) -> Array:
        return (design.T[left] * design.T[right]) @ bend if packed else (design.T * bend) @ design

    upper = {(a, b): gram(bends[a][b]) for a in range(k) for b in range(a + 1)}
    by_extra = range(k, len(slopes))
    border = [[bends[e][a] @ design for e in by_extra] for a in range(k)]
    corner = [[bends[max(e, f)][min(e, f)].sum() for f in by_extra] for e in by_extra]
    # The rebased columns have about unit mean square, so one sum gives the spread of them all.
    spreads = [jnp.full(p if a < k else 1, jnp.sum(part**2)) for a, part in enumerate(slopes)]
    return _Sums(
        level.sum(),
        jnp.concatenate([s @ design if a < k else s.sum()[None] for a, s in enumerate(slopes)]),
        jnp.concatenate(spreads),
        [[upper[max(a, b), min(a, b)] for b in range(k)] for a in range(k)],
        jnp.concatenate([jnp.stack(row, axis=1) for row in border]) if by_extra else None,
        jnp.array(corner) if by_extra else None,
    )


def _forward_derivatives(function: Function, scalars: list[Array]) -> PyTree:
    """The value, each slope, and the lower triangle of the second derivatives.

    One scalar moves at a time, so that a step which does not depend on it takes no part.
    """

    def along(function: Function, k: int) -> Function:
        def moved(at: list[Array]) -> PyTree:
            return jax.jvp(lambda s: function([*at[:k], s, *at[k + 1 :]]), (at[k],), (1.0,))

        return moved

    # One gradient for each scalar shares most of its steps with the others.
    first = jax.value_and_grad(function)
    results = [along(first, k)(scalars) for k in range(len(scalars))]
    level, slopes = results[0][0]
    return level, slopes, [bends[: k + 1] for k, (_, (_, bends)) in enumerate(results)]


def _by_row(values: Array) -> Array:
    """Every unit's first design row, then every unit's second."""
    return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[2:])


def _unpacked(triangle: Array, p: int) -> Array:
    position = np.zeros((p, p), int)
    position[np.triu_indices(p)] = np.arange(len(triangle))
    return triangle[np.maximum(position, position.T)]
