"""The derivatives of a `Family`'s objective: in each row's indices, and then by matrices.

A family sees theta only through a few scalars a row: its linear indices, and its extra parameters.
Autodiff in those, and the chain rule as a matrix product, replace autodiff in all of theta.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.types import Function, Matrix, PerRow, PyTree, Scalar, Vector
from jaxic._criteria.derivatives import Derivatives, StepWithout
from jaxic._criteria.objective import Objective, Terms
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._data.units import Units
from jaxic._engine.linalg import solve_near_identity
from jaxic._engine.newton import Local
from jaxic._likelihoods.index_model import IndexModel
from jaxic._runtime import device
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.groups import Groups, sum_groups


class IndexDerivatives(Derivatives):
    """For a `Family`. Each method returns what that of `Derivatives` does."""

    def local_function(self, stack: Stack, batch: int) -> Callable[[Vector], Local]:
        """Rows are taken step by step of any baseline, so each meets one step's parameter."""
        objective, units = stack.objective, stack.rows.unit
        rows, size = (units, stack.rows.terms), stack.block_rows(batch, by_index=True)
        family, counts = _family(objective), stack.counted_rows
        if counts is None or (
            units.step is None and (units.observed is None or units.person is None)
        ):
            return lambda point: sum_blocks(
                functools.partial(_local, objective, batch, point), rows, size
            )
        groups = Groups.of(family.step_key(units), counts)

        def of_group(point: Vector, row: tuple[Units, Terms], summed: Function) -> Local:
            met = family.met_in(row[0].step, len(point))
            basis = objective.basis._replace(to_params=objective.basis.to_params @ met.T)
            own = summed(
                functools.partial(_local, objective._replace(basis=basis), batch, met @ point)
            )
            return Local(
                own.value, own.equations @ met, met.T @ own.curvature @ met, own.spread @ met
            )

        size = min(size, device.current().group_rows(len(counts), family.n_steps))
        return lambda point: sum_groups(functools.partial(of_group, point), rows, groups, size)

    def masked(self, stack: Stack, start: Vector, mask: Vector) -> tuple[Stack, Vector]:
        """No coefficient multiplies another, so candidates can share one basis and one design."""
        return stack, start

    def step_without(self, stack: Stack, point: Vector, inverse: Matrix) -> StepWithout:
        """J_i is U' W U, where U gives the unit's few indices, so only a small system is solved."""
        objective, family = stack.objective, _family(stack.objective)

        def step(row: WeightedUnits, c: Vector) -> tuple[Vector, Scalar]:
            def indices(point: Vector) -> PyTree:
                return family.indices_at(point, objective.basis, objective.rows(row.unit), row.unit)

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


def _family(objective: Objective) -> IndexModel:
    return cast(IndexModel, objective.model.likelihood)


def by_index(
    objective: Objective, point: Vector, units: Units, terms: Terms, row_mask: PerRow
) -> tuple[list[PerRow], PerRow, list[PerRow], list[list[PerRow]]]:
    """Over a block's design rows: each index's design, the objective, and its two derivatives.

    An extra parameter is an index whose design is a column of ones.
    """
    family, x = _family(objective), _by_row(objective.rows(units))
    designs = family.designs(x, units.step, objective.basis)
    k, per_unit = family.indices, len(x) // len(row_mask)
    coefficients, extra = family.split(point)

    def of_row(etas: list[Scalar], unit: Units, terms: Terms, mask: Scalar) -> PyTree:
        def share(scalars: list[Scalar]) -> Scalar:
            eta, extra = scalars[0] if k == 1 else jnp.stack(scalars[:k]), jnp.array(scalars[k:])
            loss = family.index_loss(eta, extra, objective.constants, unit)
            return mask * objective.row_value(loss, unit.y, terms)

        return _forward_derivatives(share, [*etas, *extra])

    level, slopes, bends = jax.vmap(of_row)(
        [design @ part for design, part in zip(designs, coefficients.reshape(k, -1), strict=True)],
        jax.tree.map(lambda leaf: jnp.concatenate([leaf] * per_unit), units),
        jax.tree.map(_by_row, terms),
        jnp.tile(row_mask, per_unit),
    )
    return designs + [jnp.ones((len(x), 1))] * len(extra), level, slopes, bends


def _local(
    objective: Objective, batch: int, point: Vector, rows: tuple[Units, Terms], row_mask: PerRow
) -> Local:
    """The objective, its gradient and J, over one block of rows."""
    designs, level, slopes, bends = by_index(objective, point, *rows, row_mask)
    k = _family(objective).indices

    @functools.cache
    def hessian(a: int, b: int) -> Array:
        if a < b:
            return hessian(b, a).T
        if a < k and batch > 2:
            return shared_product(designs[a], designs[b], bends[a][b])
        return (designs[a].T * bends[a][b]) @ designs[b]

    pairs, each = [*zip(slopes, designs, strict=True)], range(len(designs))
    return Local(
        level.sum(),
        jnp.concatenate([slope @ x for slope, x in pairs]),
        -jnp.block([[hessian(a, b) for b in each] for a in each]),
        # The rebased columns have about unit mean square, so one sum gives the spread of them all.
        jnp.concatenate([jnp.full(x.shape[1], jnp.sum(slope**2)) for slope, x in pairs]),
    )


def shared_product(x: PerRow, other: PerRow, weights: PerRow) -> Matrix:
    """X' diag(weights) other. Candidates share the columns' products, so a batch is one product."""
    if other is not x:
        return jnp.tensordot(x.T[:, None] * other.T, weights, 1)
    left, right = np.triu_indices(x.shape[1])
    position = np.zeros((x.shape[1],) * 2, int)
    position[left, right] = position[right, left] = np.arange(len(left))
    return ((x.T[left] * x.T[right]) @ weights)[position]


def _forward_derivatives(function: Callable[[list[Scalar]], Scalar], at: list[Scalar]) -> PyTree:
    """The value, each slope, and the lower triangle of the second derivatives.

    One scalar moves at a time, so that a step which does not depend on it takes no part.
    """

    def along(k: int) -> PyTree:
        first = jax.value_and_grad(function)
        return jax.jvp(lambda s: first([*at[:k], s, *at[k + 1 :]]), (at[k],), (1.0,))

    results = [along(k) for k in range(len(at))]
    return *results[0][0], [bends[: k + 1] for k, (_, (_, bends)) in enumerate(results)]


def _by_row(values: Array) -> Array:
    """Every unit's first design row, then every unit's second."""
    return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[2:])
