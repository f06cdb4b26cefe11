"""One unit's share of the objective that an estimator maximises.

The nuisance parameters enter only through `Terms`. With those in hand, the objective is a weighted
sum of the log-likelihood over a few design rows: the unit's own for IPW, and every arm's for DR.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxic._base.types import PyTree, Scalar, Vector
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._likelihoods.protocol import Loss
from jaxic._likelihoods.quadrature import Grid
from jaxic._models.binding import BoundModel
from jaxic._runtime.trees import Node
from jaxic._weighting.protocol import Weights


class Terms(NamedTuple):
    """The multipliers of one unit's design rows. Each has one entry, or one vector, a row."""

    own: Array  # of the log-likelihood at the unit's outcome
    augmenting: Any = None  # of its expectation, g
    points: Any = None  # the outcomes at which g evaluates the log-likelihood
    masses: Any = None  # of the log-likelihood there, or of its derivatives in y


@dataclass(frozen=True, eq=False)
class Objective(Node, abc.ABC):
    """How an estimator's objective is built from a model.

    Its argument is `point`, which is theta in the coordinates of `basis`. `beta` is always the
    outcome model's parameters, and `constants` are those that the likelihood holds fixed.
    """

    model: BoundModel
    basis: Basis
    constants: Array

    _traced: ClassVar[tuple[str, ...]] = ("model", "basis", "constants")

    @abc.abstractmethod
    def rows(self, unit: Units) -> Array:
        """The design rows that the unit's share reads, along the last axis but one."""

    @abc.abstractmethod
    def terms(self, weights: Weights, beta: PyTree, unit: Units, grids: Grid | None) -> Terms:
        """The multipliers of those rows."""

    @abc.abstractmethod
    def value(self, point: Vector, unit: Units, terms: Terms, beta: PyTree) -> Scalar:
        """The unit's share."""

    def loss(self, point: Vector, x: Array, unit: Units) -> Loss:
        """The log-likelihood of design row `x`, as a function of the outcome."""
        return self.model.likelihood.loss(point, self.basis, self.constants, x, unit)

    def own_loss(self, point: Vector, unit: Units) -> Scalar:
        """The log-likelihood of the unit as it was observed."""
        return self.loss(point, unit.own_x, unit)(unit.y)

    def row_value(self, loss: Loss, y: Array, terms: Terms) -> Scalar:
        """The share of one design row, whose log-likelihood is `loss`."""
        return terms.own * loss(y)

    def needs_quadrature(self, beta: PyTree, units: Units, augmented: bool) -> bool:
        """Whether a grid must be placed. `augmented` says that the objective is itself scored."""
        return False


class InverseWeighted(Objective):
    """The IPW objective: the unit's weight times its log-likelihood."""

    def rows(self, unit: Units) -> Array:
        return unit.own_x[..., None, :]

    def terms(self, weights: Weights, beta: PyTree, unit: Units, grids: Grid | None) -> Terms:
        return Terms(weights.inverse[None])

    def value(self, point: Vector, unit: Units, terms: Terms, beta: PyTree) -> Scalar:
        # The rule scores with `own_loss` too, so the two share their steps.
        return terms.own[0] * self.own_loss(point, unit)
