"""The built-in families for successes and failures."""

import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxic._base.errors import check_between, check_choice
from jaxic._base.types import Function
from jaxic._likelihoods.families import CHANCE
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.special import polynomial, softplus
from jaxic._runtime.functions import Bound


# A link gives the log-odds of a success and the log-probability of a failure.
def _logit(eta: Array) -> tuple[Array, Array]:
    return eta, -softplus(eta)


def _probit(eta: Array) -> tuple[Array, Array]:
    return log_ndtr(eta) - log_ndtr(-eta), log_ndtr(-eta)


def _cloglog(eta: Array) -> tuple[Array, Array]:
    rate = jnp.exp(eta)
    return jnp.log(-jnp.expm1(-rate)) + rate, -rate


def _log(eta: Array) -> tuple[Array, Array]:
    log_failure = jnp.log(-jnp.expm1(eta))
    return eta - log_failure, log_failure


def _identity(eta: Array) -> tuple[Array, Array]:
    return jnp.log(eta) - jnp.log1p(-eta), jnp.log1p(-eta)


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


def _safe_start(link: Function, y: Array, trials: Any = 1.0) -> Array:
    """So far from both ends that a linear fit to it is a probability in every row."""
    chance = 0.3 + 0.05 * y / trials
    return jnp.log(chance) if link is _log else chance


def _logistic_outcome(spread_matters: bool) -> Family:
    return Binomial()


class _Binary(Family):
    _traits = CHANCE

    def __init__(self, link: Function, name: str) -> None:
        mean = Bound(_success_probability, link)
        super().__init__(Bound(_binomial, link), support=(0, 1), mean=mean, name=name)


_LINKS = {
    "logit": _logit,
    "probit": _probit,
    "cloglog": _cloglog,
    "log": _log,
    "identity": _identity,
}


class Binomial(_Binary):
    """A 0/1 outcome or, if the data have trials, a count of successes.

    Parameters
    ----------
    link
        `"logit"`, `"probit"`, `"cloglog"`, `"log"` or `"identity"`. With the last two, coefficients
        are log risk ratios and risk differences. A candidate then fails if a fitted risk would
        leave the range from 0 to 1, and the outcome regressions stay logistic.
    """

    def __init__(
        self, link: Literal["logit", "probit", "cloglog", "log", "identity"] = "logit"
    ) -> None:
        check_choice("link", link, _LINKS)
        is_bounded = link in ("log", "identity")
        name = f"binomial({link})" if is_bounded else "binomial" if link == "logit" else link
        super().__init__(_LINKS[link], name)
        if is_bounded:
            self.start_eta = Bound(_safe_start, _LINKS[link])
            self._traits = CHANCE._replace(outcome_family=_logistic_outcome)


class LogitNormal(_Binary):
    """A 0/1 outcome whose log-odds are eta plus normal noise, as in the paper's study.

    Parameters
    ----------
    scale
        The standard deviation of the noise.
    """

    def __init__(self, scale: float = 1.0) -> None:
        scale = check_between("scale", scale, 0, 2.5)
        super().__init__(Bound(_logit_normal, scale), "logit_normal")
