"""What the fitted weights are, unit by unit."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxic._criteria.stack import Stack
from jaxic._weighting.protocol import Params, Report


class Weighting(NamedTuple):
    weights: Any
    member: Any  # how much each unit counts in the target population
    report: Report
    # For each block that shapes that population: the slope of `member` in the block's coordinates,
    # and each unit's influence on them. Both are (N, q).
    population: dict[str, tuple[Any, Any]]


def weighting_of(stack: Stack) -> Weighting:
    weighting, nuisance, rows = stack.objective.model.weighting, stack.nuisance, stack.rows

    def member(changed: Params) -> Array:
        return jax.vmap(stack.weights, (None, 0))(nuisance.params | changed, rows).member

    def through(name: str) -> tuple[Array, Array]:
        return nuisance.blocks[name].jacobian(lambda own: member({name: own})), rows.influence[name]

    population = {name: through(name) for name in weighting.population_blocks}
    return Weighting(
        rows.weight, member({}), weighting.report(nuisance.params, rows.unit), population
    )
