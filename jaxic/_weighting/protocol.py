"""What the criteria ask of a way to weight."""

import abc
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.block import NuisanceBlock
from jaxic._engine.fitting import Solver
from jaxic._runtime.trees import Node

Params: TypeAlias = dict[str, PyTree]  # by the name of their block


class Weights(NamedTuple):
    """Each includes the sampling weight."""

    inverse: Array  # w: carries the unit's own arm to the target population
    observed: Array  # the weight of the observed-data risk
    member: Array  # how much the unit itself counts in the target population
    arms: Array  # (H,): what `inverse` has for its expectation in each arm


class NuisanceFit(NamedTuple):
    block: NuisanceBlock | None  # None if nothing was estimated
    status: Array  # OK wherever it can be used
    unnormalized: Any = False  # whether its probabilities fail to sum to one


class Report(NamedTuple):
    """For each row, what diagnostics show."""

    tilt: Any  # the density of the target population there, relative to the sample's
    truncated: Any
    propensity: Any = None  # (N, H), as used
    untruncated: Any = None  # the weight so far, on rows without an outcome too
    chances: Any = None  # (N, H): in a history, each arm's given the confounders


class AbstractWeighting(Node, abc.ABC):
    """A way to weight, with its functions traced."""

    # The blocks whose parameters shape the target population itself.
    population_blocks: tuple[str, ...] = ()
    needs_an_outcome_model = True  # to serve a doubly robust criterion

    @abc.abstractmethod
    def refusal(self, method: Method, units: Units) -> str | None:
        """Why it cannot serve this criterion on these data, if it cannot."""

    def bound(self, units: Units) -> tuple[Self, Units]:
        """Its per-row arrays moved into the checked data, where they are padded and sliced."""
        return self, units

    @abc.abstractmethod
    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        """Its blocks of the stack, with a verdict on each. Overlap is judged here."""

    @abc.abstractmethod
    def titles(self) -> dict[str, str]:
        """How messages name each of its fits that can fail."""

    def carried(self, params: Params, units: Units) -> PyTree:
        """For each row, whatever its weight needs from other rows, at the fitted parameters."""
        return None

    @abc.abstractmethod
    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        """One row's. They need be right only to first order in `params - fitted`."""

    @abc.abstractmethod
    def report(self, params: Params, units: Units) -> Report: ...

    @abc.abstractmethod
    def width(self, units: Units) -> int | None:
        """The columns of its widest model, or None if a user's function sees them."""

    @abc.abstractmethod
    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        """With every model's columns filled out with zeros."""

    def in_target(self, params: Params, units: Units) -> Array:
        """Whether each row's confounders occur in the target population."""
        return units.weight > 0

    def is_member(self, units: Units) -> Any:
        """Whether each row itself belongs to the target population, before anything is fitted."""
        return units.weight > 0

    def arm_chances(self, params: Params, unit: Units) -> Array:
        """How likely each arm was, before any truncation. Only doubly robust criteria ask."""
        raise NotImplementedError

    def influence_from_arm(self, blocks: dict[str, NuisanceBlock], unit: Units) -> dict[str, Array]:
        """A unit's influence on the blocks that model its arm, had it been in `unit.arm`."""
        return {}


def fitted_weights(
    weighting: AbstractWeighting, params: Params, units: Units, carried: PyTree
) -> Weights:
    return jax.vmap(weighting.weights, (None, None, 0, 0))(params, params, units, carried)


def params_of(fits: dict[str, NuisanceFit]) -> Params:
    return {name: fit.block.params for name, fit in fits.items() if fit.block is not None}


class Layer(AbstractWeighting):
    """A further factor on another weighting, to which it leaves all else."""

    _traced: ClassVar[tuple[str, ...]] = ("inner",)

    def __init__(self, inner: AbstractWeighting) -> None:
        self.inner, self.population_blocks = inner, inner.population_blocks

    def refusal(self, method: Method, units: Units) -> str | None:
        return self.inner.refusal(method, units)

    def bound(self, units: Units) -> tuple[Self, Units]:
        inner, units = self.inner.bound(units)
        return self._replace(inner=inner), units

    def titles(self) -> dict[str, str]:
        return self.inner.titles()

    def carried(self, params: Params, units: Units) -> PyTree:
        return self.inner.carried(params, units)

    def report(self, params: Params, units: Units) -> Report:
        return self.inner.report(params, units)

    def width(self, units: Units) -> int | None:
        return self.inner.width(units)

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        inner, units = self.inner.widened(units, width)
        return self._replace(inner=inner), units

    def in_target(self, params: Params, units: Units) -> Array:
        return self.inner.in_target(params, units)

    def is_member(self, units: Units) -> Any:
        return self.inner.is_member(units)

    def arm_chances(self, params: Params, unit: Units) -> Array:
        return self.inner.arm_chances(params, unit)

    def influence_from_arm(self, blocks: dict[str, NuisanceBlock], unit: Units) -> dict[str, Array]:
        return self.inner.influence_from_arm(blocks, unit)
