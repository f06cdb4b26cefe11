"""Special functions that several models share."""

import jax.numpy as jnp
from jax import Array


def softplus(x: Array) -> Array:
    """log(1 + exp(x)). Its derivatives need one `exp`, where those of JAX's own need three."""
    negative = x < 0
    return jnp.where(negative, 0.0, x) + jnp.log1p(jnp.exp(jnp.where(negative, x, -x)))
