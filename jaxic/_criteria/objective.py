"""One unit's share of the IPW or the doubly robust objective.

The nuisance parameters enter only through `Terms`. With those in hand, the objective is a weighted
sum of the likelihood over a few design rows: the unit's own for IPW, and every arm's for DR.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.types import PyTree
from jaxic._engine.linalg import Basis
from jaxic._models import quadrature
from jaxic._models.data import Units
from jaxic._models.likelihood import Family, shifted
from jaxic._models.model import Model
from jaxic._models.quadrature import Grid
from jaxic._models.weights import unit_weights
from jaxic._runtime.trees import Node

Loss: TypeAlias = Callable[[Array], Array]


class Terms(NamedTuple):
    """The multipliers of one unit's design rows. Each has one entry, or one vector, a row."""

    own: Array  # of the likelihood at the unit's outcome
    points: Array | None = None  # where the expectation evaluates the likelihood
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

    _traced = ("model", "basis", "constants")

    def __init__(
        self, model: Model, basis: Basis, constants: Array, expectation: str | None, degree: int
    ) -> None:
        self.model, self.basis, self.constants = model, basis, constants
        self.expectation, self.degree = expectation, degree

    @property
    def has_index(self) -> bool:
        """Whether the objective sees the coefficients only through each row's linear index."""
        return isinstance(self.model.likelihood, Family) and self.expectation != "closed"

    def theta(self, flat: Array) -> PyTree:
        likelihood = self.model.likelihood
        return flat if isinstance(likelihood, Family) else ravel_pytree(likelihood.init)[1](flat)

    def rebased(self, x: Array) -> Array:
        p = x.shape[-1]
        return x @ self.basis.to_params[:p, :p]

    def rows(self, unit: Units) -> Array:
        return unit.x if self.expectation else unit.own_x[..., None, :]

    def index_loss(self, eta: Array, extra: Array, unit: Units, method: str = "_loss") -> Loss:
        family = self.model.likelihood
        extra = self.constants if family._shared else extra
        return lambda y: getattr(family, method)(y, shifted(eta, unit.offset), extra, unit.trials)

    def loss(self, point: Array, x: Array, unit: Units) -> Loss:
        """The likelihood of design row `x`, as a function of the outcome."""
        likelihood = self.model.likelihood
        if isinstance(likelihood, Family):
            return self.index_loss(self.rebased(x) @ point[: len(x)], point[len(x) :], unit)
        theta = self.theta(self.basis.to_params @ point)
        return lambda y: likelihood.log_f(theta, y, x, **unit.keywords)

    def own_loss(self, point: Array, unit: Units) -> Array:
        return self.loss(point, unit.own_x, unit)(unit.y)

    def row_value(self, loss: Loss, y: Array, terms: Any) -> Array:
        """One design row's share of the objective."""
        value = terms.own * loss(y)
        if self.expectation == "nodes":
            return value + terms.masses @ jax.vmap(loss)(terms.points)
        if self.expectation == "moments":
            for order in range(self.degree):
                loss = functools.partial(_slope, loss)
                value += terms.masses[order] * loss(terms.points)
        return value

    def value(self, point: Array, unit: Units, terms: Any, beta: PyTree) -> Array:
        if self.expectation is None:
            # The rule scores with `own_loss` too, so the two share their steps.
            return terms.own[0] * self.own_loss(point, unit)

        def of_row(x: Array, terms: Any, arm: Array) -> Array:
            value = self.row_value(self.loss(point, x, unit), unit.y, terms)
            if self.expectation != "closed":
                return value
            theta = self.theta(self.basis.to_params @ point)
            expected = self.model.outcome.expected
            g = expected(theta, beta, x, unit.z_for_outcome, arm, **unit.keywords)
            return value + terms.masses * g

        return jax.vmap(of_row)(unit.x, terms, unit.all_arms).sum()

    def terms(self, params: dict[str, PyTree], unit: Units, grids: Grid | None) -> Terms:
        weights = unit_weights(self.model, params, unit)
        if self.expectation is None:
            return Terms(weights.inverse[None])
        own = weights.inverse * unit.in_arm
        augmenting = weights.arms - own
        if self.expectation == "closed":
            return Terms(own, None, augmenting)
        summarize = self._moments if self.expectation == "moments" else self.nodes
        points, masses = jax.vmap(functools.partial(summarize, params["outcome"], unit))(
            unit.x, unit.all_arms, grids
        )
        # The series is taken about the unit's outcome, so its constant term joins `own`.
        own = weights.arms if self.expectation == "moments" else own
        return Terms(own, points, augmenting[:, None] * masses)

    def nodes(
        self, beta: PyTree, unit: Units, x: Array, arm: Array, grid: Grid | None
    ) -> tuple[Array, Array]:
        outcome = self.model.outcome
        support = outcome._resolved_support(unit.trials is not None)
        log_p = outcome._log_density(beta, unit, x, arm)
        rule = quadrature.rule(log_p, support, grid, outcome.nodes)
        return rule.nodes, rule.probabilities

    def closed_moments(
        self, beta: PyTree, unit: Units, x: Array, arm: Array
    ) -> tuple[Array, Array | None] | None:
        """The outcome model's mean and variance, if those needed take no integral."""
        outcome = self.model.outcome
        if self.degree == 1 and (mean := outcome._closed_mean(beta, unit, x, arm)) is not None:
            return mean, None
        log_p = outcome._log_density(beta, unit, x, arm)
        if quadrature.is_normal(log_p, outcome._resolved_support(unit.trials is not None)):
            return quadrature.normal_moments(log_p, unit.y)
        return None

    def _moments(
        self, beta: PyTree, unit: Units, x: Array, arm: Array, grid: Grid | None
    ) -> tuple[Array, Array]:
        moments = self.closed_moments(beta, unit, x, arm)
        if moments is None:
            nodes, probabilities = self.nodes(beta, unit, x, arm, grid)
            mean = probabilities @ nodes
            moments = mean, probabilities @ (nodes - mean) ** 2
        mean, variance = moments
        if self.degree == 1:
            # Any point gives the same slope. The mean is inside the support, and y may not be.
            return jax.lax.stop_gradient(mean), (mean - unit.y)[None]
        return unit.y, jnp.stack([mean - unit.y, (variance + (mean - unit.y) ** 2) / 2])


def expectation_kind(model: Model, degree: float) -> tuple[str, int]:
    if model.outcome.expected is not None:
        return "closed", 0
    return ("moments", math.ceil(degree)) if 1 <= degree <= 2 else ("nodes", 0)


def _slope(function: Loss, y: Array) -> Array:
    return jax.jvp(function, (y,), (jnp.ones_like(y),))[1]
