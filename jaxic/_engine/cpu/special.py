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

from jaxic._engine.cpu.kernels import fenced

_FRACTION_BITS, _BIAS = 52, 1023
_FRACTION = np.uint64(2**_FRACTION_BITS - 1)
# From `_WHOLE` on, a number's last bit is worth one.
_ROOT_HALF, _ONE, _WHOLE = np.array([math.sqrt(0.5), 1, 2**_FRACTION_BITS]).view(np.uint64)
_LOG_TWO = (0.693145751953125, 1.42860682030941723212e-6)
# The inverse error function over x is smooth in 1 / (13 + w), with w = -log(1 - x^2).
_SHIFT, _LARGEST_W, _DEGREE = 13.0, 37.0, 34


def log(x: Array) -> Array:
    return _logarithm(x, x - 1)


def log1p(x: Array) -> Array:
    return _logarithm(1 + x, x)


def erf_inv(x: Array) -> Array:
    # Two short kernels run faster than one long one.
    log_rest = fenced(log1p(-x * x))
    series = _erf_inv_series()
    offset, scale = series.mapparms()
    ratio = _polynomial(series.coef, offset + scale / (_SHIFT - log_rest))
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


def _polynomial(coefficients: np.ndarray, x: Array, splits: int = 2) -> Array:
    """Lowest power first. The even and odd powers are separate chains, which the CPU overlaps."""
    if not splits:
        return functools.reduce(lambda total, term: total * x + term, coefficients[::-1].tolist())
    even, odd = (_polynomial(coefficients[k::2], x * x, splits - 1) for k in (0, 1))
    return even + x * odd


def _logarithm(value: Array, less_one: Array) -> Array:
    """Split `value` into a power of two and a factor near one, whose logarithm is 2 artanh(s)."""
    shifted = _bits(value) + (_ONE - _ROOT_HALF)
    exponent = _number(shifted >> _FRACTION_BITS | _WHOLE) - (2.0**_FRACTION_BITS + _BIAS)
    factor = _number((shifted & _FRACTION) + _ROOT_HALF)
    excess = jnp.where(exponent == 0, less_one, factor - 1)
    s = excess / (2 + excess)
    near_one = excess - s * (excess - s * s * _polynomial(_artanh_series(), s * s))
    special = jnp.where(value == 0, -jnp.inf, jnp.where(value > 0, value, jnp.nan))
    return jnp.where((value > 0) & (value < jnp.inf), exponent * math.log(2) + near_one, special)


def exp(x: Array) -> Array:
    """Split off a whole power of two, in two factors so that neither overflows."""
    x = jnp.where(x > 710, 710.0, jnp.where(x < -708.5, -708.5, x))
    power = jnp.floor(x / math.log(2) + 0.5)
    rest = x - power * _LOG_TWO[0] - power * _LOG_TWO[1]
    half = _number(_bits(power + (2.0**_FRACTION_BITS + _BIAS - 1)) << _FRACTION_BITS)
    return (2 + rest * _polynomial(_exp_series(), rest)) * half


@functools.cache
def _exp_series() -> np.ndarray:
    return _economized([2 / math.factorial(k + 1) for k in range(20)], (-0.35, 0.35), 10)


@functools.cache
def _artanh_series() -> np.ndarray:
    """(2 artanh(s) - 2s) / s^3, in powers of s^2."""
    return _economized([2 / (2 * k + 3) for k in range(14)], (0, 0.0295), 6)


def _economized(taylor: list[float], ends: tuple[float, float], degree: int) -> np.ndarray:
    """A Taylor series, with its high powers replaced by the closest lower ones between `ends`."""
    high = Polynomial([0] * (degree + 1) + taylor[degree + 1 :]).convert(ends, Chebyshev)
    return np.add(taylor[: degree + 1], high.cutdeg(degree).convert(kind=Polynomial).coef)


def _bits(number: Array) -> Array:
    return jax.lax.bitcast_convert_type(number, jnp.uint64)


def _number(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)
