"""A further factor for outcomes that are missing: one over the chance of being observed."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.fitting import Solver
from jaxic._runtime.trees import is_traced
from jaxic._weighting.classes import classes_for
from jaxic._weighting.protocol import (
    AbstractWeighting,
    Layer,
    NuisanceFit,
    Params,
    Weights,
    params_of,
)


class Censored(Layer):
    _traced = ("inner", "classes")

    def __init__(self, inner: AbstractWeighting, given: Any, unit: Units) -> None:
        super().__init__(inner)
        row = unit.censoring_z
        if row is None:
            if getattr(unit.z, "ndim", None) != 1:
                raise InputError("Give Data(censoring_z=...), or z as one array of shape (N, s).")
            treatments = unit.n_arms - 1 if unit.given is None else unit.given.size
            row = jax.ShapeDtypeStruct((unit.z.size + treatments,), np.float64)
        role = "the censoring model's log_e"
        self.classes = classes_for(given, role, 2, row, intercept=unit.censoring_z is None)

    def bound(self, units: Units) -> tuple[Self, Units]:
        if units.censoring_z is None:
            arms = units.arm[:, None] == np.arange(1, units.n_arms)
            treatment = arms if units.given is None else units.given.reshape(len(arms), -1)
            xp: Any = jnp if is_traced((units.z, treatment)) else np
            units = units._replace(censoring_z=xp.concatenate([units.z, treatment], axis=1))
        return super().bound(units)

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        fits, z = self.inner.fit(units, solver), units.censoring_z
        block = self.classes.fit(z, units.observed.astype(jnp.int32), units, solver)
        chance = jax.vmap(self._chance, (None, 0))(block.params, units)
        in_target = self.in_target(params_of(fits), units)
        return fits | {"censoring": self.classes.judged(block, z, chance, in_target)}

    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        inner = self.inner.weights(params, fitted, unit, carried)
        seen = unit.observed / jnp.where(
            unit.observed > 0, self._chance(params["censoring"], unit), 1
        )
        return inner._replace(inverse=inner.inverse * seen, observed=inner.observed * seen)

    def titles(self) -> dict[str, str]:
        return super().titles() | {"censoring": self.classes.title("censoring")}

    def width(self, units: Units) -> int | None:
        inner = self.inner.width(units)
        if inner is None or not self.classes.is_regression:
            return None
        return max(inner, units.censoring_z.shape[1])

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        classes, z = self.classes.widened(units.censoring_z, width)
        wider, units = super().widened(units._replace(censoring_z=z), width)
        return wider._replace(classes=classes), units

    def _chance(self, params: PyTree, unit: Units) -> Array:
        return self.classes.chances(params, unit.censoring_z)[1]
