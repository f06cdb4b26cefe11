"""Special functions in plain arithmetic, for the innermost loops on a CPU.

In JAX 0.10, XLA calls the C library for each logarithm in float64, which would be half the time of
a logistic fit, and most of a normal draw. Its own exponential is slower than the one here. These
agree with the C library to a few units in the last place.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jaxic._cpu.kernels import fenced

_FRACTION_BITS, _BIAS = 52, 1023
_FRACTION = np.uint64(2**_FRACTION_BITS - 1)
# From `_WHOLE` on, a number's last bit is worth one.
_ROOT_HALF, _ONE, _WHOLE = np.array([math.sqrt(0.5), 1, 2**_FRACTION_BITS]).view(np.uint64)
# In two parts: the first is short enough that its product with an exponent is exact.
_LOG_TWO = (0.693145751953125, 1.42860682030941723212e-6)
# erf_inv(x) / x as a ratio of polynomials in w = -log(1 - x^2), which is below 36.1 in float64.
# Fitted by reweighted least squares at 60 digits, to a relative error of 6e-17.
_ERF_INV_ABOVE = np.array([
    0.886226925452758, 0.3669797559245517, 0.10575650196226975, 0.02207002100646472,
    0.0035409970061723766, 0.00045416681851875754, 4.708722163983455e-05, 3.9788830324801995e-06,
    2.779663520302959e-07, 1.631563641961157e-08, 7.948159165645502e-10, 2.80219173837526e-11,
    1.1232760714650325e-12, 1.5231726374907906e-14, 3.5951736074610305e-17,
])  # fmt: skip
_ERF_INV_BELOW = np.array([
    1.0, 0.15229292353191706, 0.06643120250255405, 0.008161896814863484, 0.001538828744795655,
    0.00014768818522914578, 1.522795053950538e-05, 1.113676906244864e-06, 7.049018699662527e-08,
    3.962733118070505e-09, 1.4958689269545826e-10, 6.132008508625553e-12, 1.5866282673966053e-13,
    9.651267883544988e-16, 6.015949210304696e-19,
])  # fmt: skip


def log(x: Array) -> Array:
    return _with_edges(x, _logarithm(x))


def log1p(x: Array) -> Array:
    return jnp.where(x == 0, x * 0, _with_edges(1 + x, _logarithm(1 + x, less_one=x)))


def erf_inv(x: Array) -> Array:
    # Short loops run faster than one long one.
    w = fenced(-_logarithm(1 - x * x))
    ratio = fenced(_polynomial(_ERF_INV_ABOVE, w)) / fenced(_polynomial(_ERF_INV_BELOW, w))
    return x * jnp.where(jnp.abs(x) < 1, ratio, jnp.where(jnp.abs(x) == 1, jnp.inf, jnp.nan))


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    """Lowest power first. The even and odd powers are separate chains, which the CPU overlaps."""
    even, odd = (
        functools.reduce(lambda total, term: total * (x * x) + term, half[::-1].tolist())
        for half in (coefficients[::2], coefficients[1::2])
    )
    return even + x * odd


def _logarithm(value: Array, less_one: Array | None = None) -> Array:
    """Split `value` into a power of two and a factor near one, whose logarithm is 2 artanh(s)."""
    shifted = _bits(value) + (_ONE - _ROOT_HALF)
    exponent = _number(shifted >> _FRACTION_BITS | _WHOLE) - (2.0**_FRACTION_BITS + _BIAS)
    factor = _number((shifted & _FRACTION) + _ROOT_HALF)
    excess = factor - 1 if less_one is None else jnp.where(exponent == 0, less_one, factor - 1)
    s = excess / (2 + excess)
    near_one = excess - s * (excess - s * s * _polynomial(_artanh_series(), s * s))
    return exponent * math.log(2) + near_one


def _with_edges(value: Array, logarithm: Array) -> Array:
    special = jnp.where(value == 0, -jnp.inf, jnp.where(value > 0, value, jnp.nan))
    return jnp.where((value > 0) & (value < jnp.inf), logarithm, special)


def exp(x: Array) -> Array:
    """Split off a whole power of two, less one at the top so that it does not overflow."""
    x = jnp.where(x > 710, 710.0, jnp.where(x < -708.5, -708.5, x))
    power, top = jnp.floor(x / math.log(2) + 0.5), jnp.where(x > 0, 1.0, 0.0)
    rest = x - power * _LOG_TWO[0] - power * _LOG_TWO[1]
    whole = _number(_bits(power - top + (2.0**_FRACTION_BITS + _BIAS)) << _FRACTION_BITS)
    return (1 + rest * _polynomial(_exp_series(), rest)) * (1 + top) * whole


@functools.cache
def _exp_series() -> np.ndarray:
    return _economized([1 / math.factorial(k + 1) for k in range(20)], (-0.35, 0.35), 10)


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
