"""The built-in families for an outcome in categories, which are coded 0, 1, 2, ..."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import check_count
from jaxic._base.types import Function
from jaxic._likelihoods.families import SHARE
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.special import softplus
from jaxic._runtime.functions import Bound


def _chosen(logs: Function, y: Array, *index: Any) -> Array:
    each = logs(*index)
    return jnp.sum(jnp.where(y == np.arange(len(each)), each, 0.0))


def _probabilities(logs: Function, *index: Any) -> Array:
    return jnp.exp(logs(*index))


class Categorical(Family):
    _traits = SHARE

    def __init__(self, logs: Function, categories: int, **options: Any) -> None:
        mean = Bound(_probabilities, logs)
        super().__init__(Bound(_chosen, logs), support=range(categories), mean=mean, **options)


def _multinomial(eta: Array) -> Array:
    return jax.nn.log_softmax(jnp.append(0.0, eta))


class Multinomial(Categorical):
    """Unordered categories. Index k is the log-odds of category k + 1 against category 0.

    Parameters
    ----------
    categories
        How many there are. The outcome holds their codes, from 0.
    """

    def __init__(self, categories: int) -> None:
        check_count("categories", categories, 2)
        super().__init__(_multinomial, categories, indices=categories - 1, name="multinomial")


def _ordinal(eta: Array, extra: Any = None) -> Array:
    cuts = jnp.zeros(1) if extra is None else jnp.append(0.0, extra["cut"])
    # The difference of two logistic functions, as a product in which nothing cancels.
    above, below = jnp.append(0.0, -softplus(cuts - eta)), jnp.append(-softplus(eta - cuts), 0.0)
    return above + below + jnp.pad(jnp.log(-jnp.expm1(cuts[:-1] - cuts[1:])), 1)


class Ordinal(Categorical):
    """Ordered categories with proportional odds: P(y > k) = expit(eta - c_k).

    The threshold c_0 is zero, since eta has the intercept. The others are the extra parameters
    `cut`.

    Parameters
    ----------
    categories
        How many there are. The outcome holds their codes, from 0.
    """

    def __init__(self, categories: int) -> None:
        check_count("categories", categories, 2)
        extra = {"cut": np.arange(1.0, categories - 1)} if categories > 2 else None
        super().__init__(_ordinal, categories, extra=extra, name="ordinal")
