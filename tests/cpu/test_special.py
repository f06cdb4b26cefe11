"""The special functions of rewritten programs, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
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


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "erf_inv"])
def test_the_edges_are_xlas(x64, name):
    tiny = np.finfo(float).tiny
    edges = np.array([0, 5e-324, 1e-310, tiny, 1.5 * tiny, 3 * tiny, 1, 1.7e308, np.inf, np.nan])
    edges = np.r_[edges, -edges, np.linspace(-708.6, -708, 61), -745, 709.78]
    ours, written = (np.asarray(jax.jit(getattr(m, name))(edges)) for m in (special, jax.lax))
    assert_allclose(ours, written, rtol=2e-15)
    assert_array_equal(np.signbit(ours[ours == 0]), np.signbit(written[ours == 0]))
