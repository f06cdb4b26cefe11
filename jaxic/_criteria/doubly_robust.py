"""The doubly robust objective, and the ways to take its expectation.

In each arm it is  w loss(y) + (d - w) g,  where w is the unit's weight if it is in that arm and
zero otherwise, d is what w has for its mean, and g is the outcome model's expectation of the loss.
"""

import functools
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PerArm, PyTree, Scalar, Vector
from jaxic._criteria.objective import Objective, Terms
from jaxic._data.units import Units
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.protocol import AbstractOutcome, Loss
from jaxic._likelihoods.quadrature import Grid, SharedNodes
from jaxic._runtime.trees import one_row
from jaxic._weighting.protocol import Weights


def multipliers(weights: Weights, unit: Units) -> tuple[PerArm, PerArm]:
    """w and d - w."""
    own = weights.inverse * unit.in_arm
    return own, weights.arms - own


@dataclass(frozen=True, eq=False)
class DoublyRobust(Objective):
    """The general form: g is a sum of the loss over nodes, which are outcomes with masses."""

    shared_nodes: SharedNodes | None  # if all units have the same nodes

    _traced = (*Objective._traced, "shared_nodes")
    _own_in_g = 0.0  # the multiple of loss(y) that `Terms.own` holds on behalf of g

    @property
    def outcome(self) -> AbstractOutcome:
        return cast(AbstractOutcome, self.model.outcome)

    def rows(self, unit: Units) -> Array:
        return unit.x

    def terms(self, weights: Weights, beta: PyTree, unit: Units, grids: Grid | None) -> Terms:
        of_arm = functools.partial(self.nodes, beta, unit)
        points, masses = jax.vmap(of_arm)(unit.x, unit.all_arms, grids)
        return Terms(*multipliers(weights, unit), None if self.shared_nodes else points, masses)

    def nodes(
        self, beta: PyTree, unit: Units, x: Array, arm: Scalar, grid: Grid | None
    ) -> tuple[Array, Array]:
        """The nodes of one arm, whose design row is `x`, and their masses."""
        outcome = self.outcome
        if (exact := outcome.exact_nodes(outcome.links(beta, unit, arm), unit)) is not None:
            return exact
        log_p, support = outcome.density_at(beta, unit, x, arm), outcome.support_for(unit)
        rule = quadrature.rule(log_p, support, self.shared_nodes or grid, outcome.nodes)
        return rule.nodes, rule.probabilities

    def points(self, terms: Terms) -> Array:
        return terms.points if self.shared_nodes is None else self.shared_nodes.nodes

    def row_value(self, loss: Loss, y: Array, terms: Terms) -> Scalar:
        g = jnp.sum(terms.masses * jax.vmap(loss)(self.points(terms)))
        return terms.own * loss(y) + terms.augmenting * g

    def value(self, point: Vector, unit: Units, terms: Terms, beta: PyTree) -> Scalar:
        of_arm = functools.partial(self.arm_value, point, unit, beta)
        return jax.vmap(of_arm)(unit.x, terms, unit.all_arms).sum()

    def arm_value(
        self, point: Vector, unit: Units, beta: PyTree, x: Array, terms: Terms, arm: Scalar
    ) -> Scalar:
        return self.row_value(self.loss(point, x, unit), unit.y, terms)

    def expected_scores(self, point: Vector, unit: Units, terms: Terms, beta: PyTree) -> PerArm:
        """The gradient of each arm's g, (H, p)."""
        of_arm = functools.partial(jax.grad(self.arm_value), point, unit, beta)
        ones = jnp.ones_like(terms.own)
        g_alone = terms._replace(own=self._own_in_g * ones, augmenting=ones)
        return jax.vmap(of_arm)(unit.x, g_alone, unit.all_arms)

    def integrands(self, point: Vector, x: Array, unit: Units, augmented: bool) -> list[Loss]:
        """The functions of the outcome whose expectations must be accurate."""
        return [self.loss(point, x, unit)]

    def tail(self, point: Vector, x: Array, unit: Units) -> Loss | None:
        """The function whose growth says how far the nodes must reach. None for a square."""
        return self.loss(point, x, unit)

    def needs_quadrature(self, beta: PyTree, units: Units, augmented: bool) -> bool:
        return self.outcome.has_masses_of_its_density


class ClosedForm(DoublyRobust):
    """g is the user's `expected`."""

    def terms(self, weights: Weights, beta: PyTree, unit: Units, grids: Grid | None) -> Terms:
        return Terms(*multipliers(weights, unit))

    def arm_value(
        self, point: Vector, unit: Units, beta: PyTree, x: Array, terms: Terms, arm: Scalar
    ) -> Scalar:
        assert self.outcome.expected is not None
        theta = self.model.likelihood.as_given(self.basis.to_params @ point)
        g = self.outcome.expected(theta, beta, x, unit.z_for_outcome, arm, **unit.keywords)
        return terms.own * self.loss(point, x, unit)(unit.y) + terms.augmenting * g

    def needs_quadrature(self, beta: PyTree, units: Units, augmented: bool) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class ByMoments(DoublyRobust):
    """For a score that is a polynomial in y, of `degree` 1 or 2.

    g is then a Taylor series in y, whose coefficients are the outcome model's moments. It is exact
    but for a constant, and serves an outcome model that gives only a mean.
    """

    degree: int
    _own_in_g = 1.0  # the series starts with loss(y), which makes `own` d in place of w

    def terms(self, weights: Weights, beta: PyTree, unit: Units, grids: Grid | None) -> Terms:
        def of_arm(x: Array, arm: Scalar, grid: Grid | None) -> tuple[Array, Array]:
            if (moments := self._closed_moments(beta, unit, x, arm)) is None:
                nodes, masses = self.nodes(beta, unit, x, arm, grid)
                moments = masses @ nodes, masses @ (nodes - masses @ nodes) ** 2
            mean, variance = moments
            if self.degree == 1:
                # Any point gives the same slope. The mean is inside the support, and y may not be.
                return jax.lax.stop_gradient(mean), (mean - unit.y)[None]
            return unit.y, jnp.stack([mean - unit.y, (variance + (mean - unit.y) ** 2) / 2])

        series = jax.vmap(of_arm)(unit.x, unit.all_arms, grids)
        return Terms(weights.arms, multipliers(weights, unit)[1], *series)

    def _closed_moments(self, beta: PyTree, unit: Units, x: Array, arm: Scalar) -> PyTree:
        """The outcome model's mean and variance, or None if those needed take an integral."""
        outcome, links = self.outcome, self.outcome.links(beta, unit, arm)
        if self.degree == 1 and (mean := outcome.mean(links, unit)) is not None:
            return mean, None
        log_p = outcome.density_at(beta, unit, x, arm)
        is_normal = quadrature.is_normal(log_p, outcome.support_for(unit))
        return quadrature.normal_moments(log_p, unit.y) if is_normal else None

    def row_value(self, loss: Loss, y: Array, terms: Terms) -> Scalar:
        value = terms.own * loss(y)
        for order in range(self.degree):
            loss = functools.partial(_slope, loss)
            value += terms.augmenting * terms.masses[order] * loss(terms.points)
        return value

    def integrands(self, point: Vector, x: Array, unit: Units, augmented: bool) -> list[Loss]:
        powers: list[Loss] = [lambda y: y - unit.y, lambda y: (y - unit.y) ** 2]
        return powers[: self.degree] + [self.loss(point, x, unit)] * augmented

    def tail(self, point: Vector, x: Array, unit: Units) -> None:
        return None

    def omits_constant(self, unit: Units) -> bool:
        """Whether the series leaves out a part of g, which is then free of theta."""
        return self.model.likelihood.degrees(unit).in_y > self.degree

    def needs_quadrature(self, beta: PyTree, units: Units, augmented: bool) -> bool:
        def closed(unit: Units) -> PyTree:
            return self._closed_moments(beta, unit, unit.x[0], unit.arm)

        unit = one_row(units)
        needs_nodes = (augmented and self.omits_constant(unit)) or not jax.eval_shape(closed, unit)
        return needs_nodes and super().needs_quadrature(beta, units, augmented)


def _slope(function: Loss, y: Array) -> Array:
    return jax.jvp(function, (y,), (jnp.ones_like(y),))[1]
