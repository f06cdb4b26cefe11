"""The stacked estimating equations of one estimator on one data set."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import Matrix, PerRow, PyTree, Scalar, Vector
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.objective import InverseWeighted, Objective, Terms
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._likelihoods.quadrature import Grid
from jaxic._models.binding import BoundModel
from jaxic._runtime import device
from jaxic._runtime.functions import size_of
from jaxic._weighting.protocol import Params, Weights

Cross: TypeAlias = dict[str, Array]  # by the name of the nuisance block


class WeightedUnits(NamedTuple):
    """The units, with what the nuisance fits give each. Under `vmap`, one unit."""

    unit: Units
    weight: PerRow  # the inverse-probability weight
    carried: PyTree  # what that weight needs from other rows
    terms: Terms
    grids: Grid | None
    influence: dict[str, PerRow]  # on each nuisance block's coordinates

    @property
    def draws(self) -> Any:
        """How many independent draws a row stands for, and at least one."""
        frequency = self.unit.draw_frequency
        return 1.0 if frequency is None else jnp.maximum(frequency, 1)


class Stack(NamedTuple):
    """The nuisance blocks, and below them the block of theta. `row` is always one unit."""

    objective: Objective
    nuisance: Nuisance
    rows: WeightedUnits

    @property
    def beta(self) -> PyTree:
        return self.nuisance.params.get("outcome")

    @property
    def counted_rows(self) -> PerRow | None:
        """Those with a share in the objective. None unless a pass may leave the others out."""
        units, model = self.rows.unit, self.objective.model
        if not isinstance(self.objective, InverseWeighted) or model.solver.differentiable:
            return None
        counts = jnp.ones(len(units.y), bool) if units.observed is None else units.observed > 0
        return counts if units.present is None else counts & units.present.flags

    def with_objective(self, **changes: Basis | BoundModel | None) -> "Stack":
        return self._replace(objective=self.objective._replace(**changes))

    def unit_objective(self, point: Vector, row: WeightedUnits) -> Scalar:
        return self.objective.value(point, row.unit, row.terms, self.beta)

    def unit_score(self, point: Vector, row: WeightedUnits) -> Vector:
        """m_i, the gradient of the unit's share."""
        return jax.grad(self.unit_objective)(point, row)

    def unit_curvature(self, point: Vector, row: WeightedUnits) -> Matrix:
        """J_i, the part of J that one draw of the row contributes."""
        return -jax.hessian(self.unit_objective)(point, row) / row.draws

    def corrected_score(self, point: Vector, cross: Cross, row: WeightedUnits) -> Vector:
        """c_i: m_i, plus the change in the summed m that the unit causes through the nuisance fits.

        The stack's Jacobian is block triangular, so the unit's influence on theta is J^-1 c_i.
        """
        own = self.unit_score(point, row)
        return own + sum(cross[name] @ influence for name, influence in row.influence.items())

    def objective_at(self, point: Vector, row: WeightedUnits, params: Params) -> Scalar:
        """The unit's share at other nuisance parameters."""
        return self.objective.value(point, row.unit, self.terms(params, row), params.get("outcome"))

    def weights(self, params: Params, row: WeightedUnits) -> Weights:
        weighting = self.objective.model.weighting
        return weighting.weights(params, self.nuisance.params, row.unit, row.carried)

    def terms(self, params: Params, row: WeightedUnits) -> Terms:
        weights = self.weights(params, row)
        return self.objective.terms(weights, params.get("outcome"), row.unit, row.grids)

    def block_rows(self, batch: int, by_index: bool = False, squared: bool = False) -> int:
        """How many rows to take at a time, when `batch` points are evaluated together."""
        here, n, p = device.current(), len(self.rows.weight), len(self.objective.basis.to_params)
        nodes = max(1, size_of(self.rows.terms.masses) // n)
        return here.block_rows(n, batch, nodes, here.row_bytes(p, nodes, squared), by_index)
