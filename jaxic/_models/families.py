"""The built-in families. Each is a log-density; everything else is derived."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxic._base.errors import InputError, check_between, check_choice
from jaxic._base.types import Function
from jaxic._models.likelihood import Family
from jaxic._models.special import polynomial, softplus
from jaxic._models.support import BINARY
from jaxic._runtime.functions import Bound

Estimated = float | Literal["estimate"]


def _identity(value: Array, *_: Any) -> Array:
    return value


def _log_count(y: Array) -> Array:
    return jnp.log(y + 0.5)


def _with_estimated(log_f: Function, name: str, y: Array, eta: Array, extra: Any) -> Array:
    return log_f(extra[name], y, eta)


class _Dispersed(Family):
    """A family with one positive parameter, which is fixed or estimated on the log scale."""

    def __init__(self, log_f: Function, parameter: str, value: Any, **options: Any) -> None:
        if isinstance(value, str):
            check_choice(parameter, value, ["estimate"])
            name = f"log_{parameter}"
            super().__init__(Bound(_with_estimated, log_f, name), extra={name: 0.0}, **options)
        else:
            fixed = math.log(check_between(parameter, value, 0, math.inf))
            super().__init__(Bound(log_f, fixed), **options)


class _LocationScale(_Dispersed):
    def __init__(self, log_f: Function, scale: Any, name: str) -> None:
        super().__init__(
            log_f,
            "scale",
            scale,
            support="real",
            mean=Bound(_identity),
            start_eta=Bound(_identity),
            name=name,
        )

    def _start_extra(self, residuals: Array, weights: Array) -> Array:
        log_scale = jnp.log(weights @ residuals**2 / weights.sum()) / 2
        return jnp.full(len(self._extra_init), log_scale)


def _gaussian(log_scale: Any, y: Array, eta: Array) -> Array:
    return -(((y - eta) * jnp.exp(-log_scale)) ** 2) / 2 - log_scale - math.log(2 * math.pi) / 2


class Gaussian(_LocationScale):
    """A normal outcome with mean eta.

    By default every candidate shares one scale, from the weighted fit of the largest candidate.
    A number fixes the scale, and `"estimate"` makes `log_scale` a parameter of each candidate.
    """

    def __init__(self, scale: Estimated | None = None) -> None:
        super().__init__(_gaussian, "estimate" if scale is None else scale, "gaussian")
        self._shared = scale is None
        if not self._extra_init:
            self.start_eta = None  # one Newton step solves it from anywhere

    def _for_outcome(self, spread_matters: bool) -> Family:
        return Gaussian("estimate" if spread_matters else 1.0)


def _student_t(df: float, log_scale: Any, y: Array, eta: Array) -> Array:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    squared = ((y - eta) * jnp.exp(-log_scale)) ** 2
    return constant - log_scale - (df + 1) / 2 * jnp.log1p(squared / df)


class StudentT(_LocationScale):
    """A Student t outcome centred on eta, with fixed degrees of freedom."""

    def __init__(self, df: float = 4.0, scale: Estimated = "estimate") -> None:
        df = check_between("df", df, 0, math.inf)
        super().__init__(Bound(_student_t, df), scale, f"student_t({df:g})")


def _gamma(log_shape: Any, y: Array, eta: Array) -> Array:
    shape = jnp.exp(log_shape)
    return shape * (log_shape - eta - y * jnp.exp(-eta)) + (shape - 1) * jnp.log(y) - gammaln(shape)


class Gamma(_Dispersed):
    """A positive outcome with mean exp(eta) and variance mean^2 / shape."""

    def __init__(self, shape: Estimated = "estimate") -> None:
        super().__init__(
            _gamma, "shape", shape, support="positive", start_eta=Bound(_log), name="gamma"
        )


def _log(y: Array) -> Array:
    return jnp.log(y)


def _negative_binomial(log_size: Any, y: Array, eta: Array) -> Array:
    size = jnp.exp(log_size)
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + y * (eta - log_size) - (y + size) * softplus(eta - log_size)


class NegativeBinomial(_Dispersed):
    """A count with mean exp(eta) and variance mean + mean^2 / size."""

    def __init__(self, size: Estimated = "estimate") -> None:
        super().__init__(
            _negative_binomial,
            "size",
            size,
            support="count",
            start_eta=Bound(_log_count),
            name="negative_binomial",
        )


def _poisson(y: Array, eta: Array) -> Array:
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


class Poisson(Family):
    """A count with mean exp(eta). For a rate, give the log of the exposure as the offset."""

    def __init__(self) -> None:
        super().__init__(
            Bound(_poisson), support="count", start_eta=Bound(_log_count), name="poisson"
        )


# A link gives the log-odds of a success and the log-probability of a failure.
def _logit(eta: Array) -> tuple[Array, Array]:
    return eta, -softplus(eta)


def _probit(eta: Array) -> tuple[Array, Array]:
    return log_ndtr(eta) - log_ndtr(-eta), log_ndtr(-eta)


def _cloglog(eta: Array) -> tuple[Array, Array]:
    rate = jnp.exp(eta)
    return jnp.log(-jnp.expm1(-rate)) + rate, -rate


@functools.cache
def _normal_mixture(scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite's E 1 / (a + exp(scale N(0, 1))), as a ratio of polynomials in a.

    Their coefficients are positive, so nothing cancels, and they need no array axis for the nodes.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(math.ceil(16 * max(1.0, scale**2)))
    poles, weights = -np.exp(scale * nodes[abs(nodes) < 9]), weights[abs(nodes) < 9]
    others = np.array([np.poly(np.delete(poles, k)) for k in range(len(poles))])
    return weights @ others / weights.sum(), np.poly(poles)


def _logit_normal(scale: float, eta: Array) -> tuple[Array, Array]:
    # Work with the rarer outcome, whose probability never rounds to one.
    negative = eta < 0
    low = jnp.where(negative, eta, -eta)
    odds = jnp.exp(low)
    above, below = (polynomial(tuple(terms.tolist()), odds) for terms in _normal_mixture(scale))
    ratio = above / below
    rare, common = low + jnp.log(ratio), jnp.log1p(-odds * ratio)
    return jnp.where(negative, rare - common, common - rare), jnp.where(negative, common, rare)


def _binomial(link: Function, y: Array, eta: Array, trials: Any = None) -> Array:
    log_odds, log_failure = link(eta)
    if trials is None:
        return y * log_odds + log_failure
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return y * log_odds + trials * log_failure + ways


def _success_probability(link: Function, eta: Array) -> Array:
    return jax.nn.sigmoid(link(eta)[0])


class _Binary(Family):
    def __init__(self, link: Function, name: str) -> None:
        mean = Bound(_success_probability, link)
        super().__init__(Bound(_binomial, link), support=BINARY, mean=mean, name=name)


class Binomial(_Binary):
    """A 0/1 outcome or, if the data have trials, a count of successes."""

    def __init__(self, link: Literal["logit", "probit", "cloglog"] = "logit") -> None:
        links = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}
        check_choice("link", link, links)
        super().__init__(links[link], "binomial" if link == "logit" else link)


class LogitNormal(_Binary):
    """A 0/1 outcome with probability E expit(eta + scale * N(0, 1)), as in the paper's study."""

    def __init__(self, scale: float = 1.0) -> None:
        scale = check_between("scale", scale, 0, 2.5)
        super().__init__(Bound(_logit_normal, scale), "logit_normal")


_BY_NAME: dict[str, Callable[[], Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "probit": lambda: Binomial("probit"),
    "cloglog": lambda: Binomial("cloglog"),
    "logit_normal": LogitNormal,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
    "student_t": StudentT,
}


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise InputError(
            f"family must be a name or a Family such as jaxic.Gaussian(), not {family!r}."
        )
    check_choice("family", family, _BY_NAME)
    return _BY_NAME[family]()
