"""Weights for arms, from the logit that balances the confounders' totals exactly."""

import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.block import fit_block
from jaxic._engine.fitting import Solver
from jaxic._weighting.arms import ArmWeighting
from jaxic._weighting.classes import design_row
from jaxic._weighting.protocol import NuisanceFit


class Balanced(ArmWeighting):
    def refusal(self, method: Method, units: Units) -> str | None:
        if self.truncate is not None:
            return (
                "truncate would undo the balance that propensity='balance' achieves. Use one of "
                "them."
            )
        return super().refusal(method, units)

    def equations(self, alpha: PyTree, unit: Units) -> Array:
        """Their sum is zero when every arm's weighted confounder totals equal arm 0's."""
        e, in_arm = self.classes.chances(alpha, unit.z), unit.in_arm
        weight = self.tilt(e) / jnp.sum(e * in_arm)
        return (weight * (in_arm[0] - in_arm[1:])[:, None] * design_row(alpha, unit.z)).ravel()

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        start = self.classes.fit(units.z, units.arm, units, solver).params
        block = fit_block(
            self.equations, start, units, units.weight, solver, equations=True, is_regression=True
        )
        return self.judged(block, units, by_likelihood=False)
