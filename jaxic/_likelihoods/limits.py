"""Telling when a family's shape has run so far that the family has become a simpler one.

A negative binomial tends to a Poisson, and a t to a normal. If the data prefer that limit, no
finite shape is the best. The density itself shows this, however a user has written its parameters.
"""

from typing import Any

import jax
import numpy as np

from jaxic._likelihoods.index_model import IndexModel

_CLOSE = 1e-2


def shape_at_its_limit(family: IndexModel, x: np.ndarray, theta: np.ndarray, y: Any) -> str | None:
    """A message, if so. A fit of the outcomes `y` ended at `theta`, and `x` is a typical row."""
    from scipy.special import gammaln

    if not family.n_extra or np.ndim(y) != 1 or not np.isfinite(theta).all():
        return None
    coefficients, extra = family.split(theta)

    def log_f(points: np.ndarray) -> np.ndarray:
        at = jax.vmap(lambda y: family.log_density(y, coefficients @ x, extra))
        return np.asarray(at(points))

    steps, simpler = np.arange(5.0), None
    if np.all((y >= 0) & (y % 1 == 0)):
        # With the factorial removed, a Poisson log-density is a straight line in the count.
        if np.abs(np.diff(log_f(steps) + gammaln(steps + 1), 2)).max() < _CLOSE**2:
            simpler = "the counts vary no more than a Poisson's. Use family='poisson'"
    elif family.n_extra + family.indices > 2:
        bends = np.diff(log_f(np.mean(y) + np.std(y) * (steps - 2)), 2)
        if np.ptp(bends) < -_CLOSE * bends.max():
            simpler = "the tails are no heavier than a normal's. Use family='gaussian'"
    return simpler and f"its shape runs to its limit, since {simpler}, or fix the shape"
