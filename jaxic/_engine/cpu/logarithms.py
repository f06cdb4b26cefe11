"""Logarithms in plain arithmetic, for the innermost loops on a CPU.

XLA vectorises `exp` in float64, but in JAX 0.10 it calls the C library for each logarithm, which
would be half the time of a logistic fit. These agree with it to a few units in the last place.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Eight Gauss-Legendre nodes integrate 1 / t from 1 to between 0.7 and 1.42 to within 1e-16.
_NODES, _WEIGHTS = (half[4:].tolist() for half in np.polynomial.legendre.leggauss(8))


def log(x: Array) -> Array:
    return _logarithm(x, x - 1)


def log1p(x: Array) -> Array:
    return _logarithm(1 + x, x)


def _logarithm(value: Array, less_one: Array) -> Array:
    """Split `value` into a power of two and a factor near one."""
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    factor = jax.lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), jnp.float64)
    width = jnp.where(exponent == 0, less_one, factor - 1)
    centre = 2 + width
    # The terms share one division, which is the slowest step.
    above, below = jnp.float64(0), jnp.float64(1)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        pair = centre**2 - node**2 * width**2
        above, below = above * pair + 2 * weight * below, below * pair
    above = above * width * centre + exponent.astype(jnp.int32) * math.log(2) * below
    special = jnp.where(value == 0, -jnp.inf, jnp.where(value > 0, value, jnp.nan))
    return jnp.where((value > 0) & (value < jnp.inf), above, special) / below
