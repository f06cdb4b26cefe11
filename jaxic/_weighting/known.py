"""Weights for arms whose probabilities are known, or were cross-fitted elsewhere."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import InputError
from jaxic._base.status import Status
from jaxic._data.units import Units, require
from jaxic._engine.fitting import Solver
from jaxic._runtime.functions import shaped
from jaxic._runtime.padding import with_columns
from jaxic._runtime.precision import as_float
from jaxic._runtime.trees import Node, first_status, is_traced
from jaxic._weighting.arms import AbstractArms
from jaxic._weighting.protocol import NuisanceFit, Params


class KnownPropensity(Node):
    """Chances of each arm that are known, as in a trial.

    Parameters
    ----------
    probabilities
        An array of shape (N, H), or (H,) if every unit has the same, or a function from one unit's
        `z` to shape (H,). With two arms, shape (N,) or one number gives arm 1's. `fit` and `select`
        also take the name of the column that holds the treated arm's, or a mapping from each arm's
        label to a column name or a number.
    """

    _traced = ("probabilities",)

    def __init__(self, probabilities: Any) -> None:
        self.probabilities = probabilities


class Known(AbstractArms):
    _traced = ("source", "d")

    def __init__(self, source: Any, target: Any, truncate: float | None, unit: Units) -> None:
        super().__init__(target, truncate, unit.n_arms)
        if source is None:  # each row's are in the data
            self.source = None
        elif callable(source):
            self.source = shaped(source, "probabilities", (unit.n_arms,), unit.z)
        else:
            self.source = as_float(source, "The known propensity")

    def bound(self, units: Units) -> tuple[Self, Units]:
        e, (n, n_arms, _) = self.source, units.x.shape
        if e is None and (e := units.for_weights) is None:
            raise InputError("The known propensity must hold probabilities, not None.")
        if callable(e):
            e = as_float(jax.vmap(e, axis_size=n)(units.z), "The known propensity")
        xp: Any = jnp if is_traced(e) else np
        if n_arms == 2 and e.shape in ((), (n,)):
            e = xp.stack([1 - e, e], axis=-1)
        if e.shape not in ((n_arms,), (n, n_arms)):
            raise InputError(
                f"The known propensity must have shape ({n}, {n_arms}) or ({n_arms},), not "
                f"{e.shape}."
            )
        e = xp.broadcast_to(e, (n, n_arms))
        own = (e * (units.arm[:, None] == np.arange(n_arms))).sum(1)
        valid = (e >= 0).all(1) & (abs(e.sum(1) - 1) < 1e-6) & (own > 0)
        demand = (
            "The known propensity must hold probabilities that sum to one, and be above zero for "
            "the arm received"
        )
        return self._replace(source=None), require(units._replace(for_weights=e), valid, demand)

    def arm_chances(self, params: Params, unit: Units) -> Array:
        return unit.for_weights

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        unreachable = (self.in_target({}, units) & (self.smallest_chances({}, units) == 0)).any()
        return {"propensity": NuisanceFit(None, first_status((unreachable, Status.NO_OVERLAP)))}

    def titles(self) -> dict[str, str]:
        return {"propensity": "The known propensity"}

    def width(self, units: Units) -> int | None:
        return units.z.shape[1] if getattr(units.z, "ndim", None) == 2 else 0

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        """An outcome regression may read z."""
        is_matrix = getattr(units.z, "ndim", None) == 2
        return self, units._replace(z=with_columns(units.z, width) if is_matrix else units.z)
