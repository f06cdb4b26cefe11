"""What the criteria ask of the model being selected, and of an outcome model."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._engine.structure import degree
from jaxic._likelihoods.quadrature import Accuracy, LogDensity, SharedNodes
from jaxic._likelihoods.support import Finite, Support
from jaxic._runtime.trees import Node, by_shapes

Loss: TypeAlias = Callable[[Array], Array]  # what is maximised, as a function of the outcome
SCALAR = jax.ShapeDtypeStruct((), np.float64)


class Degrees(NamedTuple):
    """Of one unit's loss, as polynomials. Infinity where that is not proved."""

    in_theta: float
    in_y: float
    of_score_in_y: float


class AbstractLikelihood(Node, abc.ABC):
    """A likelihood with its functions traced. theta is flat, and `point` is theta in a basis."""

    # Whether it may be handed a design with further columns of zeros.
    ignores_zero_columns = False
    # Why the loss is not on the scale of a log-likelihood, if it is not.
    not_a_log_likelihood: str | None = None
    # Whether it is known to have no kink, which spares the check.
    is_smooth = False
    nodes = 0

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """How messages name its function."""

    @abc.abstractmethod
    def n_masked(self, units: Units) -> int:
        """The length of a mask as users give it."""

    @property
    def mask_template(self) -> PyTree:
        """A pytree that a mask may be shaped like, instead of being flat."""
        return None

    def over_theta(self, masks: Any) -> Any:
        """Masks of that length, extended to all of theta."""
        return masks

    def as_given(self, theta: Array) -> PyTree:
        """theta in the form that the user's functions take."""
        return theta

    def check(self, units: Units) -> Units:
        """Raise on an outcome that it cannot have produced."""
        return units

    @abc.abstractmethod
    def start(self, units: Units, weights: Array) -> tuple[Array, Array]:
        """theta's start values, and the parameters that are then held fixed."""

    def estimable(self, constants: Any, size: int) -> Any:
        """Which of theta's `size` entries these data can free."""
        return np.ones(size, bool)

    def reported(self, theta: Array, constants: Array) -> Array:
        """theta, with the value that it has wherever it is not `estimable`."""
        return theta

    def basis(self, x: Array, weights: Array, units: Units) -> Basis | None:
        """Well-conditioned coordinates for theta, if the design rows alone give them."""
        return None

    @abc.abstractmethod
    def loss(self, point: Array, basis: Basis, constants: Array, x: Array, unit: Units) -> Loss:
        """Of the design row `x`."""

    def loss_accuracy(
        self, point: Array, basis: Basis, constants: Array, x: Array, unit: Units
    ) -> Accuracy | None:
        """Of any integral inside that loss."""
        return None

    def outcome_loss(self, outcome: "AbstractOutcome", units: Units) -> "OutcomeLoss | None":
        """What an outcome model must maximise in place of its likelihood."""
        return None

    def with_nodes(self, nodes: int) -> "AbstractLikelihood":
        return self

    @abc.abstractmethod
    def typical(self, unit: Units) -> tuple[Array, Array]:
        """Any theta and constants of the right shapes."""

    def degrees(self, unit: Units) -> Degrees:
        return _degrees(self, unit)


class OutcomeLoss(NamedTuple):
    value: Callable[[LogDensity, Array], Array]  # of a density and an outcome
    accuracy: Callable[[LogDensity], Accuracy]
    start: Function  # of the log-likelihood, start values, units and weights


@by_shapes
def _degrees(likelihood: AbstractLikelihood, unit: Units) -> Degrees:
    theta, constants = jax.eval_shape(type(likelihood).typical, likelihood, unit)

    def loss(
        theta: Array, y: Array, likelihood: AbstractLikelihood, unit: Units, constants: Array
    ) -> Array:
        identity = jnp.eye(len(theta))
        return likelihood.loss(theta, Basis(identity, identity), constants, unit.x[0], unit)(y)

    def in_y(function: Function) -> float:
        if unit.y.shape:
            return np.inf
        others = (likelihood, unit, constants)
        return degree(lambda y, theta, *rest: function(theta, y, *rest), SCALAR, theta, *others)

    in_theta = degree(loss, theta, unit.y, likelihood, unit, constants)
    return Degrees(in_theta, in_y(loss), in_y(jax.grad(loss)))


class AbstractOutcome(Node, abc.ABC):
    """A model of the outcome in each arm given the confounders, with its functions traced.

    Its parameters, beta, reach a unit's outcome in an arm only through their `links`.
    """

    # A regression's fitted values survive repeated columns, columns of zeros and separation.
    is_regression = False
    # Whether it may be handed a design with further columns of zeros.
    ignores_zero_columns = False
    is_smooth = False
    is_known = False  # whether it has nothing to fit
    # False if it has `exact_nodes`, whose masses are not its density there.
    has_masses_of_its_density = True
    # The expected loss in closed form, of (theta, beta, x, z, arm), if the user gave it.
    expected: Function | None = None
    nodes = 0

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """How messages name it."""

    @abc.abstractmethod
    def start(self, units: Units) -> PyTree:
        """Start values of beta, or None if there is nothing to fit."""

    def bases(self, units: Units) -> Basis | None:
        """Well-conditioned coordinates for each arm, if each has a part of beta to itself."""
        return None

    @abc.abstractmethod
    def links(self, beta: PyTree, unit: Units, arm: Array) -> PyTree: ...

    @abc.abstractmethod
    def log_density(self, links: PyTree, unit: Units, x: Array, arm: Array) -> LogDensity | None:
        """None if only the mean is modelled."""

    def density_at(self, beta: PyTree, unit: Units, x: Array, arm: Array) -> LogDensity:
        """`log_density` from beta itself, for a model that has a density."""
        log_p = self.log_density(self.links(beta, unit, arm), unit, x, arm)
        assert log_p is not None
        return log_p

    @abc.abstractmethod
    def support_for(self, unit: Units) -> Support: ...

    def mean(self, links: PyTree, unit: Units) -> Array | None:
        """The conditional mean, where it needs no integral."""
        return None

    def exact_nodes(self, links: PyTree, unit: Units) -> tuple[Array, Array] | None:
        """Outcomes and masses that give the expected loss with no quadrature, if there are any."""
        return None

    def n_nodes(self, unit: Units) -> int:
        support = self.support_for(unit)
        return len(support.values) if isinstance(support, Finite) else self.nodes

    def shared_nodes(self) -> SharedNodes | None:
        return None

    def with_nodes(self, nodes: int) -> "AbstractOutcome":
        return self._replace(nodes=nodes)

    def refusal(self, method: Method, likelihood: AbstractLikelihood, unit: Units) -> str | None:
        """Why it cannot serve this criterion, if it cannot."""
        return None

    def bound(self, units: Units) -> tuple["AbstractOutcome", Units]:
        """Its per-row arrays moved into the data, and the data checked against it."""
        return self, units
