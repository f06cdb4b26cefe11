"""The blocks of the stack that no candidate changes, fitted once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.block import NuisanceBlock, fit_block, usable_status
from jaxic._engine.fitting import Solver
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.protocol import AbstractOutcome
from jaxic._models.binding import BoundModel
from jaxic._runtime.trees import first_status
from jaxic._weighting.protocol import AbstractWeighting, NuisanceFit, Params, fitted_weights


class Nuisance(NamedTuple):
    blocks: dict[str, NuisanceBlock]
    statuses: dict[str, Array]  # OK wherever the block can be used
    unnormalized: dict[str, Array]  # whether its probabilities fail to sum to one
    start: tuple[Array, Array] | None  # theta's start values and the constants, if they are known

    @property
    def params(self) -> Params:
        return {name: block.params for name, block in self.blocks.items()}

    @property
    def status(self) -> Array:
        flags = [*self.statuses.values(), *self.unnormalized.values(), jnp.int32(0)]
        worst = jnp.stack(flags).astype(jnp.int32)
        return first_status(
            *(((worst == status).any(), status) for status in _REPORTED_AS_THEY_ARE),
            (worst.any(), Status.NUISANCE_FAILED),
        )

    def joined(self, other: "Nuisance") -> "Nuisance":
        blocks, statuses = self.blocks | other.blocks, self.statuses | other.statuses
        return Nuisance(blocks, statuses, self.unnormalized | other.unnormalized, None)

    def without_rows(self) -> "Nuisance":
        blocks = {name: b._replace(influence=jnp.zeros(0)) for name, b in self.blocks.items()}
        return self._replace(blocks=blocks)

    def jacobian(self, name: str, function: Callable[[Params], Array]) -> Array:
        """Of a function of all the nuisance parameters, in the coordinates of one block."""
        return self.blocks[name].jacobian(lambda own: function(self.params | {name: own}))


_REPORTED_AS_THEY_ARE = (Status.NON_FINITE, Status.NO_OVERLAP, Status.INACCURATE_QUADRATURE)


def fit_nuisance(model: BoundModel, units: Units) -> Nuisance:
    """Fit the models of the weights and of the outcome, and find theta's start values."""
    found = fit_weights(model.weighting, model.solver, units).joined(fit_outcome(model, units))
    carried = model.weighting.carried(found.params, units)
    weights = fitted_weights(model.weighting, found.params, units, carried).inverse
    return found._replace(start=model.likelihood.start(units, weights))


def fit_weights(weighting: AbstractWeighting, solver: Solver, units: Units) -> Nuisance:
    """No likelihood enters, so several families can share the result."""
    return _of(weighting.fit(units, solver))


def fit_outcome(model: BoundModel, units: Units) -> Nuisance:
    if model.outcome is None or (start := model.outcome.start(units)) is None:
        return _of({})
    return _of({"outcome": _fit_outcome(model, model.outcome, start, units)})


def _of(fits: dict[str, NuisanceFit]) -> Nuisance:
    return Nuisance(
        {name: fit.block for name, fit in fits.items() if fit.block is not None},
        {name: fit.status for name, fit in fits.items()},
        {name: fit.unnormalized for name, fit in fits.items() if fit.unnormalized is not False},
        None,
    )


def _fit_outcome(
    model: BoundModel, outcome: AbstractOutcome, start: PyTree, units: Units
) -> NuisanceFit:
    def density(beta: PyTree, unit: Units) -> quadrature.LogDensity:
        return outcome.density_at(beta, unit, unit.own_x, unit.arm)

    def log_likelihood(beta: PyTree, unit: Units) -> Array:
        return density(beta, unit)(unit.y)

    loss, weights = model.likelihood.outcome_loss(outcome, units), units.observed_weight
    block = fit_block(
        (lambda beta, unit: loss.value(density(beta, unit), unit.y)) if loss else log_likelihood,
        loss.start(log_likelihood, start, units, weights) if loss else start,
        units,
        weights,
        model.solver,
        is_regression=outcome.is_regression,
        bases=outcome.bases(units),
    )
    status = usable_status(block, outcome.is_regression)
    if loss is None:
        return NuisanceFit(block, status)
    errors = jax.vmap(lambda unit: loss.accuracy(density(block.params, unit)).error)(units)
    inaccurate = jnp.average(errors, weights=units.weight) > quadrature.TOLERANCE
    status = first_status((inaccurate, Status.INACCURATE_QUADRATURE), (True, status))
    return NuisanceFit(block, status)
