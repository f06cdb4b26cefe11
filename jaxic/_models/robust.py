"""Divergences that bound the pull of an outlier, as wrappers of any family."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.errors import InputError, check_between
from jaxic._base.types import Function, PyTree
from jaxic._engine.fitting import maximize, params_of
from jaxic._engine.newton import is_usable
from jaxic._models import quadrature
from jaxic._models.data import Units
from jaxic._models.families import as_family
from jaxic._models.likelihood import Family, shifted
from jaxic._models.quadrature import LogDensity
from jaxic._models.support import Support

_TRIMMING_ROUNDS = 4


class Robust(Family):
    """A family whose loss is a function of its density f and of the integral of f^(1 + power)."""

    def __init__(self, family: str | Family, power: float = 0.5) -> None:
        base = as_family(family)
        if isinstance(base, Robust):
            raise InputError(f"{base.name} is robust already. Wrap the plain family.")
        # A robust estimate depends on the scale, so the scale cannot be treated as a constant.
        base = base._replace(_shared=False)
        vars(self).update(vars(base))
        self.base = base._replace(log_f=None, mean=None, start_eta=None)
        self.power = check_between("power", power, 0, math.inf)
        self.name = f"{type(self).__name__}({base.name}, power={self.power:g})"

    def _plain(self) -> Family:
        parts = ("log_f", "mean", "start_eta", "support")
        return self.base._replace(**{name: getattr(self, name) for name in parts})

    def _combine(self, log_density: Array, log_integral: Array) -> Array:
        raise NotImplementedError

    def _divergence(self, log_p: LogDensity, y: Array, support: Support, near: Array) -> Array:
        order = 1 + self.power
        if quadrature.is_normal(log_p, support):
            mean, variance = quadrature.normal_moments(log_p, near)
            log_integral = order * log_p(mean) + jnp.log(2 * jnp.pi * variance / order) / 2
        else:
            grid = quadrature.place(log_p, support, near, self.nodes)
            rule = quadrature.rule(log_p, support, grid, self.nodes)
            log_integral = jax.nn.logsumexp(
                rule.log_mass + self.power * jax.vmap(log_p)(rule.nodes)
            )
        return self._combine(log_p(y), log_integral)

    def _integral_error(self, log_p: LogDensity, support: Support, near: Array) -> Array:
        if quadrature.is_normal(log_p, support):
            return jnp.float64(0)
        grid = quadrature.place(log_p, support, near, self.nodes)
        return quadrature.error(
            log_p, support, grid, self.nodes, lambda y: jnp.exp(self.power * log_p(y))[None]
        )

    def _loss(self, y: Array, eta: Array, extra: Array, trials: Any = None) -> Array:
        support = self._resolved_support(trials is not None)
        return self._divergence(lambda v: self._log_density(v, eta, extra, trials), y, support, eta)

    def _loss_error(self, y: Array, eta: Array, extra: Array, trials: Any = None) -> Array:
        support = self._resolved_support(trials is not None)
        return self._integral_error(
            lambda v: self._log_density(v, eta, extra, trials), support, eta
        )

    def _for_outcome(self, spread_matters: bool) -> Family:
        return self._plain()._for_outcome(spread_matters=True)

    def _start(self, units: Units, x: Array, weights: Array) -> tuple[Array, Array]:
        def log_density(params: Array, row: tuple[Units, Array]) -> Array:
            unit, x = row
            eta = shifted(x @ params[: len(x)], unit.offset)
            return self._log_density(unit.y, eta, params[len(x) :], unit.trials)

        start = jnp.concatenate(self._plain()._start(units, x, weights))
        params = trimmed_start(log_density, start, (units, x), weights)
        return params[: x.shape[1]], params[x.shape[1] :]


class DensityPower(Robust):
    """The density-power loss, f^power / power - integral(f^(1 + power)) / (1 + power).

    A larger power resists outliers more, and is less efficient without them.
    """

    def _combine(self, log_density: Array, log_integral: Array) -> Array:
        power = self.power
        return jnp.exp(power * log_density) / power - jnp.exp(log_integral) / (1 + power)


class GammaDivergence(Robust):
    """The gamma loss, f^power / (power * integral(f^(1 + power))^(power / (1 + power)))."""

    def _combine(self, log_density: Array, log_integral: Array) -> Array:
        power = self.power
        return jnp.exp(power * (log_density - log_integral / (1 + power))) / power


def trimmed_start(log_density: Function, init: PyTree, units: PyTree, weights: Array) -> PyTree:
    """Maximum likelihood, refitted without the least likely units: a start that outliers miss."""
    start, unravel = ravel_pytree(init)

    def objective(params: Array, unit: PyTree) -> Array:
        return log_density(unravel(params), unit)

    def refit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        params, kept = state
        fitted = maximize(objective, params, units, kept, restart=False)
        # Trimming a discrete outcome can separate it. The previous fit then stands.
        params = jnp.where(is_usable(fitted.root), params_of(fitted), params)
        logs = jax.vmap(objective, (None, 0))(params, units)
        quartile, median = jnp.nanquantile(
            jnp.where(weights > 0, logs, jnp.nan), jnp.array([0.25, 0.5])
        )
        return params, jnp.where(logs >= jnp.minimum(quartile, median - 1.5), weights, 0.0)

    return unravel(jax.lax.fori_loop(0, _TRIMMING_ROUNDS, refit, (start, weights))[0])
