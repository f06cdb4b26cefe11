"""The stacked estimating equations of one estimator on one data set."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._criteria.index import index_local
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.objective import Links, Objective, Terms
from jaxic._data.units import Units
from jaxic._engine.fitting import local_objective
from jaxic._engine.newton import Local
from jaxic._engine.structure import degree
from jaxic._likelihoods.quadrature import Grid
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.trees import one_row, row_count
from jaxic._runtime.work import block_rows
from jaxic._weighting.protocol import Weights


class Rows(NamedTuple):
    """What the stack knows about each unit. Under `vmap`, about one."""

    unit: Units
    weight: Array  # the inverse-probability weight
    carried: PyTree  # what that weight needs from other rows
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
        return self._linked_objective(point, row, self.links(params, row))

    def _linked_objective(self, point: Array, row: Rows, links: Links) -> Array:
        terms = self.objective.terms(links, row.unit, row.grids)
        return self.objective.value(point, row.unit, terms, links.outcome)

    def weights(self, params: dict[str, PyTree], row: Rows) -> Weights:
        weighting = self.objective.model.weighting
        return weighting.weights(params, self.nuisance.params, row.unit, row.carried)

    def links(self, params: dict[str, PyTree], row: Rows) -> Links:
        weights, outcome = self.weights(params, row), None
        if self.objective.expectation is not None:
            outcome = self.objective.outcome.links(params.get("outcome"), row.unit)
        return Links(weights.inverse, weights.arms, outcome)

    def block_rows(self, batch: int) -> int:
        """How many rows to take at a time, when `batch` points are evaluated together."""
        masses = self.rows.terms.masses
        nodes = math.prod(masses.shape[1:]) if self.objective.expectation == "nodes" else 1  # type: ignore[union-attr]
        return block_rows(row_count(self.rows), batch, nodes)

    def local(self, point: Array, batch: int = 1) -> Local:
        """The theta block at `point`. `batch` says how many points are evaluated together."""
        if self.objective.has_index:
            return index_local(
                self.objective,
                point,
                self.rows.unit,
                self.rows.terms,
                batch,
                self.block_rows(batch),
            )
        ones = jnp.ones(len(self.rows.unit.y))
        return local_objective(self.unit_objective, point, self.rows, ones)

    def cross_derivatives(self, point: Array, batch: int = 1) -> dict[str, Array]:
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

        if not self.rows.influence:
            return {}
        if self.objective.expectation == "nodes":
            by_links = functools.partial(self._cross_by_links, point)
            return sum_blocks(by_links, self.rows, self.block_rows(batch))
        return sum_blocks(block, self.rows, self.block_rows(batch))

    def _cross_by_links(self, point: Array, rows: Rows, counted: Array) -> dict[str, Array]:
        """The nodes are passed over once for each link, not once for each parameter."""
        params = self.nuisance.params

        def slopes(row: Rows) -> Links:
            links = self.links(params, row)

            def in_part(name: str) -> PyTree:
                def score(part: PyTree) -> Array:
                    return jax.grad(self._linked_objective)(
                        point, row, links._replace(**{name: part})
                    )

                return jax.jacfwd(score)(getattr(links, name))

            return Links(*map(in_part, Links._fields))

        by_link = jax.tree.map(lambda part: (part.T * counted).T, jax.vmap(slopes)(rows))

        def pulled(changed: dict[str, PyTree]) -> Array:
            links = jax.vmap(self.links, (None, 0))(params | changed, rows)
            products = jax.tree.map(functools.partial(jnp.einsum, "np...,n...->p"), by_link, links)
            return sum(jax.tree.leaves(products), jnp.zeros_like(point))

        return {
            name: self.nuisance.blocks[name].jacobian(lambda own, name=name: pulled({name: own}))
            for name in rows.influence
        }

    def with_shared_cross(self, point: Array) -> "Stack":
        """Compute the cross-derivatives once if they are constant, as with a canonical link."""

        def along(point: Array, row: Rows) -> Array:
            def moved(changes: dict[str, Array]) -> Array:
                return self.moved_objective(point, row, changes)

            return jax.jvp(moved, (row.influence,), (row.influence,))[1]

        varies = self.objective.expectation is None or not self.rows.influence
        if varies or degree(along, point, one_row(self.rows)) > 1:
            return self
        return self._replace(cross=self.cross_derivatives(point))

    def corrected_score(self, point: Array, cross: dict[str, Array], row: Rows) -> Array:
        """J_theta times the unit's influence on theta: J is block triangular."""
        own = jax.grad(self.unit_objective)(point, row)
        return own + sum(cross[name] @ influence for name, influence in row.influence.items())
