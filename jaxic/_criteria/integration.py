"""Placing the outcome model's quadrature, and checking it."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxic._base.types import PyTree, Vector
from jaxic._criteria.doubly_robust import ByMoments, DoublyRobust
from jaxic._criteria.objective import Objective
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._data.units import Units
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.quadrature import Accuracy, Grid
from jaxic._likelihoods.support import Continuous
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.trees import one_row

_EXACT = Accuracy(0.0, 0.0)  # type: ignore[arg-type]


def place_grids(objective: Objective, beta: PyTree, units: Units, point: Vector) -> Grid | None:
    """Where each unit's nodes lie in each arm, or None if all units share theirs.

    `point` is any rough theta. It shows how fast the loss grows in the tails.
    """
    robust = cast(DoublyRobust, objective)
    outcome, support = robust.outcome, robust.outcome.support_for(units)

    def of_unit(unit: Units) -> Grid | None:
        def of_arm(x: Array, arm: Array) -> Grid | None:
            log_p, loss = outcome.density_at(beta, unit, x, arm), robust.tail(point, x, unit)
            near = quadrature.working_scale(unit.y, support)
            return quadrature.place(log_p, support, near, outcome.nodes, loss)

        return jax.vmap(of_arm)(unit.x, unit.all_arms)

    return None if robust.shared_nodes else jax.lax.stop_gradient(map_rows(of_unit, units))


def accuracy(stack: Stack, point: Vector, integrates: bool, augmented: bool) -> Accuracy:
    """The error of all the objective's integrals at `point`. g is one if it `integrates`."""
    of_g = _outcome_accuracy(stack, point, augmented) if integrates else _EXACT
    checks = (of_g, _cut_normal_accuracy(stack), _loss_accuracy(stack, point))
    return Accuracy(*(jnp.float64(sum(parts)) for parts in zip(*checks, strict=True)))


def _outcome_accuracy(stack: Stack, point: Vector, augmented: bool) -> Accuracy:
    """The accuracy of g at `point`, averaged as the objective weights it."""
    objective, beta = cast(DoublyRobust, stack.objective), stack.beta
    outcome, support = objective.outcome, objective.outcome.support_for(stack.rows.unit)

    def of_unit(row: WeightedUnits) -> tuple[Accuracy, Array, Array]:
        unit = row.unit

        def of_arm(x: Array, arm: Array, grid: Grid | None) -> Accuracy:
            def integrand(y: Array) -> Array:
                return jnp.stack([f(y) for f in objective.integrands(point, x, unit, augmented)])

            log_p, nodes = outcome.density_at(beta, unit, x, arm), objective.shared_nodes or grid
            return quadrature.accuracy(log_p, support, nodes, outcome.nodes, integrand)

        missed = jnp.bool_(False)
        if isinstance(support, Continuous) and not outcome.is_smooth:
            own = outcome.density_at(beta, unit, unit.own_x, unit.arm)
            missed = quadrature.has_point_mass(own, support, unit.y) & (unit.observed_weight > 0)
        sizes = jnp.abs(row.terms.augmenting)
        return jax.vmap(of_arm)(unit.x, unit.all_arms, row.grids), sizes, missed

    each, sizes, missed = map_rows(of_unit, stack.rows)
    return Accuracy(*(jnp.average(part, weights=sizes) + missed.any() for part in each))


def _cut_normal_accuracy(stack: Stack) -> Accuracy:
    """A user's quadratic `log_p` is taken for a normal, whatever its constant.

    It is not one if its mass is one over the data's range alone, as a half-normal's is.
    """
    outcome, units = stack.objective.model.outcome, stack.rows.unit
    if outcome is None or stack.beta is None or outcome.is_regression or outcome.expected:
        return _EXACT

    def is_cut(unit: Units) -> tuple[Array, Array] | None:
        log_p = outcome.density_at(stack.beta, unit, unit.own_x, unit.arm)
        if not quadrature.is_normal(log_p, outcome.support_for(unit)):
            return None
        mean, variance = quadrature.normal_moments(log_p, unit.y)
        whole = log_p(mean) + jnp.log(2 * jnp.pi * variance) / 2
        low, high = (jnp.stack([units.y.min(), units.y.max()]) - mean) * jax.lax.rsqrt(2 * variance)
        # The range is mirrored into the upper tail, where `erfc` keeps its precision.
        inside = (erfc(jnp.maximum(low, -high)) - erfc(jnp.maximum(high, -low))) / 2
        return jnp.abs(whole), jnp.abs(whole + jnp.log(inside))

    if (masses := jax.vmap(is_cut)(units)) is None:
        return _EXACT
    cut = (masses[0].mean() > 0.01) & (masses[1].mean() < masses[0].mean() / 4)
    return Accuracy(1.0 * cut, 1.0 * cut)


def _loss_accuracy(stack: Stack, point: Vector) -> Accuracy:
    """The accuracy of any integral inside the loss itself, averaged over the units."""
    objective, units = stack.objective, stack.rows.unit

    def of_unit(unit: Units) -> Accuracy | None:
        given = (point, objective.basis, objective.constants)
        accuracy = functools.partial(objective.model.likelihood.loss_accuracy, *given)
        return jax.vmap(accuracy, (0, None))(objective.rows(unit), unit)

    if (each := map_rows(of_unit, units)) is None:
        return _EXACT
    return Accuracy(*(jnp.average(part.mean(1), weights=units.weight) for part in each))


def omitted_constant(stack: Stack, point: Vector) -> Array:
    """The part of the DR objective that is free of theta, and so missing from its moments form."""
    objective, unit = stack.objective, one_row(stack.rows.unit)
    if not (isinstance(objective, ByMoments) and objective.omits_constant(unit)):
        return jnp.float64(0)
    model, basis, constants = objective.model, objective.basis, objective.constants
    by_nodes = DoublyRobust(model, basis, constants, objective.shared_nodes)

    def of_unit(row: WeightedUnits) -> Array:
        terms = stack._replace(objective=by_nodes).terms(stack.nuisance.params, row)
        return by_nodes.value(point, row.unit, terms, None) - stack.unit_objective(point, row)

    return map_rows(of_unit, stack.rows).sum()
