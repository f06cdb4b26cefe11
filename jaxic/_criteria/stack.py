"""The stacked estimating equations of one estimator on one data set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._criteria.index import index_local
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.objective import Objective, Terms
from jaxic._engine.fitting import local_objective
from jaxic._engine.newton import Local
from jaxic._models.data import Units
from jaxic._models.quadrature import Grid
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.structure import degree
from jaxic._runtime.trees import one_row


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
        return self._objective_at(point, row, self.nuisance.moved(changes))

    def _objective_at(self, point: Array, row: Rows, params: dict[str, PyTree]) -> Array:
        terms = self.objective.terms(params, row.unit, row.grids)
        return self.objective.value(point, row.unit, terms, params.get("outcome"))

    def local(self, point: Array, batch: int = 1) -> Local:
        """The theta block at `point`. `batch` says how many points are evaluated together."""
        if self.objective.has_index:
            return index_local(self.objective, point, self.rows.unit, self.rows.terms, batch)
        ones = jnp.ones(len(self.rows.unit.y))
        return local_objective(self.unit_objective, point, self.rows, ones)

    def cross_derivatives(self, point: Array) -> dict[str, Array]:
        """The Jacobian of theta's summed equations in each nuisance block, (p, q)."""
        if self.cross is not None:
            return self.cross

        def block(rows: Rows, counted: Array) -> dict[str, Array]:
            def summed(point: Array, changed: dict[str, PyTree]) -> Array:
                params = self.nuisance.params | changed
                return counted @ jax.vmap(self._objective_at, (None, 0, None))(point, rows, params)

            def in_one_block(name: str) -> Array:
                return self.nuisance.blocks[name].jacobian(
                    lambda params: jax.grad(summed)(point, {name: params})
                )

            return {name: in_one_block(name) for name in rows.influence}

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
