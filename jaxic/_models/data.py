"""The arrays of one study, as users give them and as the criteria read them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._engine import inputs
from jaxic._runtime.padding import Present
from jaxic._runtime.precision import as_float, as_floats
from jaxic._runtime.trees import Node, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Data(Node):
    """N units in H arms. A pytree, so a stack of data sets can be vmapped.

    Attributes:
        y: The outcome, (N,), or (N, k) for one with several parts.
        treatment: Each unit's arm in 0..H-1, (N,).
        x: Each unit's design row under every arm, (N, H, p).
        z: The confounders, (N, s). Users' own models may take any pytree of per-unit arrays.
        weights: Sampling weights, (N,).
        cluster: Cluster labels, (N,).
        observed: False where the outcome is missing, (N,). Needs a censoring model.
        offset: Added to a `Family`'s linear index; passed by keyword to other functions, (N,).
        trials: Passed by keyword to the likelihood and the outcome model, (N,).
        outcome_z: What the outcome model sees in place of `z`.
        censoring_z: What the censoring model sees in place of `z` and the arm.
    """

    y: Any
    treatment: Any
    x: Any
    z: PyTree = None
    _: dataclasses.KW_ONLY
    weights: Any = None
    cluster: Any = None
    observed: Any = None
    offset: Any = None
    trials: Any = None
    outcome_z: PyTree = None
    censoring_z: PyTree = None

    _traced = (
        "y", "treatment", "x", "z", "weights", "cluster", "observed", "offset", "trials",
        "outcome_z", "censoring_z",
    )  # fmt: skip


class Units(NamedTuple):
    """Checked float64 data, with one row a unit. Under `vmap`, one unit."""

    y: Any
    arm: Any
    x: Any
    z: PyTree
    weight: Any
    cluster: Any
    observed: Any
    offset: Any
    trials: Any
    outcome_z: PyTree
    censoring_z: PyTree
    known_propensity: Any = None
    copies: Any = None  # how many independent copies of a unit or cluster its weight stands for
    present: Present | None = None
    order: Any = None  # of the rows, such that each cluster's lie together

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


def checked_units(data: Data) -> Units:
    if not isinstance(data, Data):
        raise InputError(f"data must be a jaxic.Data, not {type(data).__name__}.")
    y, x = as_float(data.y, "y"), as_float(data.x, "x")
    if x.ndim != 3 or x.shape[1] < 2 or not x.size:
        raise InputError(
            f"x must have shape (N, H, p), a row for each of two or more arms, not {x.shape}."
        )
    n, n_arms, _ = x.shape
    blocks = {name: getattr(data, name) for name in ("z", "outcome_z", "censoring_z")}
    blocks = {name: as_floats(block, name) for name, block in blocks.items()}
    vectors = {
        name: None if (value := getattr(data, name)) is None else inputs.vector(value, name, n)
        for name in ("treatment", "observed", "offset", "trials")
    }
    inputs.check_rows(y, "y", n)
    if vectors["observed"] is not None:
        y = _filled(y, vectors["observed"], vectors["trials"])
    for name, block in {"y": y, "x": x, **blocks}.items():
        inputs.check_rows(block, name, n)
        inputs.check_finite(block, name)

    treatment = vectors.pop("treatment")
    if treatment is None:
        raise InputError("treatment must give each unit's arm, not None.")
    units = Units(
        y=y,
        arm=treatment.astype(np.int32),
        x=x,
        weight=inputs.sampling_weights(data.weights, n),
        cluster=inputs.clusters(data.cluster, n),
        **blocks,
        **vectors,
    )
    if units.cluster is not None:
        units = units._replace(order=units.cluster.argsort(stable=True))
    units = require(
        units,
        (treatment == units.arm) & (treatment >= 0) & (treatment < n_arms),
        f"treatment must hold arms 0 to {n_arms - 1}, to match the second axis of x",
    )
    if units.observed is not None:
        valid = (units.observed == 0) | (units.observed == 1)
        units = require(units, valid, "observed must be true or false")
    if not is_traced((units.arm, units.weight, units.observed)):
        sizes = np.bincount(units.arm, units.observed_weight, n_arms)
        if not sizes.all():
            raise InputError(f"Arm {np.argmin(sizes)} has no units with an outcome and a weight.")
    return units


def require(units: Units, valid: Any, demand: str) -> Units:
    """Raise on an invalid row or, where values are traced, make the fit end as `NON_FINITE`."""
    if is_traced(valid):
        return units._replace(weight=jnp.where(valid, units.weight, jnp.nan))
    if not valid.all():
        raise InputError(f"{demand}; row {np.argmin(valid)} does not.")
    return units


def _filled(y: Any, observed: Any, trials: Any) -> Any:
    """Missing outcomes get weight zero, but still need a value that the likelihood accepts."""
    xp: Any = jnp if is_traced((y, observed)) else np
    stand_in = xp.asarray(y)[xp.argmax(observed)] if trials is None else 0.0
    return xp.where(observed.reshape(-1, *[1] * (y.ndim - 1)) > 0, y, stand_in)
