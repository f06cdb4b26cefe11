"""Telling a harmless infinite estimate from parameters that run off.

A separated logit, or a negative binomial at its Poisson limit, settles on fitted values whose
sampling error is of the usual kind. A network's weights follow a curved valley, or sharpen into a
step between two units, and their influence then means nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.protocols import ScalarFunction
from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._engine.linalg import Basis, invert_symmetric
from jaxic._engine.newton import Root
from jaxic._runtime.blocks import map_rows

# How many times its quadratic model's fall the objective may fall, over one sampling error.
_AT_A_LIMIT, _AT_A_MAXIMUM = 1.5, 50.0
# The share of its own size by which each parameter moves, in the search for a step.
_SHARE, _TRIES = 0.3, 16
# As log-likelihoods: the curvature over a parameter's own size that is flat, and one unit's gain.
_FLAT, _NOTICEABLE = 5.0, 0.1


def expansion_holds(objective: Callable[[Array], Array], root: Root, influence: Array) -> Array:
    """Whether the summed `objective` is as its curvature says, over a few typical sampling errors.

    Only the gentler side counts, since a concave objective may be far steeper on the other.
    """
    errors = _signs(len(influence), 3).T @ influence
    points = root.point[None] + jnp.concatenate([errors, -errors, 0 * errors[:1]])
    values = jnp.nan_to_num(jax.lax.map(objective, points), nan=-jnp.inf, neginf=-jnp.inf)
    falls = values[-1] - values[:-1].reshape(2, -1).max(0)
    expected = jnp.sum((errors @ root.local.curvature) * errors, axis=1) / 2
    limit = jnp.where(root.status == Status.SEPARATED, _AT_A_LIMIT, _AT_A_MAXIMUM)
    rounding = 1e-6 + 1e-12 * jnp.abs(values[-1])
    # Where both sides leave the parameters' range, nothing is learnt.
    is_steep = jnp.isfinite(falls) & (falls > limit * expected.max() + rounding)
    return ~jnp.any(is_steep | (expected < -rounding))


def hides_a_step(
    objective: ScalarFunction,
    units: PyTree,
    weights: Array,
    basis: Basis,
    root: Root,
    influence: Array,
) -> Array:
    """Whether a separated fit's flat directions move a step across some unit.

    Along those of a harmless limit, no `objective(params, unit)` gains more than its slope says.
    """
    params, curvature = basis.to_params @ root.point, root.local.curvature

    def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The objective may be any multiple of a log-likelihood, for which this is one.
        dispersion = jnp.sum((influence @ curvature) * influence) / params.size
        relative = basis.from_params * params
        stiffness = relative.T @ curvature @ relative / (_FLAT * dispersion)
        onto_flat = invert_symmetric(jnp.eye(params.size) + stiffness).matrix
        change = _SHARE * params * (onto_flat @ _signs(_TRIES, params.size)[state[0]])

        def gain(row: tuple[PyTree, Array]) -> Array:
            level, slope = jax.value_and_grad(objective)(params, row[0])
            rise = objective(params + change, row[0]) - level
            return row[1] * (rise - jnp.maximum(slope @ change, 0))

        return state[0] + 1, jnp.any(map_rows(gain, (units, weights)) > _NOTICEABLE * dispersion)

    # A loop, so that any other fit pays nothing, even under `vmap`.
    tries = jnp.where(root.status == Status.SEPARATED, _TRIES, 0)
    start = (jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(lambda state: (state[0] < tries) & ~state[1], search, start)[1]


def _signs(*shape: int) -> Array:
    return jnp.asarray(np.random.default_rng(0).choice(np.array([-1, 1], np.int8), shape), float)
