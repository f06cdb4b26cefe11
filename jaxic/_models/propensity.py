"""Models of the treatment: a user's, a known one, and the built-in ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxic._base.errors import InputError
from jaxic._base.types import Function, PyTree
from jaxic._models.special import softplus
from jaxic._runtime.functions import Bound, checked_function
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import Node


class Propensity(Node):
    """`log_e(alpha, z)`, one unit's log-probability of each arm.

    alpha is fitted by maximum likelihood from the pytree `init`. With `equations(alpha, z, arm)`,
    which returns one value for each parameter, it solves their sum instead.
    """

    _traced = ("log_e", "init", "equations")
    # Built-in models are regressions, whose fitted values survive the loss of a repeated column.
    _is_regression = False
    _balances = False

    def __init__(self, log_e: Function, init: PyTree, *, equations: Function | None = None) -> None:
        self.log_e = checked_function(log_e, "log_e")
        self.init = as_floats(init, "The propensity's init")
        self.equations = None if equations is None else checked_function(equations, "equations")


class KnownPropensity(Node):
    """Assignment probabilities that are known, as in a trial.

    `probabilities` has shape (N, H), or (H,) if they are the same for every unit, or is a function
    from one unit's `z` to shape (H,). With two arms, shape (N,) or one number gives arm 1's.
    `fit` and `select` also take the name of the column that holds the treated arm's probability,
    or a mapping from each arm's label to a column name or a number.
    """

    _traced = ("probabilities",)

    def __init__(self, probabilities: Any) -> None:
        self.probabilities = probabilities


def _row(intercept: bool, z: Array) -> Array:
    return jnp.concatenate([jnp.ones(1), z]) if intercept else z


def _logit(intercept: bool, alpha: Array, z: Array) -> Array:
    eta = alpha @ _row(intercept, z)
    if len(eta) == 1:
        return jnp.concatenate([jnp.zeros(1), eta]) - softplus(eta)
    return jax.nn.log_softmax(jnp.concatenate([jnp.zeros(1), eta]))


def _probit(intercept: bool, alpha: Array, z: Array) -> Array:
    return log_ndtr((alpha @ _row(intercept, z)) * np.array([-1.0, 1.0]))


def built_in_propensity(name: str, n_arms: int, z: Any, intercept: bool) -> Propensity:
    if getattr(z, "ndim", None) != 2:
        raise InputError(f"The {name!r} model needs z as one array of shape (N, s).")
    if name == "probit" and n_arms != 2:
        raise InputError(f"A probit propensity needs two arms, not {n_arms}. Use 'logit'.")
    log_e = Bound(_probit if name == "probit" else _logit, intercept)
    model = Propensity(log_e, np.zeros((n_arms - 1, z.shape[1] + intercept)))
    return model._replace(_is_regression=True, _balances=name == "balance")


def balance_equations(propensity: Propensity, z: Array, in_arm: Array, weight: Array) -> Array:
    """Their sum is zero when every arm's weighted confounder totals equal arm 0's."""
    row = _row(propensity.init.shape[1] > len(z), z)
    return weight * (in_arm[0] - in_arm[1:])[:, None] * row
