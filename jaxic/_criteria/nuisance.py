"""The blocks of the stack that no candidate changes, fitted once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._engine.fitting import Block, fit_block
from jaxic._models import quadrature, weights
from jaxic._models.data import Units
from jaxic._models.likelihood import Family
from jaxic._models.model import Model
from jaxic._models.propensity import Propensity, balance_equations
from jaxic._models.robust import Robust, trimmed_start
from jaxic._runtime.blocks import thinned
from jaxic._runtime.trees import first_status

# At the limit of a separated fit, a vanishing probability is far below this.
VANISHING = 1e-6


class Nuisance(NamedTuple):
    blocks: dict[str, Block]
    statuses: dict[str, Array]  # OK wherever the block can be used
    unnormalized: dict[str, Array]  # whether its probabilities fail to sum to one
    start: Array | None  # a family's coefficients and extras, from the weighted data

    @property
    def params(self) -> dict[str, PyTree]:
        return {name: block.params for name, block in self.blocks.items()}

    @property
    def status(self) -> Array:
        flags = [*self.statuses.values(), *self.unnormalized.values(), jnp.int32(0)]
        worst = jnp.stack(flags).astype(jnp.int32)
        return first_status(
            *(((worst == status).any(), status) for status in _REPORTED_AS_THEY_ARE),
            (worst.any(), Status.NUISANCE_FAILED),
        )

    def without_rows(self) -> "Nuisance":
        blocks = {name: b._replace(influence=jnp.zeros(0)) for name, b in self.blocks.items()}
        return self._replace(blocks=blocks)

    def moved(self, changes: dict[str, Array]) -> dict[str, PyTree]:
        return self.params | {name: self.blocks[name].moved(u) for name, u in changes.items()}


_REPORTED_AS_THEY_ARE = (Status.NON_FINITE, Status.NO_OVERLAP, Status.INACCURATE_QUADRATURE)


def fit_nuisance(model: Model, units: Units) -> Nuisance:
    blocks: dict[str, Block] = {}
    statuses: dict[str, Array] = {}
    unnormalized: dict[str, Array] = {}
    if model.propensity is not None:
        blocks["propensity"] = _fit_propensity(model, units)
        unnormalized["propensity"] = _unnormalized(model.propensity, blocks["propensity"], units.z)
    if model.censoring is not None:
        rows = (units.censoring_z, units.observed.astype(jnp.int32), units.present)
        blocks["censoring"] = _fit_classes(model, model.censoring, rows, units.weight)
        unnormalized["censoring"] = _unnormalized(model.censoring, blocks["censoring"], rows[0])
    if model.stabilize:
        blocks["shares"] = _fit_shares(units)
    if model.outcome is not None:
        blocks["outcome"], statuses["outcome"] = _fit_outcome(model, units)
    params = {name: block.params for name, block in blocks.items()}
    statuses |= _overlap_statuses(model, units, blocks, params)

    start = None
    if isinstance(model.likelihood, Family):
        inverse = weights.all_weights(model, params, units).inverse
        start = jnp.concatenate(model.likelihood._start(units, units.own_x, inverse))
    return Nuisance(blocks, statuses, unnormalized, start)


def propensity_equations(model: Model, alpha: PyTree, unit: Units) -> Array:
    """One unit's estimating functions for alpha, flat."""
    classes, row = model.propensity, (unit.z, unit.arm)
    if classes._balances:
        e = weights.raw_propensity(model, {"propensity": alpha}, unit)
        weight = weights.treatment_weight(model, e, unit)
        return balance_equations(classes, unit.z, unit.in_arm, weight).ravel()
    function = _class_function if classes.equations else jax.grad(_class_function, 1)
    return ravel_pytree(function(classes, alpha, row))[0]


def _class_function(classes: Propensity, alpha: PyTree, row: Any) -> Array:
    """The log-likelihood of a row of (z, class), or the model's own equations if it has them."""
    z, label, *_ = row
    if classes.equations is not None:
        return classes.equations(alpha, z, label)
    log_e = classes.log_e(alpha, z)
    return jnp.sum(jnp.where(jnp.arange(len(log_e)) == label, log_e, 0.0))


def _fit_classes(model: Model, classes: Propensity, rows: Any, case_weights: Array) -> Block:
    return fit_block(
        functools.partial(_class_function, classes),
        classes.init,
        rows,
        case_weights,
        equations=classes.equations is not None,
        optimizer=model.optimizer,
        restart=not classes._is_regression,
    )


def _fit_propensity(model: Model, units: Units) -> Block:
    block = _fit_classes(model, model.propensity, (units.z, units.arm, units.present), units.weight)
    if not model.propensity._balances:
        return block
    equations = functools.partial(propensity_equations, model)
    return fit_block(
        equations, block.params, units, units.weight, equations=True, optimizer=model.optimizer
    )


def _unnormalized(classes: Propensity, block: Block, z: PyTree) -> Array:
    if classes._is_regression:
        return jnp.bool_(False)

    def at(alpha: PyTree, rows: tuple[PyTree, Array]) -> Array:
        log_e = jax.vmap(lambda row: classes.log_e(alpha, row[0]))(rows)
        return (jnp.abs(jnp.exp(log_e).sum(1) - 1) > 1e-8).any()

    # The fault may leave the fit with no finite value. A few rows at the start then name it.
    rows = (z, block.influence)
    return at(block.params, rows) | at(classes.init, thinned(rows, 8))


def _fit_shares(units: Units) -> Block:
    seen = units.in_arm if units.observed is None else units.in_arm * units.observed[:, None]
    return fit_block(
        lambda shares, row: -jnp.sum((row - shares) ** 2),
        jnp.zeros(units.n_arms),
        seen,
        units.weight,
    )


def _fit_outcome(model: Model, units: Units) -> tuple[Block, Array]:
    outcome, likelihood = model.outcome, model.likelihood

    def density(beta: PyTree, unit: Units) -> quadrature.LogDensity:
        return outcome._log_density(beta, unit, unit.own_x, unit.arm)

    def log_likelihood(beta: PyTree, unit: Units) -> Array:
        return density(beta, unit)(unit.y)

    def fit(objective: Any, start: PyTree) -> Block:
        return fit_block(
            objective,
            start,
            units,
            units.observed_weight,
            optimizer=model.optimizer,
            restart=not outcome._is_regression,
        )

    if not isinstance(likelihood, Robust):
        block = fit(log_likelihood, outcome._start(units))
        return block, _forgiven(block.status, outcome._is_regression)

    # Outliers would return through the expectation, so the outcome model takes the same divergence.
    support = outcome._resolved_support(units.trials is not None)
    near = jnp.median(quadrature.working_scale(units.y, support))
    block = fit(
        lambda beta, unit: likelihood._divergence(density(beta, unit), unit.y, support, near),
        trimmed_start(log_likelihood, outcome._start(units), units, units.observed_weight),
    )
    errors = jax.vmap(
        lambda unit: likelihood._integral_error(density(block.params, unit), support, near)
    )(units)
    inaccurate = errors.mean() > quadrature.TOLERANCE
    status = _forgiven(block.status, outcome._is_regression)
    return block, first_status((inaccurate, Status.INACCURATE_QUADRATURE), (True, status))


def _forgiven(status: Array, is_regression: bool) -> Array:
    """A separated fit has well-defined fitted values, as has a regression with repeated columns."""
    usable = (status == Status.SEPARATED) | (is_regression & (status == Status.NOT_IDENTIFIED))
    return jnp.where(usable, jnp.int32(Status.OK), status)


def _overlap_statuses(
    model: Model, units: Units, blocks: dict[str, Block], params: dict[str, PyTree]
) -> dict[str, Array]:
    e = jax.vmap(weights.raw_propensity, (None, None, 0))(model, params, units)
    tilt = jax.vmap(weights.tilt, (None, 0))(model, e)
    size = 1.0 if weights.is_overlap(model) else jnp.max(model.target)
    in_target = (tilt > 100 * VANISHING * size) & (units.weight > 0)

    def judged(name: str, chance: Array) -> Array:
        status, part = blocks[name].status, getattr(model, name)
        separated = status == Status.SEPARATED
        unreachable = (in_target & (chance < VANISHING)).any() | ~in_target.any()
        return first_status(
            (separated & unreachable, Status.NO_OVERLAP),
            # Only a likelihood is sure to approach its limit as the parameters run off.
            (separated & (part._balances or part.equations is not None), Status.SEPARATED),
            (True, _forgiven(status, part._is_regression)),
        )

    if model.propensity is None:
        unreachable = (in_target & (e.min(1) == 0)).any()
        statuses = {"propensity": first_status((unreachable, Status.NO_OVERLAP))}
    else:
        statuses = {"propensity": judged("propensity", e.min(1))}
    if model.censoring is not None:
        chance = jax.vmap(weights.chance_observed, (None, None, 0))(model, params, units)
        statuses["censoring"] = judged("censoring", chance)
    return statuses
