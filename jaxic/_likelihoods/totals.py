"""A canonical family, fitted to totals of the outcome and counts of rows or of time at risk.

The log-likelihood of a row is  total * eta - count * b(eta),  where b is the family's cumulant.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._data.units import Units
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.index_model import IndexModel, Traits
from jaxic._likelihoods.special import softplus
from jaxic._likelihoods.steps import Stepped
from jaxic._runtime.functions import Bound

_MEAN_RANGES = {"gaussian": None, "binomial": (0.0, 1.0), "poisson": (0.0, math.inf)}


def _log_f(kind: str, y: Array, eta: Array) -> Array:
    cumulant = {"gaussian": lambda: eta**2 / 2, "binomial": lambda: softplus(eta)}
    b = cumulant.get(kind, lambda: jnp.exp(eta))()
    return jnp.sum(y[:-1] * eta - y[-1] * b)


def _mean(kind: str, eta: Array) -> Array:
    return (
        eta if kind == "gaussian" else jax.nn.sigmoid(eta) if kind == "binomial" else jnp.exp(eta)
    )


def _rough_log_rate(y: Array) -> Array:
    """It follows the unit of time, so that Newton's method starts as near in days as in years."""
    rates = jnp.log((jnp.abs(y[:-1]) + 0.05) / jnp.where(y[-1] == 0, 1, jnp.abs(y[-1])))
    return rates[0] if len(rates) == 1 else rates


class Totals(Family):
    """The outcome of a row is the total for each of some `causes`, and then the count.

    With `n_steps`, each cause has room for so many steps of a baseline.
    """

    def __init__(self, kind: str, name: str, causes: int = 1, n_steps: int = 0) -> None:
        start = Bound(_rough_log_rate) if kind == "poisson" else None
        super().__init__(
            Bound(_log_f, kind), mean=Bound(_mean, kind), start_eta=start, name=name, indices=causes
        )
        self._traits = Traits(is_smooth=True, mean_range=_MEAN_RANGES[kind])
        self.n_steps, self.idle = n_steps, tuple[tuple[int, int], ...]()

    def holding(self, idle: np.ndarray) -> "Totals":
        """With the coefficients that (causes, columns) `idle` marks held at zero."""
        return self._replace(idle=(*map(tuple, np.argwhere(idle).tolist()),))

    def _bound_to(self, unit: Units) -> IndexModel:
        base = super()._bound_to(unit)
        return Stepped(base, self.n_steps, self.idle) if self.n_steps else base
