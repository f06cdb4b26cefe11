"""Weights for the periods of follow-up, where the treatment is fixed at entry.

This extends the paper, and is this project's own.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.fitting import Solver
from jaxic._weighting.histories import Histories
from jaxic._weighting.protocol import AbstractWeighting, NuisanceFit, Params, Report, Weights


class FromEntry(NamedTuple):
    """What the weights read for each row, besides its person's z."""

    is_first: Any
    arm: Any
    for_treatment: PyTree
    for_staying: PyTree


class AtEntry(AbstractWeighting):
    """Every row gets its person's weight for the treatment, times that for staying so far.

    `treatment` is any weighting of rows in `n_arms` arms, and is fitted to people's first rows.
    `staying` has no factors if censoring is not modelled.
    """

    _traced = ("treatment", "staying")

    def __init__(self, treatment: AbstractWeighting, n_arms: int, staying: Histories) -> None:
        self.treatment, self.staying, self.n_arms = treatment, staying, n_arms
        self.population_blocks = treatment.population_blocks

    def refusal(self, method: Method, units: Units) -> str | None:
        return self.staying.refusal(method, units) if method.doubly_robust else None

    def bound(self, units: Units) -> tuple[Self, Units]:
        treatment, entrants = self.treatment.bound(self._as_entrants(units))
        rows = units.for_weights._replace(for_treatment=entrants.for_weights)
        units = units._replace(for_weights=rows, weight=entrants.weight)
        return self._replace(treatment=treatment), units

    def _as_entrants(self, units: Units) -> Units:
        """As the treatment's weighting reads them. It takes the number of arms from x."""
        rows, x = units.for_weights, np.zeros((*units.weight.shape, self.n_arms, 0))
        return units._replace(arm=rows.arm, x=x, for_weights=rows.for_treatment, person=None)

    def _first_rows(self, units: Units) -> Units:
        return self._as_entrants(units)._replace(weight=units.weight * units.for_weights.is_first)

    def _followed(self, units: Units) -> Units:
        return units._replace(for_weights=units.for_weights.for_staying)

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        of_treatment = self.treatment.fit(self._first_rows(units), solver)
        return of_treatment | self.staying.fit(self._followed(units), solver)

    def titles(self) -> dict[str, str]:
        return self.treatment.titles() | self.staying.titles()

    def carried(self, params: Params, units: Units) -> PyTree:
        of_treatment = self.treatment.carried(params, self._first_rows(units))
        return of_treatment, self.staying.carried(params, self._followed(units))

    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        own = self.treatment.weights(params, fitted, self._as_entrants(unit), carried[0])
        unsampled = unit._replace(weight=jnp.float64(1))
        staying = self.staying.weights(params, fitted, unsampled, carried[1]).inverse
        return Weights(own.inverse * staying, own.observed * staying, own.member, unit.weight[None])

    def report(self, params: Params, units: Units) -> Report:
        return self.treatment.report(params, self._first_rows(units))

    def width(self, units: Units) -> int | None:
        own = self.treatment.width(self._as_entrants(units))
        return None if own is None else max(own, self.staying.width(self._followed(units)) or 0)

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        treatment, entrants = self.treatment.widened(self._as_entrants(units), width)
        staying, followed = self.staying.widened(self._followed(units), width)
        rows = units.for_weights._replace(
            for_treatment=entrants.for_weights, for_staying=followed.for_weights
        )
        wider = self._replace(treatment=treatment, staying=staying)
        return wider, units._replace(z=entrants.z, for_weights=rows)
