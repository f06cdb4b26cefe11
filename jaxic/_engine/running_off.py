"""Telling a harmless infinite estimate from parameters that run off along a curved valley.

A separated logit, or a negative binomial at its Poisson limit, settles on fitted values whose
sampling error is of the usual kind. A network's weights do not, and their influence means nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.status import Status
from jaxic._engine.newton import Root

# How many times its quadratic model's fall the objective may fall, over one sampling error.
_AT_A_LIMIT, _AT_A_MAXIMUM = 1.5, 50.0


def expansion_holds(objective: Callable[[Array], Array], root: Root, influence: Array) -> Array:
    """Whether the summed `objective` is as its curvature says, over a few typical sampling errors.

    Only the gentler side counts, since a concave objective may be far steeper on the other.
    """
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (len(influence), 3))
    errors = jnp.asarray(signs.T, float) @ influence
    points = root.point[None] + jnp.concatenate([errors, -errors, 0 * errors[:1]])
    values = jnp.nan_to_num(jax.lax.map(objective, points), nan=-jnp.inf, neginf=-jnp.inf)
    falls = values[-1] - values[:-1].reshape(2, -1).max(0)
    expected = jnp.sum((errors @ root.local.curvature) * errors, axis=1) / 2
    limit = jnp.where(root.status == Status.SEPARATED, _AT_A_LIMIT, _AT_A_MAXIMUM)
    rounding = 1e-6 + 1e-12 * jnp.abs(values[-1])
    # Where both sides leave the parameters' range, nothing is learnt.
    is_steep = jnp.isfinite(falls) & (falls > limit * expected.max() + rounding)
    return ~jnp.any(is_steep | (expected < -rounding))
