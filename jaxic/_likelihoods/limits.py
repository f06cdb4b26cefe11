"""Telling when a family's shape has run so far that the family has become a simpler one.

A negative binomial tends to a Poisson, and a t to a normal. If the data prefer that limit, no
finite shape is the best. The density itself shows this, however a user has written its parameters.
"""

import jax
import numpy as np

from jaxic._likelihoods.index_model import IndexModel

_CLOSE = 1e-2


def shape_at_its_limit(
    family: IndexModel, x: np.ndarray, theta: np.ndarray, y: np.ndarray | jax.Array
) -> str | None:
    """A message, if so. A fit of the outcomes `y` ended at `theta`, and `x` is a typical row."""
    if not family.n_extra or np.ndim(y) != 1 or not np.isfinite(theta).all():
        return None
    coefficients, extra = family.split(theta)
    start = np.array(family.extra.init)
    # Where a fit ended, rounding may have spoilt the density. So look along the way there too.
    on_the_way = (start + share * (extra - start) for share in (1, 0.8, 0.6, 0.4, 0.2))
    found = (_simpler(family, coefficients @ x, each, y) for each in on_the_way)
    with np.errstate(invalid="ignore"):  # a probe may lie outside the family's support
        simpler = next(filter(None, found), None)
    return simpler and f"its shape runs to its limit, since {simpler}, or fix the shape"


def _simpler(
    family: IndexModel, eta: np.ndarray, extra: np.ndarray, y: np.ndarray | jax.Array
) -> str | None:
    from scipy.special import gammaln

    def log_f(points: np.ndarray) -> np.ndarray:
        at = jax.vmap(family.log_density, (0, None, None))
        return np.asarray(at(points, eta, extra))  # type: ignore[arg-type]

    steps = np.arange(5.0)
    # With the factorial removed, a Poisson log-density is a straight line in the count.
    is_line = np.abs(np.diff(log_f(steps) + gammaln(steps + 1), 2)).max() < _CLOSE**2
    if is_line and np.all((y >= 0) & (y % 1 == 0)):
        return "the counts vary no more than a Poisson's. Use family='poisson'"
    bends = np.diff(log_f(np.mean(y) + np.std(y) * (steps - 2)), 2)
    # A normal with only its scale to estimate has no shape.
    if family.n_extra + family.indices > 2 and np.ptp(bends) < -_CLOSE * bends.max():
        return "the tails are no heavier than a normal's. Use family='gaussian'"
    return None
