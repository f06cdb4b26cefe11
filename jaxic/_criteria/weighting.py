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

    def member(params: Params) -> Array:
        return jax.vmap(stack.weights, (None, 0))(params, rows).member

    names = weighting.population_blocks
    population = {name: (nuisance.jacobian(name, member), rows.influence[name]) for name in names}
    report = weighting.report(nuisance.params, rows.unit)
    return Weighting(rows.weight, member(nuisance.params), report, population)
