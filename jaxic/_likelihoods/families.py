"""The built-in families for amounts and counts. Each is a log-density; the rest is derived."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from jaxic._base.errors import check_between, check_choice
from jaxic._base.types import Function
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.index_model import Traits
from jaxic._likelihoods.special import softplus
from jaxic._likelihoods.support import UNIT, Interval
from jaxic._runtime.functions import Bound

Estimated = float | Literal["estimate"]
_POSITIVE_MEAN = Traits(is_smooth=True, has_linear_score=True, mean_range=(0.0, math.inf))
SHARE = Traits(is_smooth=True, mean_range=(0.0, 1.0))
CHANCE = SHARE._replace(has_linear_score=True)


def _identity(value: Array, *_: Any) -> Array:
    return value


def _log(shift: float, y: Array) -> Array:
    return jnp.log(y + shift)


def _expit(eta: Array, *_: Any) -> Array:
    return jax.nn.sigmoid(eta)


def _with_estimated(log_f: Function, name: str, y: Array, eta: Array, extra: Any) -> Array:
    return log_f(extra[name], y, eta)


class _Dispersed(Family):
    """A family with one positive parameter, which is fixed or estimated on the log scale."""

    _traits = _POSITIVE_MEAN

    def __init__(self, log_f: Function, parameter: str, value: Any, **options: Any) -> None:
        if isinstance(value, str):
            check_choice(parameter, value, ["estimate"])
            name = f"log_{parameter}"
            super().__init__(Bound(_with_estimated, log_f, name), extra={name: 0.0}, **options)
        else:
            fixed = math.log(check_between(parameter, value, 0, math.inf))
            super().__init__(Bound(log_f, fixed), **options)


class _LocationScale(_Dispersed):
    _traits = Traits(is_smooth=True, extra_is_log_scale=True)

    def __init__(self, log_f: Function, scale: Any, name: str) -> None:
        same = Bound(_identity)
        super().__init__(
            log_f, "scale", scale, support="real", mean=same, start_eta=same, name=name
        )


def _gaussian(log_scale: Array | float, y: Array, eta: Array) -> Array:
    return -(((y - eta) * jnp.exp(-log_scale)) ** 2) / 2 - log_scale - math.log(2 * math.pi) / 2


def _gaussian_outcome(spread_matters: bool) -> Family:
    return Gaussian("estimate" if spread_matters else 1.0)


class Gaussian(_LocationScale):
    """A normal outcome with mean eta.

    Parameters
    ----------
    scale
        The standard deviation. By default all candidates share one, from the weighted fit of the
        largest. A number fixes it, and `"estimate"` makes its logarithm a parameter of each
        candidate.
    """

    def __init__(self, scale: Estimated | None = None) -> None:
        super().__init__(_gaussian, "estimate" if scale is None else scale, "gaussian")
        self._traits = self._traits._replace(
            has_linear_score=True, shares_extra=scale is None, outcome_family=_gaussian_outcome
        )
        if not self._extra.init:
            self.start_eta = None  # one Newton step solves it from anywhere


def _student_t(df: float, log_scale: Array | float, y: Array, eta: Array) -> Array:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    squared = ((y - eta) * jnp.exp(-log_scale)) ** 2
    return constant - log_scale - (df + 1) / 2 * jnp.log1p(squared / df)


class StudentT(_LocationScale):
    """A Student t outcome that is centred on eta.

    Parameters
    ----------
    df
        The degrees of freedom, which are fixed.
    scale
        The spread. A number fixes it, and `"estimate"` makes its logarithm a parameter of each
        candidate.
    """

    def __init__(self, df: float = 4.0, scale: Estimated = "estimate") -> None:
        df = check_between("df", df, 0, math.inf)
        super().__init__(Bound(_student_t, df), scale, f"student_t({df:g})")


def _gamma(log_shape: Array | float, y: Array, eta: Array) -> Array:
    shape = jnp.exp(log_shape)
    return shape * (log_shape - eta - y * jnp.exp(-eta)) + (shape - 1) * jnp.log(y) - gammaln(shape)


class Gamma(_Dispersed):
    """A positive outcome with mean exp(eta).

    Parameters
    ----------
    shape
        The variance is the squared mean over this. A number fixes it, and `"estimate"` makes its
        logarithm a parameter of each candidate.
    """

    def __init__(self, shape: Estimated = "estimate") -> None:
        start = Bound(_log, 0.0)
        super().__init__(_gamma, "shape", shape, support="positive", start_eta=start, name="gamma")


def _beta(log_precision: Array | float, y: Array, eta: Array) -> Array:
    precision = jnp.exp(log_precision)
    a, b = precision * jax.nn.sigmoid(eta), precision * jax.nn.sigmoid(-eta)
    constant = gammaln(precision) - gammaln(a) - gammaln(b)
    return constant + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)


def _beta_nodes(fixed: float | None, eta: Array, extra: Array) -> tuple[Array, Array]:
    """The log-density is linear in log(y) and log(1 - y), so masses need only match their means.

    Quadrature cannot serve a U-shaped density: much of its mass lies where y rounds to 1.
    """
    precision = jnp.exp(extra[0]) if fixed is None else fixed
    means = digamma(precision * jax.nn.sigmoid(jnp.stack([eta, -eta]))) - digamma(precision)
    nodes = np.array([0.1, 0.5, 0.9])
    to_masses = np.linalg.inv([np.log(nodes), np.log1p(-nodes), np.ones(3)])
    return jnp.asarray(nodes), jnp.dot(to_masses, jnp.append(means, 1.0))


class Beta(_Dispersed):
    """A share strictly between 0 and 1, with mean expit(eta).

    Parameters
    ----------
    precision
        The variance is mean (1 - mean) / (1 + precision). A number fixes it, and `"estimate"` makes
        its logarithm a parameter of each candidate.
    """

    def __init__(self, precision: Estimated = "estimate") -> None:
        super().__init__(
            _beta, "precision", precision, support=UNIT, mean=Bound(_expit), name="beta"
        )
        fixed = None if isinstance(precision, str) else float(precision)
        self._traits = SHARE._replace(exact_nodes=Bound(_beta_nodes, fixed))


def _negative_binomial(log_size: Array | float, y: Array, eta: Array) -> Array:
    size = jnp.exp(log_size)
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + y * (eta - log_size) - (y + size) * softplus(eta - log_size)


class NegativeBinomial(_Dispersed):
    """A count with mean exp(eta), which varies more than a Poisson count.

    Parameters
    ----------
    size
        The variance is mean + mean^2 / size. A number fixes it, and `"estimate"` makes its
        logarithm a parameter of each candidate.
    """

    def __init__(self, size: Estimated = "estimate") -> None:
        options = {"support": "count", "start_eta": Bound(_log, 0.5), "name": "negative_binomial"}
        super().__init__(_negative_binomial, "size", size, **options)


def _quasi_poisson(y: Array, eta: Array) -> Array:
    return y * eta - jnp.exp(eta)


def _poisson(y: Array, eta: Array) -> Array:
    return _quasi_poisson(y, eta) - gammaln(y + 1)


class Poisson(Family):
    """A count with mean exp(eta). For a rate, give the log of the exposure as the offset."""

    _traits = _POSITIVE_MEAN

    def __init__(self) -> None:
        start = Bound(_log, 0.5)
        super().__init__(Bound(_poisson), support="count", start_eta=start, name="poisson")


class QuasiPoisson(Family):
    """Any amount of zero or more, such as a cost, with mean exp(eta). Only the mean is modelled."""

    _traits = _POSITIVE_MEAN._replace(is_density=False)

    def __init__(self) -> None:
        super().__init__(
            Bound(_quasi_poisson),
            support=Interval(0, math.inf),
            start_eta=Bound(_log, 0.5),
            name="quasi_poisson",
        )


def _quasi_binomial(y: Array, eta: Array) -> Array:
    return y * eta - softplus(eta)


class QuasiBinomial(Family):
    """A share from 0 to 1, ends included, with mean expit(eta). Only the mean is modelled."""

    _traits = CHANCE._replace(is_density=False)

    def __init__(self) -> None:
        super().__init__(
            Bound(_quasi_binomial),
            support=Interval(0, 1),
            mean=Bound(_expit),
            name="quasi_binomial",
        )
