"""No weights but the sampling weights, for outcomes that are already doubly robust totals."""

from typing import Self

import jax.numpy as jnp

from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.fitting import Solver
from jaxic._weighting.protocol import AbstractWeighting, NuisanceFit, Params, Report, Weights


class AlreadyRobust(AbstractWeighting):
    needs_an_outcome_model = False

    def refusal(self, method: Method, units: Units) -> str | None:
        if method.augmented:
            return None
        return (
            f"These data hold ADRIC's doubly robust totals, which {method.label} cannot score. "
            f"Prepare the analysis with criterion={method.criterion!r}."
        )

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        return {}

    def titles(self) -> dict[str, str]:
        return {}

    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        return Weights(unit.weight, unit.weight, unit.weight, unit.weight[None])

    def report(self, params: Params, units: Units) -> Report:
        return Report(jnp.ones_like(units.weight), jnp.zeros(len(units.weight), bool))

    def width(self, units: Units) -> int:
        return 0

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        return self, units
