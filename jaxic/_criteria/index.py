"""A `Family`'s theta block: derivatives in each row's index, and the chain rule by matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import Function, PyTree
from jaxic._criteria.objective import Objective, Terms
from jaxic._data.units import Units
from jaxic._engine.newton import Local
from jaxic._likelihoods.index_model import rebased
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.sums import sum_together


class _Sums(NamedTuple):
    value: Array
    equations: Array
    spread: Array
    grams: list[list[Array]]  # the Hessian of each pair of indices; for a batch, its triangle
    border: Any
    corner: Array | None


def index_local(
    objective: Objective, point: Array, units: Units, terms: Terms, batch: int, limit: int
) -> Local:
    # The column products are shared, so a batch of Hessians is one matrix product.
    packed = batch > 2
    sums = sum_blocks(
        lambda rows, counted: _block(objective, point, rows[0], rows[1], counted, packed),
        (units, terms),
        limit,
    )
    p = units.x.shape[-1]
    grams = [[_unpacked(gram, p) if packed else gram for gram in row] for row in sums.grams]
    hessian = jnp.block(grams)
    if sums.corner is not None:
        hessian = jnp.block([[hessian, sums.border], [sums.border.T, sums.corner]])
    return Local(sums.value, sums.equations, -hessian, sums.spread)


def index_equations(
    objective: Objective, point: Array, units: Units, terms: Terms, limit: int
) -> Array:
    """`index_local`'s equations alone."""

    def block(rows: tuple[Units, Terms], counted: Array) -> Array:
        design, slopes = _in_indices(_slopes, objective, point, *rows, counted)
        return _equations(objective, design, slopes)

    return sum_blocks(block, (units, terms), limit)


def _in_indices(
    differentiate: Function,
    objective: Objective,
    point: Array,
    units: Units,
    terms: Terms,
    counted: Array,
) -> tuple[Array, PyTree]:
    """The design rows, and `differentiate` of each one's share in its indices and the extras."""
    family: Any = objective.model.likelihood
    design = _by_row(rebased(objective.rows(units), objective.basis))
    per_unit, (coefficients, extra) = len(design) // len(counted), family.split(point)

    def of_row(etas: list[Array], unit: Units, terms: Terms, counted: Array) -> PyTree:
        def of(share: Function) -> PyTree:
            return differentiate(lambda s: share(objective.loss_at(s, unit)), [*etas, *extra])

        if not objective.by_node:
            return of(lambda loss: counted * objective.row_value(loss, unit.y, terms))
        at = jax.jit(lambda y: of(lambda loss: loss(y)))
        at_nodes = jax.vmap(at)(objective.points(terms))
        expected = sum_together(jax.tree.map(lambda part: terms.masses * part, at_nodes))
        return jax.tree.map(
            lambda own, g: counted * (terms.own * own + terms.augmenting * g), at(unit.y), expected
        )

    return design, jax.vmap(of_row)(
        [design @ part for part in coefficients.reshape(-1, design.shape[1])],
        jax.tree.map(lambda leaf: jnp.concatenate([leaf] * per_unit), units),
        jax.tree.map(_by_row, terms),
        jnp.tile(counted, per_unit),
    )


def _equations(objective: Objective, design: Array, slopes: list[Array]) -> Array:
    k = objective.model.likelihood.indices  # type: ignore[attr-defined]
    return jnp.concatenate([s @ design if a < k else s.sum()[None] for a, s in enumerate(slopes)])


def _block(
    objective: Objective, point: Array, units: Units, terms: Terms, counted: Array, packed: bool
) -> _Sums:
    design, (level, slopes, bends) = _in_indices(
        _forward_derivatives, objective, point, units, terms, counted
    )
    k, p = objective.model.likelihood.indices, design.shape[1]  # type: ignore[attr-defined]
    left, right = np.triu_indices(p)

    def gram(bend: Array) -> Array:
        return (design.T[left] * design.T[right]) @ bend if packed else (design.T * bend) @ design

    upper = {(a, b): gram(bends[a][b]) for a in range(k) for b in range(a + 1)}
    by_extra = range(k, len(slopes))
    border = [[bends[e][a] @ design for e in by_extra] for a in range(k)]
    corner = [[bends[max(e, f)][min(e, f)].sum() for f in by_extra] for e in by_extra]
    # The rebased columns have about unit mean square, so one sum gives the spread of them all.
    spreads = [jnp.full(p if a < k else 1, jnp.sum(part**2)) for a, part in enumerate(slopes)]
    return _Sums(
        level.sum(),
        _equations(objective, design, slopes),
        jnp.concatenate(spreads),
        [[upper[max(a, b), min(a, b)] for b in range(k)] for a in range(k)],
        jnp.concatenate([jnp.stack(row, axis=1) for row in border]) if by_extra else None,
        jnp.array(corner) if by_extra else None,
    )


def _slopes(function: Function, scalars: list[Array]) -> list[Array]:
    return jax.grad(function)(scalars)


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
