"""The special functions of rewritten programs, against NumPy and SciPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfinv

from jaxic._cpu import special


def test_the_exponential_matches_numpy(x64):
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-708, 709.7, 10**5), rng.normal(size=10**5), -708.04, 709.78]
    assert_allclose(jax.jit(special.exp)(x), np.exp(x), rtol=5e-16)
    edges = np.array([0, 1e-300, 709.79, 1e300, np.inf, -746, -1e300, -np.inf, np.nan])
    with np.errstate(over="ignore"):
        assert_array_equal(jax.jit(special.exp)(edges), np.exp(edges))


def test_logarithms_match_numpy(x64):
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 709, 10**5)), rng.uniform(0, 3, 10**5)])
    assert_allclose(jax.jit(special.log)(x), np.log(x), rtol=1.5e-15)
    x = np.concatenate([x, -x[x < 1]])
    assert_allclose(jax.jit(special.log1p)(x), np.log1p(x), rtol=1.5e-15)
    edges = np.array([0, -1, -2, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        assert_array_equal(jax.jit(special.log)(edges), np.log(edges))
        assert_array_equal(jax.jit(special.log1p)(edges), np.log1p(edges))


def test_the_inverse_error_function_matches_scipy(x64):
    x = np.linspace(-0.99, 0.99, 10**5)
    assert_allclose(jax.jit(special.erf_inv)(x), erfinv(x), rtol=4e-15)
    # Powers of two are the points of the tail where 1 - x^2 is not rounded.
    tail = np.r_[1 - 2.0 ** -np.arange(1, 27), 1 - 2.0**-53, -1, 0, 1, 2, np.nan]
    assert_allclose(jax.jit(special.erf_inv)(tail), erfinv(tail), rtol=4e-15)
