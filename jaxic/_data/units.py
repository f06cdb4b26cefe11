"""Checked float64 data, as the criteria read them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._runtime.padding import Present
from jaxic._runtime.trees import is_traced


@jax.tree_util.register_static
class Room(int):
    """A size that is fixed when a program is compiled."""


class Units(NamedTuple):
    """One row a unit, or a person's period. Under `vmap`, one row."""

    y: Any
    arm: Any  # zero for a dose or a history, which has one design row
    x: Any
    z: PyTree
    weight: Any
    cluster: Any
    observed: Any
    offset: Any
    trials: Any
    outcome_z: PyTree
    censoring_z: PyTree
    given: Any = None  # the treatment as it was given, where it is not an arm
    person: Any = None
    order: Any = None  # of the rows, such that each cluster's and each person's lie together
    frequency: Any = None
    draw_frequency: Any = None  # how many independent draws of its unit or cluster a row stands for
    for_weights: PyTree = None  # whatever else the weighting reads
    for_outcome: PyTree = None  # and the outcome model
    step: Any = None  # for each index, the row's step of a baseline hazard, or -1 if it has none
    present: Present | None = None
    n_clusters: Room | None = None  # if it is known. Otherwise there is room for one a row

    @classmethod
    def having(cls, **fields: Any) -> "Units":
        """With those fields alone."""
        return cls(**dict.fromkeys(cls._fields) | fields)

    @property
    def n_arms(self) -> int:
        return self.x.shape[-2]

    @property
    def clusters(self) -> tuple[Any, Any] | None:
        return None if self.cluster is None else (self.cluster, self.order)

    @property
    def all_arms(self) -> jax.Array:
        return jnp.arange(self.n_arms, dtype=jnp.int32)

    @property
    def in_arm(self) -> jax.Array:
        # Unlike `one_hot`, it takes the same steps under `vmap`, so the two can share their work.
        return (self.arm[..., None] == self.all_arms).astype(jnp.float64)

    @property
    def own_x(self) -> jax.Array:
        return jnp.sum(self.in_arm[..., None] * self.x, axis=-2)

    @property
    def z_for_outcome(self) -> PyTree:
        return self.z if self.outcome_z is None else self.outcome_z

    @property
    def observed_weight(self) -> Any:
        return self.weight if self.observed is None else self.weight * self.observed

    @property
    def keywords(self) -> dict[str, Any]:
        given = {"offset": self.offset, "trials": self.trials}
        return {name: value for name, value in given.items() if value is not None}


def require(units: Units, valid: Any, demand: str) -> Units:
    """Raise on an invalid row or, where values are traced, make the fit end as `NON_FINITE`."""
    if is_traced(valid):
        return units._replace(weight=jnp.where(valid, units.weight, jnp.nan))
    if not valid.all():
        raise InputError(f"{demand}; row {np.argmin(valid)} does not.")
    return units
