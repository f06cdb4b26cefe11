"""The named cumulative hazards against SciPy, with their derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import jacobian
from scipy import stats

from jaxic._likelihoods.distributions import HAZARDS

TIMES = np.geomspace(0.05, 12, 9)


def prentice(eta, log_scale, shape):
    if shape == 0:
        return stats.lognorm(np.exp(log_scale), scale=np.exp(eta))
    power = shape / np.exp(log_scale)
    return stats.gengamma(shape**-2, power, scale=np.exp(eta + np.log(shape**2) / power))


@pytest.fixture(scope="module")
def derived():
    """The log-density from the cumulative hazard, and its first two derivatives."""
    cumulative = HAZARDS["generalized_gamma"].cumulative

    def log_f(point, t):
        extra = {"log_scale": point[1], "shape": point[2]}
        so_far, hazard = jax.value_and_grad(cumulative)(t, point[0], extra)
        return jax.numpy.log(hazard) - so_far, so_far

    def orders(point, t):
        return log_f(point, t), *(d(log_f)(point, t) for d in (jax.jacfwd, jax.hessian))

    return jax.jit(jax.vmap(orders, (None, 0)))


@pytest.mark.parametrize("shape", [-2.0, -0.6, -0.25, 0.0, 0.24, 1.0, 2.0])
def test_the_generalized_gamma_at_any_shape(x64, derived, shape):
    point = np.array([0.7, 0.2, shape])
    values, slopes, bends = derived(point, TIMES)
    assert_allclose(values[0], prentice(*point).logpdf(TIMES), atol=1e-7)
    assert_allclose(values[1], -prentice(*point).logsf(TIMES), rtol=1e-7, atol=1e-14)
    for order, found in enumerate((slopes, bends)):
        wanted = jacobian(lambda at, k=order: np.array(derived(at, TIMES)[k]), point)
        assert_allclose(np.array(found), wanted, rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("slope", [-3.0, -1e-9, 0.0, 0.02, 0.3])
def test_the_gompertz_at_any_slope(x64, slope):
    hazard = jax.vmap(jax.grad(HAZARDS["gompertz"].cumulative), (0, None, None))
    assert_allclose(hazard(TIMES, -1.0, {"slope": slope}), np.exp(slope * TIMES - 1), rtol=1e-12)
