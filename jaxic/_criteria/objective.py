"""One unit's share of the IPW or the doubly robust objective.

The nuisance parameters enter only through `Terms`. With those in hand, the objective is a weighted
sum of the likelihood over a few design rows: the unit's own for IPW, and every arm's for DR.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.protocol import AbstractOutcome, Loss
from jaxic._likelihoods.quadrature import Grid, Shared
from jaxic._models.binding import BoundModel
from jaxic._runtime.trees import Node
from jaxic._runtime.work import FEW_NODES
from jaxic._weighting.protocol import Weights


class Terms(NamedTuple):
    """The multipliers of one unit's design rows. Each has one entry, or one vector, a row."""

    own: Array  # of the likelihood at the unit's outcome
    augmenting: Any = None  # of its expectation, g
    points: Array | None = None  # where the expectation evaluates the likelihood, unless shared
    masses: Array | None = None  # of the likelihood there, or of its derivatives in y


class Objective(Node):
    """How the estimator's objective is built from a model.

    Its argument is `point`: theta in the coordinates of `basis`.

    `expectation` says how the DR objective takes g:
      "moments": the score is a polynomial of degree `degree` in y, so g is a Taylor series whose
          coefficients are the outcome model's moments. It is exact but for a constant.
      "nodes": a sum over the support, or quadrature.
      "closed": the user's `expected`.
    """

    _traced = ("model", "basis", "constants", "shared")

    def __init__(
        self, model: BoundModel, basis: Basis, constants: Array, doubly_robust: bool, unit: Units
    ) -> None:
        self.model, self.basis, self.constants = model, basis, constants
        self.expectation: str | None = None
        self.degree = 0
        self.by_node = False
        self.shared: Shared | None = None
        if not doubly_robust:
            return
        degree = model.likelihood.degrees(unit).of_score_in_y
        self.shared = self.outcome.shared_nodes()
        if self.outcome.expected is not None:
            self.expectation = "closed"
        elif 1 <= degree <= 2:
            self.expectation, self.degree = "moments", int(degree)
        else:
            self.expectation = "nodes"
            self.by_node = sums_by_node(model, unit)

    @property
    def outcome(self) -> AbstractOutcome:
        assert self.model.outcome is not None
        return self.model.outcome

    @property
    def has_index(self) -> bool:
        """Whether the objective sees the coefficients only through each row's linear indices."""
        return self.model.likelihood.has_index and self.expectation != "closed"

    def rows(self, unit: Units) -> Array:
        return unit.x if self.expectation else unit.own_x[..., None, :]

    def loss(self, point: Array, x: Array, unit: Units) -> Loss:
        """The likelihood of design row `x`, as a function of the outcome."""
        return self.model.likelihood.loss(point, self.basis, self.constants, x, unit)

    def own_loss(self, point: Array, unit: Units) -> Array:
        return self.loss(point, unit.own_x, unit)(unit.y)

    def scalars(self, point: Array, x: Array) -> list[Array]:
        """The indices of design row `x`, and then the free extra parameters."""
        family: Any = self.model.likelihood
        eta, extra = family.indices_at(point, self.basis, x)
        return [*jnp.ravel(eta), *extra]

    def loss_at(self, scalars: list[Array], unit: Units) -> Loss:
        family: Any = self.model.likelihood
        k = family.indices
        eta = scalars[0] if k == 1 else jnp.stack(scalars[:k])
        return family.index_loss(eta, jnp.array(scalars[k:], float), self.constants, unit)

    def points(self, terms: Any) -> Array:
        return terms.points if self.shared is None else self.shared.nodes

    def row_value(self, loss: Loss, y: Array, terms: Any) -> Array:
        """One design row's share of the objective."""
        value = terms.own * loss(y)
        if self.expectation == "nodes":
            value += terms.augmenting * jnp.sum(terms.masses * jax.vmap(loss)(self.points(terms)))
        if self.expectation == "moments":
            for order in range(self.degree):
                loss = functools.partial(_slope, loss)
                value += terms.augmenting * terms.masses[order] * loss(terms.points)
        return value

    def value(self, point: Array, unit: Units, terms: Any, beta: PyTree) -> Array:
        """`beta` is the outcome model's parameters, which only a closed form reads."""
        if self.expectation is None:
            # The rule scores with `own_loss` too, so the two share their steps.
            return terms.own[0] * self.own_loss(point, unit)
        each = jax.vmap(self.arm_value, (None, None, None, 0, 0, 0))
        return each(point, unit, beta, unit.x, terms, unit.all_arms).sum()

    def arm_value(
        self, point: Array, unit: Units, beta: PyTree, x: Array, terms: Any, arm: Array
    ) -> Array:
        value = self.row_value(self.loss(point, x, unit), unit.y, terms)
        if (expected := self.outcome.expected) is None:
            return value
        theta = self.model.likelihood.as_given(self.basis.to_params @ point)
        g = expected(theta, beta, x, unit.z_for_outcome, arm, **unit.keywords)
        return value + terms.augmenting * g

    def terms(self, weights: Weights, beta: PyTree, unit: Units, grids: Grid | None) -> Terms:
        if self.expectation is None:
            return Terms(weights.inverse[None])
        own, augmenting = multipliers(weights, unit)
        if self.expectation == "closed":
            return Terms(own, augmenting)

        def of_arm(x: Array, arm: Array, grid: Grid | None) -> tuple[Array, Array]:
            summarize = self._moments if self.expectation == "moments" else self.nodes
            return summarize(self.outcome.links(beta, unit, arm), unit, x, arm, grid)

        points, masses = jax.vmap(of_arm)(unit.x, unit.all_arms, grids)
        if self.expectation == "nodes":
            return Terms(own, augmenting, None if self.shared else points, masses)
        # The series is taken about the unit's outcome, so its constant term joins `own`.
        return Terms(weights.arms, augmenting, points, masses)

    def of_g_alone(self, terms: Terms) -> Terms:
        ones = jnp.ones_like(terms.own)
        return terms._replace(own=ones * (self.expectation == "moments"), augmenting=ones)

    def nodes(
        self, links: PyTree, unit: Units, x: Array, arm: Array, grid: Grid | None
    ) -> tuple[Array, Array]:
        outcome = self.outcome
        if (log_p := outcome.log_density(links, unit, x, arm)) is None:
            return jnp.reshape(outcome.mean(links, unit), 1), jnp.ones(1)  # type: ignore[arg-type]
        rule = quadrature.rule(log_p, outcome.support_for(unit), self.shared or grid, outcome.nodes)
        return rule.nodes, rule.probabilities

    def closed_moments(
        self, links: PyTree, unit: Units, x: Array, arm: Array
    ) -> tuple[Array, Array | None] | None:
        """The outcome model's mean and variance, if those needed take no integral."""
        outcome = self.outcome
        if self.degree == 1 and (mean := outcome.mean(links, unit)) is not None:
            return mean, None
        log_p = outcome.log_density(links, unit, x, arm)
        if log_p is not None and quadrature.is_normal(log_p, outcome.support_for(unit)):
            return quadrature.normal_moments(log_p, unit.y)
        return None

    def _moments(
        self, links: PyTree, unit: Units, x: Array, arm: Array, grid: Grid | None
    ) -> tuple[Array, Array]:
        moments = self.closed_moments(links, unit, x, arm)
        if moments is None:
            nodes, probabilities = self.nodes(links, unit, x, arm, grid)
            mean = probabilities @ nodes
            moments = mean, probabilities @ (nodes - mean) ** 2
        mean, variance = moments
        if self.degree == 1:
            # Any point gives the same slope. The mean is inside the support, and y may not be.
            return jax.lax.stop_gradient(mean), (mean - unit.y)[None]
        return unit.y, jnp.stack([mean - unit.y, (variance + (mean - unit.y) ** 2) / 2])


def sums_by_node(model: BoundModel, unit: Units) -> bool:
    """Whether a g over nodes is differentiated in the indices at each node, and then summed."""
    likelihood, outcome = model.likelihood, model.outcome
    if outcome is None or outcome.expected is not None or outcome.n_nodes(unit) <= FEW_NODES:
        return False
    return likelihood.has_index and not likelihood.integrates


def multipliers(weights: Weights, unit: Units) -> tuple[Array, Array]:
    """In the DR objective, of each arm's loss at the unit's outcome, and of its g."""
    own = weights.inverse * unit.in_arm
    return own, weights.arms - own


def _slope(function: Loss, y: Array) -> Array:
    return jax.jvp(function, (y,), (jnp.ones_like(y),))[1]
