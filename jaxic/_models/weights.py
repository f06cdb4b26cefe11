"""One unit's weights, as functions of the nuisance parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._models.data import Units
from jaxic._models.model import Model


class Weights(NamedTuple):
    """Each includes the sampling weight."""

    inverse: Array  # w: carries the unit's own arm to the target population
    observed: Array  # the weight of the observed-data risk
    member: Array  # how much the unit itself counts in the target population
    arms: Array  # (H,): what `inverse` has for its expectation in each arm


def is_overlap(model: Model) -> bool:
    return isinstance(model.target, str)


def raw_propensity(model: Model, params: dict[str, PyTree], unit: Units) -> Array:
    if model.propensity is None:
        return unit.known_propensity
    return jnp.exp(model.propensity.log_e(params["propensity"], unit.z))


def propensity(model: Model, params: dict[str, PyTree], unit: Units) -> Array:
    e = raw_propensity(model, params, unit)
    if model.truncate is None:
        return e
    e = jnp.clip(e, model.truncate, 1 - model.truncate)
    return e / e.sum()


def tilt(model: Model, e: Array) -> Array:
    """The density of the target population at a unit's confounders, relative to the sample's."""
    return 1 / jnp.sum(1 / e) if is_overlap(model) else jnp.sum(model.target * e)


def treatment_weight(model: Model, e: Array, unit: Units) -> Array:
    return tilt(model, e) / jnp.sum(e * unit.in_arm)


def chance_observed(model: Model, params: dict[str, PyTree], unit: Units) -> Array:
    return jnp.exp(model.censoring.log_e(params["censoring"], unit.censoring_z)[1])


def membership(model: Model, e: Array, unit: Units) -> Array:
    own = tilt(model, e) if is_overlap(model) else jnp.sum(model.target * unit.in_arm)
    return unit.weight * own


def unit_weights(model: Model, params: dict[str, PyTree], unit: Units) -> Weights:
    e = propensity(model, params, unit)
    seen = unit.observed_weight
    if model.censoring is not None:
        seen /= jnp.where(unit.observed > 0, chance_observed(model, params, unit), 1.0)
    shares = params["shares"] if model.stabilize else jnp.ones(unit.n_arms)
    member = membership(model, e, unit)
    return Weights(
        inverse=seen * treatment_weight(model, e, unit) * jnp.sum(shares * unit.in_arm),
        observed=seen * tilt(model, e),
        member=member,
        arms=member * shares,
    )


def all_weights(model: Model, params: dict[str, PyTree], units: Units) -> Weights:
    return jax.vmap(unit_weights, (None, None, 0))(model, params, units)
