"""Placing the outcome model's quadrature, and checking it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._criteria.objective import Objective, Terms
from jaxic._models import quadrature
from jaxic._models.data import Units
from jaxic._models.quadrature import Grid
from jaxic._models.robust import Robust
from jaxic._models.weights import unit_weights
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.trees import one_row


def needs_quadrature(objective: Objective, beta: PyTree, units: Units, augmented: bool) -> bool:
    """Whether nodes are needed. ADRIC's loss needs them for the constant that moments omit."""
    if objective.expectation != "moments":
        return objective.expectation == "nodes"

    def closed(unit: Units) -> Any:
        return objective.closed_moments(beta, unit, unit.x[0], unit.arm)

    return augmented or jax.eval_shape(closed, one_row(units)) is None


def place_grids(objective: Objective, beta: PyTree, units: Units) -> Grid | None:
    outcome = objective.model.outcome
    support = outcome._resolved_support(units.trials is not None)

    def of_unit(unit: Units) -> Grid | None:
        def of_arm(x: Array, arm: Array) -> Grid | None:
            near = quadrature.working_scale(unit.y, support)
            return quadrature.place(
                outcome._log_density(beta, unit, x, arm), support, near, outcome.nodes
            )

        return jax.vmap(of_arm)(unit.x, unit.all_arms)

    return map_rows(of_unit, units)


def outcome_error(
    objective: Objective,
    params: dict[str, PyTree],
    units: Units,
    grids: Grid | None,
    point: Array,
    augmented: bool,
) -> Array:
    """The relative error of g at `point`, averaged as the objective weights it."""
    outcome = objective.model.outcome
    support = outcome._resolved_support(units.trials is not None)

    def of_unit(row: tuple[Units, Grid | None]) -> tuple[Array, Array]:
        unit, grids = row

        def of_arm(x: Array, arm: Array, grid: Grid | None) -> Array:
            def integrand(y: Array) -> Array:
                powers = [(y - unit.y) ** (order + 1) for order in range(objective.degree)]
                loss = [objective.loss(point, x, unit)(y)] if augmented or not powers else []
                return jnp.stack(powers + loss)

            log_p = outcome._log_density(params["outcome"], unit, x, arm)
            return quadrature.error(log_p, support, grid, outcome.nodes, integrand)

        errors = jax.vmap(of_arm)(unit.x, unit.all_arms, grids)
        return errors, jnp.abs(_augmenting(objective, params, unit))

    errors, sizes = map_rows(of_unit, (units, grids))
    return jnp.sum(errors * sizes) / sizes.sum()


def divergence_error(objective: Objective, units: Units, point: Array) -> Array:
    """The mean relative error of the integral inside a robust loss."""
    if not isinstance(objective.model.likelihood, Robust):
        return jnp.float64(0)
    p = units.x.shape[-1]

    def of_unit(unit: Units) -> Array:
        def of_row(eta: Array) -> Array:
            return objective.index_loss(eta, point[p:], unit, "_loss_error")(unit.y)

        return jax.vmap(of_row)(objective.rebased(objective.rows(unit)) @ point[:p])

    return jnp.average(map_rows(of_unit, units).mean(1), weights=units.weight)


def omitted_constant(
    objective: Objective,
    params: dict[str, PyTree],
    units: Units,
    grids: Grid | None,
    terms: Terms,
    point: Array,
) -> Array:
    """The part of the DR objective that is free of theta, and so missing from its moments form."""
    if objective.expectation != "moments":
        return jnp.float64(0)
    by_nodes = objective._replace(expectation="nodes")

    def of_unit(row: tuple[Units, Grid | None, Terms]) -> Array:
        unit, grids, terms = row
        whole = by_nodes.value(point, unit, by_nodes.terms(params, unit, grids), None)
        return whole - objective.value(point, unit, terms, None)

    return map_rows(of_unit, (units, grids, terms)).sum()


def _augmenting(objective: Objective, params: dict[str, PyTree], unit: Units) -> Array:
    weights = unit_weights(objective.model, params, unit)
    return weights.arms - weights.inverse * unit.in_arm
