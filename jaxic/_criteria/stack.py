"""The stacked estimating equations of one estimator on one data set."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._criteria import node_scores
from jaxic._criteria.index import index_local
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.objective import Objective, Terms
from jaxic._data.units import Units
from jaxic._engine.fitting import local_objective
from jaxic._engine.newton import Local
from jaxic._likelihoods.quadrature import Grid
from jaxic._runtime.trees import row_count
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
    cross: dict[str, Array] | None = None  # the cross-derivatives, if they are constant

    @property
    def beta(self) -> PyTree:
        return self.nuisance.params.get("outcome")

    def unit_objective(self, point: Array, row: Rows) -> Array:
        return self.objective.value(point, row.unit, row.terms, self.beta)

    def unit_score(self, point: Array, row: Rows) -> Array:
        if not self.objective.by_node:
            return jax.grad(self.unit_objective)(point, row)
        own = row.weight * jax.grad(self.objective.own_loss)(point, row.unit)
        return own + row.terms.augmenting @ self.expected_scores(point, row)

    def expected_scores(self, point: Array, row: Rows) -> Array:
        """The gradient of each arm's g, (H, p)."""
        objective = self.objective
        if objective.expectation == "nodes":
            return node_scores.expected_scores(objective, point, row.unit, row.terms)
        terms = objective.of_g_alone(row.terms)
        each = jax.vmap(jax.grad(objective.arm_value), (None, None, None, 0, 0, 0))
        return each(point, row.unit, self.beta, row.unit.x, terms, row.unit.all_arms)

    def moved_objective(self, point: Array, row: Rows, changes: dict[str, Array]) -> Array:
        """The same after a change in the nuisance coordinates, to be differentiated in it."""
        return self.objective_at(point, row, self.nuisance.moved(changes))

    def objective_at(self, point: Array, row: Rows, params: dict[str, PyTree]) -> Array:
        return self.objective.value(point, row.unit, self.terms(params, row), params.get("outcome"))

    def weights(self, params: dict[str, PyTree], row: Rows) -> Weights:
        weighting = self.objective.model.weighting
        return weighting.weights(params, self.nuisance.params, row.unit, row.carried)

    def terms(self, params: dict[str, PyTree], row: Rows) -> Terms:
        weights = self.weights(params, row)
        return self.objective.terms(weights, params.get("outcome"), row.unit, row.grids)

    def block_rows(self, batch: int, by_index: bool = False) -> int:
        """How many rows to take at a time, when `batch` points are evaluated together."""
        masses: Any = self.rows.terms.masses
        is_kept = self.objective.expectation == "nodes" and not self.objective.by_node
        nodes = math.prod(masses.shape[1:]) if is_kept else 1
        return block_rows(row_count(self.rows), batch, nodes, by_index)

    def local(self, point: Array, batch: int = 1) -> Local:
        """The theta block at `point`. `batch` says how many points are evaluated together."""
        if self.objective.has_index:
            return index_local(
                self.objective,
                point,
                self.rows.unit,
                self.rows.terms,
                batch,
                self.block_rows(batch, by_index=True),
            )
        ones = jnp.ones(len(self.rows.unit.y))
        return local_objective(self.unit_objective, point, self.rows, ones)

    def corrected_score(self, point: Array, cross: dict[str, Array], row: Rows) -> Array:
        """J_theta times the unit's influence on theta: J is block triangular."""
        own = self.unit_score(point, row)
        return own + sum(cross[name] @ influence for name, influence in row.influence.items())
