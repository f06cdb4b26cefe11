"""A `Family`'s theta block: derivatives in each row's index, and the chain rule by matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import PyTree
from jaxic._criteria.objective import Objective, Terms
from jaxic._engine.newton import Local
from jaxic._models.data import Units
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.work import block_rows


class _Sums(NamedTuple):
    value: Array
    equations: Array
    spread: Array
    gram: Array  # the coefficients' Hessian; for a batch, its upper triangle
    border: Array
    corner: Array | None


def index_local(
    objective: Objective, point: Array, units: Units, terms: Terms, batch: int
) -> Local:
    # The column products are shared, so a batch of Hessians is one matrix product.
    packed = batch > 2
    sums = sum_blocks(
        lambda rows, counted: _block(objective, point, rows[0], rows[1], counted, packed),
        (units, terms),
        block_rows(len(units.y), batch),
    )
    hessian = _unpacked(sums.gram, units.x.shape[-1]) if packed else sums.gram
    if sums.corner is not None:
        hessian = jnp.block([[hessian, sums.border], [sums.border.T, sums.corner]])
    return Local(sums.value, sums.equations, -hessian, sums.spread)


def _block(
    objective: Objective, point: Array, units: Units, terms: Terms, counted: Array, packed: bool
) -> _Sums:
    design = _by_row(objective.rebased(objective.rows(units)))
    p, per_unit = design.shape[1], len(design) // len(counted)
    extra = point[p:]

    def derivatives(eta: Array, unit: Units, terms: Terms, counted: Array) -> PyTree:
        def value(eta: Array, extra: Array) -> Array:
            loss = objective.index_loss(eta, extra, unit)
            return counted * objective.row_value(loss, unit.y, terms)

        def first(eta: Array) -> Any:
            return jax.value_and_grad(value, (0, 1))(eta, extra)

        (level, slopes), (_, bends) = jax.jvp(first, (eta,), (jnp.ones_like(eta),))
        return level, *slopes, *bends, jax.hessian(value, 1)(eta, extra) if extra.size else None

    level, by_eta, by_extra, bend, mixed, extra_bend = jax.vmap(derivatives)(
        design @ point[:p],
        jax.tree.map(lambda leaf: jnp.concatenate([leaf] * per_unit), units),
        jax.tree.map(_by_row, terms),
        jnp.tile(counted, per_unit),
    )
    left, right = np.triu_indices(p)
    return _Sums(
        level.sum(),
        jnp.concatenate([by_eta @ design, by_extra.sum(0)]),
        # The rebased columns have unit mean square, so one sum measures the spread of them all.
        jnp.concatenate([jnp.full(p, jnp.sum(by_eta**2)), jnp.sum(by_extra**2, axis=0)]),
        (design.T[left] * design.T[right]) @ bend if packed else (design.T * bend) @ design,
        design.T @ mixed,
        extra_bend.sum(0) if extra.size else None,
    )


def _by_row(values: Array) -> Array:
    """Every unit's first design row, then every unit's second."""
    return jnp.swapaxes(values, 0, 1).reshape(-1, *values.shape[2:])


def _unpacked(triangle: Array, p: int) -> Array:
    position = np.zeros((p, p), int)
    position[np.triu_indices(p)] = np.arange(len(triangle))
    return triangle[np.maximum(position, position.T)]
