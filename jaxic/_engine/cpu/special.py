"""Special functions in plain arithmetic, for the innermost loops on a CPU.

In JAX 0.10, XLA calls the C library for each logarithm in float64, which would be half the time of
a logistic fit, and most of a normal draw. These agree with it to a few units in the last place.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcinv, erfinv

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Eight Gauss-Legendre nodes integrate 1 / t from 1 to between 0.7 and 1.42 to within 1e-16.
_NODES, _WEIGHTS = (half[4:].tolist() for half in np.polynomial.legendre.leggauss(8))
# The inverse error function over x is smooth in 1 / (13 + w), with w = -log(1 - x^2).
_SHIFT, _LARGEST_W, _DEGREE = 13.0, 37.0, 34


def log(x: Array) -> Array:
    return _logarithm(x, x - 1)


def log1p(x: Array) -> Array:
    return _logarithm(1 + x, x)


def erf_inv(x: Array) -> Array:
    # Two short kernels run faster than one long one.
    log_rest = jax.lax.optimization_barrier(log1p(-x * x))
    series = _erf_inv_series()
    offset, scale = series.mapparms()
    ratio = _horner(series.coef, offset + scale / (_SHIFT - log_rest))
    return x * jnp.where(jnp.abs(x) == 1, jnp.inf, ratio)


@functools.cache
def _erf_inv_series() -> Polynomial:
    ends = 1 / (_SHIFT + _LARGEST_W), 1 / _SHIFT
    points = np.mean(ends) + np.ptp(ends) / 2 * np.polynomial.chebyshev.chebpts1(500)
    w = 1 / points - _SHIFT
    x = np.sqrt(-np.expm1(-w))
    ratio = np.where(w < 1, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x
    fit = Chebyshev.fit(points, ratio, _DEGREE, ends)
    fit += Chebyshev.fit(points, ratio - fit(points), _DEGREE, ends)  # recovers the last digit
    return fit.convert(ends, Polynomial)


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    """Lowest power first. The even and odd powers are two chains, which the CPU overlaps."""
    even, odd = (
        functools.reduce(lambda total, term: total * (x * x) + term, half[::-1].tolist())
        for half in (coefficients[::2], coefficients[1::2])
    )
    return even + x * odd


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
