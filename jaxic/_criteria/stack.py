"""The stacked estimating equations of one estimator on one data set."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.objective import Objective, Terms
from jaxic._engine.blocks import sum_blocks
from jaxic._engine.fitting import local_objective
from jaxic._engine.newton import Local
from jaxic._engine.structure import degree
from jaxic._engine.trees import PyTree, one_row
from jaxic._models.data import Units
from jaxic._models.quadrature import Grid


class Rows(NamedTuple):
    """What the stack knows about each unit. Under `vmap`, about one."""

    unit: Units
    weight: Array  # the inverse-probability weight
    terms: Terms
    grids: Grid | None
    influence: dict[str, Array]  # on each nuisance block's coordinates


class Stack(NamedTuple):
    objective: Objective
    nuisance: Nuisance
    rows: Rows
    cross: dict[str, Array] | None = None  # `cross_derivatives`, if they are constant

    def unit_objective(self, point: Array, row: Rows) -> Array:
        beta = self.nuisance.params.get("outcome")
        return self.objective.value(point, row.unit, row.terms, beta)

    def moved_objective(self, point: Array, row: Rows, changes: dict[str, Array]) -> Array:
        """The same after a change in the nuisance coordinates, to be differentiated in it."""
        params = self.nuisance.moved(changes)
        terms = self.objective.terms(params, row.unit, row.grids)
        return self.objective.value(point, row.unit, terms, params.get("outcome"))

    def local(self, point: Array, batched: bool = False) -> Local:
        """The theta block at `point`. `batched` says that many points are evaluated together."""
        if self.objective.has_index:
            return sum_blocks(
                lambda rows, counted: _index_local(self.objective, point, rows, counted, batched),
                self.rows,
            )
        ones = jnp.ones(len(self.rows.unit.y))
        return local_objective(self.unit_objective, point, self.rows, ones)

    def cross_derivatives(self, point: Array) -> dict[str, Array]:
        """The Jacobian of theta's summed equations in each nuisance block, (p, q)."""
        if self.cross is not None:
            return self.cross

        def block(rows: Rows, counted: Array) -> dict[str, Array]:
            def summed(point: Array, changes: dict[str, Array]) -> Array:
                values = jax.vmap(self.moved_objective, (None, 0, None))(point, rows, changes)
                return counted @ values

            def in_one_block(name: str, size: int) -> Array:
                return jax.jacfwd(lambda u: jax.grad(summed)(point, {name: u}))(jnp.zeros(size))

            return {name: in_one_block(name, u.shape[1]) for name, u in rows.influence.items()}

        return sum_blocks(block, self.rows) if self.rows.influence else {}

    def with_shared_cross(self, point: Array) -> "Stack":
        """Compute the cross-derivatives once if they are constant, as with a canonical link."""

        def along(point: Array, row: Rows) -> Array:
            def moved(changes: dict[str, Array]) -> Array:
                return self.moved_objective(point, row, changes)

            return jax.jvp(moved, (row.influence,), (row.influence,))[1]

        if self.objective.expectation is None or degree(along, point, one_row(self.rows)) > 1:
            return self
        return self._replace(cross=self.cross_derivatives(point))

    def corrected_score(self, point: Array, cross: dict[str, Array], row: Rows) -> Array:
        """J_theta times the unit's influence on theta: J is block triangular."""
        own = jax.grad(self.unit_objective)(point, row)
        return own + sum(cross[name] @ influence for name, influence in row.influence.items())


def _index_local(
    objective: Objective, point: Array, rows: Rows, counted: Array, batched: bool
) -> Local:
    """Differentiate in each row's index alone, and apply the chain rule as matrix products."""
    design = objective.rebased(objective.rows(rows.unit))
    n, per_unit, p = design.shape
    design = design.reshape(n * per_unit, p)
    eta, extra = design @ point[:p], point[p:]

    def derivatives(eta: Array, unit: Units, terms: Terms, counted: Array) -> PyTree:
        def value(eta: Array, extra: Array) -> Array:
            return counted * objective.row_value(
                objective.index_loss(eta, extra, unit), unit.y, terms
            )

        def first(eta: Array) -> Any:
            return jax.value_and_grad(value, (0, 1))(eta, extra)

        (level, slopes), (_, bends) = jax.jvp(first, (eta,), (jnp.ones_like(eta),))
        return level, *slopes, *bends, jax.hessian(value, 1)(eta, extra) if extra.size else None

    level, by_eta, by_extra, bend, mixed, extra_bend = jax.vmap(derivatives)(
        eta,
        jax.tree.map(lambda leaf: jnp.repeat(leaf, per_unit, axis=0), rows.unit),
        jax.tree.map(lambda leaf: leaf.reshape(len(eta), *leaf.shape[2:]), rows.terms),
        jnp.repeat(counted, per_unit),
    )
    hessian = _weighted_gram(design, bend, batched)
    if extra.size:
        border = design.T @ mixed
        hessian = jnp.block([[hessian, border], [border.T, extra_bend.sum(0)]])
    # The rebased columns have unit mean square, so one sum measures the spread of them all.
    spread = jnp.concatenate([jnp.full(p, jnp.sum(by_eta**2)), jnp.sum(by_extra**2, axis=0)])
    return Local(level.sum(), jnp.concatenate([by_eta @ design, by_extra.sum(0)]), -hessian, spread)


def _weighted_gram(design: Array, weights: Array, batched: bool) -> Array:
    if not batched:
        return (design.T * weights) @ design
    # The column products are shared, so a batch of Hessians is one matrix product.
    p = design.shape[1]
    position = np.zeros((p, p), int)
    position[np.triu_indices(p)] = np.arange(p * (p + 1) // 2)
    first, second = np.triu_indices(p)
    return ((design.T[first] * design.T[second]) @ weights)[np.maximum(position, position.T)]
