"""Weights for arms assigned at one time, from a fitted propensity model."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import InputError
from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine import inputs
from jaxic._engine.block import NuisanceBlock
from jaxic._engine.fitting import Solver
from jaxic._runtime.trees import is_traced
from jaxic._weighting.classes import VANISHING, Classes
from jaxic._weighting.protocol import (
    AbstractWeighting,
    NuisanceFit,
    Params,
    Report,
    Weights,
)


class AbstractArms(AbstractWeighting):
    """The target population and the truncation, wherever the propensities come from."""

    def __init__(self, target: Any, truncate: float | None, n_arms: int) -> None:
        if truncate is not None and truncate >= 1 / n_arms:
            raise InputError(f"With {n_arms} arms, truncate must be below 1/{n_arms}.")
        self.d, self.truncate = target_factors(target, n_arms), truncate

    @abc.abstractmethod
    def arm_chances(self, params: Params, unit: Units) -> Array: ...

    def refusal(self, method: Method, units: Units) -> str | None:
        if units.person is not None:
            return "Data(id=...) is for a treatment history, whose model is a jaxic.Density."
        if method.doubly_robust and self.d is None:
            return (
                "Overlap weights (ATO) define their population by the fitted propensity, so no "
                "doubly robust criterion covers them. Use criterion='ipwic'."
            )
        return None

    def propensity(self, params: Params, unit: Units) -> Array:
        e = self.arm_chances(params, unit)
        if self.truncate is None:
            return e
        e = jnp.clip(e, self.truncate, 1 - self.truncate)
        return e / e.sum()

    def tilt(self, e: Array) -> Array:
        """The density of the target population at a unit's confounders, against the sample's."""
        return 1 / jnp.sum(1 / e) if self.d is None else jnp.sum(self.d * e)

    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        e = self.propensity(params, unit)
        tilt = self.tilt(e)
        member = unit.weight * (tilt if self.d is None else jnp.sum(self.d * unit.in_arm))
        inverse = unit.weight * (tilt / jnp.sum(e * unit.in_arm))
        return Weights(inverse, unit.weight * tilt, member, member * jnp.ones(unit.n_arms))

    def report(self, params: Params, units: Units) -> Report:
        def of_unit(unit: Units) -> Report:
            e = self.propensity(params, unit)
            return Report(
                self.tilt(e), self.arm_chances(params, unit).min() < (self.truncate or 0), e
            )

        return jax.vmap(of_unit)(units)

    def in_target(self, params: Params, units: Units) -> Array:
        tilt = jax.vmap(lambda unit: self.tilt(self.arm_chances(params, unit)))(units)
        size = 1.0 if self.d is None else jnp.max(self.d)
        return (tilt > 100 * VANISHING * size) & (units.weight > 0)

    def is_member(self, units: Units) -> Any:
        return (units.weight > 0) & (self.d is None or self.d[units.arm] > 0)

    def smallest_chances(self, params: Params, units: Units) -> Array:
        return jax.vmap(self.arm_chances, (None, 0))(params, units).min(1)


class ArmWeighting(AbstractArms):
    _traced = ("classes", "d")

    def __init__(self, classes: Classes, target: Any, truncate: float | None, n_arms: int) -> None:
        super().__init__(target, truncate, n_arms)
        self.classes = classes
        self.population_blocks = ("propensity",) if self.d is None else ()

    def arm_chances(self, params: Params, unit: Units) -> Array:
        return self.classes.chances(params["propensity"], unit.z)

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        return self.judged(self.classes.fit(units.z, units.arm, units, solver), units, True)

    def judged(
        self, block: NuisanceBlock, units: Units, by_likelihood: bool
    ) -> dict[str, NuisanceFit]:
        params = {"propensity": block.params}
        rows = (units.z, self.smallest_chances(params, units), self.in_target(params, units))
        return {"propensity": self.classes.judged(block, *rows, by_likelihood)}

    def equations(self, alpha: PyTree, unit: Units) -> Array:
        return self.classes.equations_of(alpha, unit.z, unit.arm)

    def influence_from_arm(self, blocks: dict[str, NuisanceBlock], unit: Units) -> dict[str, Array]:
        block = blocks["propensity"]
        return {
            "propensity": block.fitted.influence(unit.weight * self.equations(block.params, unit))
        }

    def titles(self) -> dict[str, str]:
        return {"propensity": self.classes.title("propensity")}

    def width(self, units: Units) -> int | None:
        return units.z.shape[1] if self.classes.is_regression else None

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        classes, z = self.classes.widened(units.z, width)
        return self._replace(classes=classes), units._replace(z=z)


def target_factors(target: Any, n_arms: int) -> Any:
    """d, or None for the ATO, which no fixed d describes."""
    if isinstance(target, str):
        treated = np.eye(n_arms)[1]
        return {"ATE": np.ones(n_arms), "ATT": treated, "ATU": 1 - treated}.get(target)
    d = inputs.vector(target, "target", n_arms)
    if is_traced(d):
        return jnp.where(d < 0, jnp.nan, d)
    if (d < 0).any() or not d.any():
        raise InputError(f"target must not be negative or all zero, but is {d.tolist()}.")
    return d
