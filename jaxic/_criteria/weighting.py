"""What the fitted weights are, unit by unit."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxic._base.types import PyTree
from jaxic._criteria.stack import Stack
from jaxic._models import weights
from jaxic._models.data import Units
from jaxic._models.model import Model
from jaxic._runtime.compiling import program


class Weighting(NamedTuple):
    weights: Any
    propensity: Any  # (N, H), as used
    tilt: Any
    truncated: Any
    member: Any  # how much each unit counts in the target population
    # Where the propensity shapes that population: the slope of `member` in the propensity's
    # coordinates, and each unit's influence on them. Both are (N, q).
    member_slope: Any
    on_propensity: Any


def weighting_of(stack: Stack) -> Weighting:
    model, nuisance, units = stack.objective.model, stack.nuisance, stack.rows.unit

    def of_unit(unit: Units) -> Any:
        e = weights.propensity(model, nuisance.params, unit)
        raw = weights.raw_propensity(model, nuisance.params, unit)
        return e, weights.tilt(model, e), raw.min() < (model.truncate or 0)

    def member(changed: dict[str, PyTree]) -> Array:
        return members.function(model, nuisance.params | changed, units)

    slope = influence = None
    if weights.is_overlap(model) and (block := nuisance.blocks.get("propensity")):
        slope = block.jacobian(lambda alpha: member({"propensity": alpha}))
        influence = stack.rows.influence["propensity"]
    return Weighting(stack.rows.weight, *jax.vmap(of_unit)(units), member({}), slope, influence)


@program()
def members(model: Model, params: dict[str, PyTree], units: Units) -> Array:
    def of_unit(unit: Units) -> Array:
        return weights.membership(model, weights.propensity(model, params, unit), unit)

    return jax.vmap(of_unit)(units)
