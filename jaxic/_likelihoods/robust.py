"""Divergences that bound the pull of an outlier, as wrappers of any family."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.errors import InputError, check_between
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units
from jaxic._engine.fitting import Solver, maximize, params_of
from jaxic._engine.linalg import Basis
from jaxic._engine.newton import is_usable
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.index_model import IndexModel, shifted
from jaxic._likelihoods.names import as_family, is_a_lifetime
from jaxic._likelihoods.protocol import AbstractOutcome, Degrees, Loss, OutcomeLoss
from jaxic._likelihoods.quadrature import Accuracy, LogDensity
from jaxic._likelihoods.support import Support

_TRIMMING_ROUNDS = 4


class Robust(Family):
    """A family whose loss is a function of its density f and of the integral of f^(1 + power)."""

    def __init__(self, family: str | Family, power: float, combine: Function) -> None:
        if is_a_lifetime(family):
            raise InputError("A distribution of a lifetime has no robust loss here. Use it plain.")
        base = as_family(family)
        if isinstance(base, Robust):
            raise InputError(f"{base.name} is robust already. Wrap the plain family.")
        vars(self).update(vars(base))
        self.base, self._combine = base, combine
        self.power = check_between("power", power, 0, math.inf)
        self.name = f"{type(self).__name__}({base.name}, power={self.power:g})"

    def _bound_to(self, unit: Units) -> IndexModel:
        base = self.base._bound_to(unit)
        if not base.traits.is_density:
            raise InputError(f"A robust loss needs a density, which {self.base.name} lacks.")
        return RobustModel(base, self.power, self._combine)


def _density_power(power: float, log_density: Array, log_integral: Array) -> Array:
    return jnp.exp(power * log_density) / power - jnp.exp(log_integral) / (1 + power)


class DensityPower(Robust):
    """A loss that resists outliers, from the density-power divergence.

    For a density f it is f^power / power - integral(f^(1 + power)) / (1 + power).

    Parameters
    ----------
    family
        The family to make robust, or its name.
    power
        A larger one resists outliers more, and is less efficient without them.
    """

    def __init__(self, family: str | Family, power: float = 0.5) -> None:
        super().__init__(family, power, _density_power)


def _gamma_divergence(power: float, log_density: Array, log_integral: Array) -> Array:
    return jnp.exp(power * (log_density - log_integral / (1 + power))) / power


class GammaDivergence(Robust):
    """A loss that resists outliers, from the gamma divergence.

    For a density f it is f^power / (power * integral(f^(1 + power))^(power / (1 + power))).

    Parameters
    ----------
    family
        The family to make robust, or its name.
    power
        A larger one resists outliers more, and is less efficient without them.
    """

    def __init__(self, family: str | Family, power: float = 0.5) -> None:
        super().__init__(family, power, _gamma_divergence)


class RobustModel(IndexModel):
    not_a_log_likelihood = "a robust loss"

    def __init__(self, base: IndexModel, power: float, combine: Function) -> None:
        vars(self).update(vars(base))
        # A robust estimate depends on the scale, so the scale cannot be treated as a constant.
        self.traits = base.traits._replace(shares_extra=False)
        self.power, self.combine = power, combine

    @property
    def plain(self) -> IndexModel:
        functions = (self.log_f, self.mean_function, self.start_eta)
        settings = (self.indices, self.extra, self.support, self.nodes)
        return IndexModel(functions, *settings, self.built_in_name or "", self.traits)

    def degrees(self, unit: Units) -> Degrees:
        return Degrees(np.inf, np.inf, np.inf)

    def with_nodes(self, nodes: int) -> IndexModel:
        return self._replace(nodes=nodes)

    def index_loss(self, eta: Array, extra: Array, constants: Array, unit: Units) -> Loss:
        log_p = super().index_loss(eta, extra, constants, unit)
        near = jnp.ravel(shifted(eta, unit.offset))[0]
        return functools.partial(self._divergence, self.support_for(unit.trials), near, log_p)

    def loss_accuracy(
        self, point: Array, basis: Basis, constants: Array, x: Array, unit: Units
    ) -> Accuracy:
        eta, extra = self.indices_at(point, basis, x, unit)
        log_p = super().index_loss(eta, extra, constants, unit)
        near = jnp.ravel(shifted(eta, unit.offset))[0]
        return self._accuracy(self.support_for(unit.trials), near, log_p)

    def outcome_loss(self, outcome: AbstractOutcome, units: Units) -> OutcomeLoss:
        """Outliers would return through the expectation, so that model takes the same loss."""
        support = outcome.support_for(units)
        near = jnp.median(quadrature.working_scale(units.y, support))
        value = functools.partial(self._divergence, support, near)
        accuracy = functools.partial(self._accuracy, support, near)
        return OutcomeLoss(value, accuracy, _trimmed_start)

    def start_on(self, units: Units, x: Array, weights: Array) -> Array:
        def log_density(params: Array, row: tuple[Units, Array]) -> Array:
            (unit, x), (coefficients, extra) = row, self.split(params)
            eta = shifted(coefficients @ x, unit.offset)
            return self.log_density(unit.y, eta, extra, unit.trials)

        start = super().start_on(units, x, weights)
        return _trimmed_start(log_density, start, (units, x), weights)

    def _divergence(self, support: Support, near: Array, log_p: LogDensity, y: Array) -> Array:
        order = 1 + self.power
        if quadrature.is_normal(log_p, support):
            mean, variance = quadrature.normal_moments(log_p, near)
            log_integral = order * log_p(mean) + jnp.log(2 * jnp.pi * variance / order) / 2
        else:
            grid = quadrature.place(log_p, support, near, self.nodes)
            rule = quadrature.rule(log_p, support, grid, self.nodes)
            powered = rule.log_mass + self.power * jax.vmap(log_p)(rule.nodes)
            log_integral = jax.nn.logsumexp(powered)
        return self.combine(self.power, log_p(y), log_integral)

    def _accuracy(self, support: Support, near: Array, log_p: LogDensity) -> Accuracy:
        if quadrature.is_normal(log_p, support):
            return Accuracy(jnp.float64(0), jnp.float64(0))
        grid = quadrature.place(log_p, support, near, self.nodes)
        return quadrature.accuracy(
            log_p, support, grid, self.nodes, lambda y: jnp.exp(self.power * log_p(y))[None]
        )


def _trimmed_start(log_density: Function, init: PyTree, units: PyTree, weights: Array) -> PyTree:
    """Maximum likelihood, refitted without the least likely units: a start that outliers miss."""
    start, unravel = ravel_pytree(init)

    def objective(params: Array, unit: PyTree) -> Array:
        return log_density(unravel(params), unit)

    def refit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        params, kept = state
        fitted = maximize(objective, params, units, kept, Solver(), restart=False)
        # Trimming a discrete outcome can separate it. The previous fit then stands.
        params = jnp.where(is_usable(fitted.root), params_of(fitted), params)
        logs = jax.vmap(objective, (None, 0))(params, units)
        quartile, median = jnp.nanquantile(
            jnp.where(weights > 0, logs, jnp.nan), jnp.array([0.25, 0.5])
        )
        return params, jnp.where(logs >= jnp.minimum(quartile, median - 1.5), weights, 0.0)

    params = jax.lax.fori_loop(0, _TRIMMING_ROUNDS, refit, (start, weights))[0]
    return unravel(jax.lax.stop_gradient(params))
