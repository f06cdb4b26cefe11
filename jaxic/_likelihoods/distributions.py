"""The named distributions of a lifetime. Each is a cumulative hazard; the rest is derived."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxic._likelihoods.hazard import Hazard
from jaxic._likelihoods.special import polynomial, softplus
from jaxic._runtime.functions import Bound

_NODES, _MASSES = np.polynomial.legendre.leggauss(28)
_TWO_POINTS = (np.polynomial.legendre.leggauss(2)[0] + 1) / 2
_NEGLIGIBLE = 30.0  # a fall in the log-density


def _exponential(t: Array, eta: Array) -> Array:
    return jnp.exp(eta) * t


def _weibull(t: Array, eta: Array, extra: Any) -> Array:
    return jnp.exp(eta + jnp.exp(extra["log_shape"]) * jnp.log(t))


def _gompertz(t: Array, eta: Array, extra: Any) -> Array:
    slope = extra["slope"]
    is_small = jnp.abs(slope * t) < 0.1  # there the usual form loses its derivatives to rounding
    usual = (jnp.exp(slope * t) - 1) / jnp.where(is_small, 1.0, slope)
    return jnp.exp(eta) * jnp.where(is_small, t * _series(1, slope * t), usual)


def _standardised(t: Array, eta: Array, extra: Any) -> Array:
    return (jnp.log(t) - eta) * jnp.exp(-extra["log_scale"])


def _lognormal(t: Array, eta: Array, extra: Any) -> Array:
    return -log_ndtr(-_standardised(t, eta, extra))


def _loglogistic(t: Array, eta: Array, extra: Any) -> Array:
    return softplus(_standardised(t, eta, extra))


def _generalized_gamma(t: Array, eta: Array, extra: Any) -> Array:
    """Its density falls away on both sides of u = 0, so the smaller tail is integrated."""
    u = _standardised(t, eta, extra)
    side = jnp.where(u < 0, -1.0, 1.0)
    log_tail = _log_tail(side * u, side * extra["shape"]) + _log_constant(extra["shape"])
    return jnp.where(u < 0, -jnp.log1p(-jnp.exp(log_tail)), -log_tail)


def _series(skipped: int, x: Array) -> Array:
    """The series of exp(x) without its first terms, over x to the power of their number."""
    return polynomial(tuple(1 / math.factorial(skipped + k) for k in reversed(range(10))), x)


def _log_kernel(u: Array, shape: Array) -> Array:
    """Of Prentice's density of u, which is the normal's at a shape of 0."""
    x = shape * u
    is_small = jnp.abs(x) < 0.1
    usual = (jnp.exp(x) - 1 - x) / jnp.where(is_small, 1.0, x) ** 2
    return -(u**2) * jnp.where(is_small, _series(2, x), usual)


def _log_constant(shape: Array) -> Array:
    """Of that density. Near a shape of 0, Stirling's series stands in for the gamma function."""
    is_small, square = jnp.abs(shape) < 0.25, shape**2
    a = 1 / jnp.where(is_small, 1.0, square)
    series = square * (1 / 12 - square**2 * (1 / 360 - square**2 * (1 / 1260 - square**2 / 1680)))
    usual = (a - 0.5) * jnp.log(a) - a - gammaln(a)
    return jnp.where(is_small, -math.log(2 * math.pi) / 2 - series, usual)


def _log_tail(u: Array, shape: Array) -> Array:
    """The logarithm of the kernel's integral from u, which is not negative, to infinity.

    The nodes stay where they are. What a change in u takes away is a two-point rule over a width of
    zero, which has the right derivatives, so only those in the shape pass over the nodes.
    """
    fixed, fixed_shape = jax.lax.stop_gradient((u, shape))
    beyond, masses = _rule(fixed, fixed_shape)
    top = _log_kernel(fixed, fixed_shape)  # any constant would cancel, and this one cannot overflow

    def relative(distances: Array) -> Array:
        return jnp.exp(_log_kernel(fixed + distances, shape) - top)

    passed = (u - fixed) * relative((u - fixed) * _TWO_POINTS).mean()
    return top + jnp.log(jnp.sum(masses * relative(beyond)) - passed)


def _rule(u: Array, shape: Array) -> tuple[Array, Array]:
    """Distances from u and their masses, out to where the kernel has become negligible.

    With a positive shape it falls off twice over, so the nodes are laid on the gamma's own scale.
    """
    size, bend = jnp.maximum(jnp.abs(shape), 1e-6), jnp.exp(shape * u)
    slope = jnp.where(shape > 0, jnp.expm1(size * u), -jnp.expm1(-size * u)) / size
    bend, curve = jnp.minimum(bend, 1.0), jnp.where(shape > 0, 2 * size, size)
    # Over a distance y, the log-density falls by at least slope y + bend y^2 / (2 + curve y).
    a, b = slope * curve + bend, slope - _NEGLIGIBLE * curve / 2
    root = jnp.sqrt(b**2 + 2 * a * _NEGLIGIBLE)
    reach = jnp.where(b > 0, 2 * _NEGLIGIBLE / (root + b), (root - b) / a)
    y, masses = reach * ((_NODES + 1) / 2) ** 2, reach * _MASSES * (_NODES + 1) / 2
    stretch = jnp.where(shape > 0, size, 0.0) * y
    return jnp.where(shape > 0, jnp.log1p(stretch) / size, y), masses / (1 + stretch)


def _log_rate(t: Array) -> Array:
    return -jnp.log(t)


def _log_time(t: Array) -> Array:
    return jnp.log(t)


def _named(name: str, cumulative: Any, start_eta: Any, **extra: float) -> tuple[str, Hazard]:
    hazard = Hazard(Bound(cumulative), extra=extra, start_eta=Bound(start_eta), name=name)
    hazard._traits = hazard._traits._replace(integrates_itself=cumulative is _generalized_gamma)
    return name, hazard


HAZARDS = dict(
    [
        _named("exponential", _exponential, _log_rate),
        _named("weibull", _weibull, _log_rate, log_shape=0.0),
        _named("gompertz", _gompertz, _log_rate, slope=0.0),
        _named("lognormal", _lognormal, _log_time, log_scale=0.0),
        _named("loglogistic", _loglogistic, _log_time, log_scale=0.0),
        _named("generalized_gamma", _generalized_gamma, _log_time, log_scale=0.0, shape=1.0),
    ]
)
