"""`estimate`, and the numerical pieces under it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import python
from jax.scipy import stats as densities
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxic
from jaxic._engine import linalg
from jaxic._engine.structure import degree
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.support import as_support


def logistic_score(beta, unit):
    return (unit["y"] - jax.nn.sigmoid(unit["x"] @ beta)) * unit["x"]


def through_a_mutable_array(x):
    ref = jax.new_ref(jnp.zeros_like(x))
    ref[...] = jnp.exp(x)
    return ref[...]


def logistic_data():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(200, 2)))
    return x, (rng.random(200) < expit(x @ [0.2, 1, -0.5])).astype(float)


@pytest.mark.parametrize("units", [[1, 1, 1], [1, 1e9, 1e-9]])
def test_sandwich_matches_statsmodels_in_any_units(units):
    x, y = logistic_data()
    peer = sm.Logit(y, x).fit(disp=False, cov_type="HC0", tol=1e-12)
    found = jaxic.estimate(logistic_score, np.zeros(3), {"x": x * units, "y": y})
    assert found.status is jaxic.Status.OK
    assert_allclose(found.params * units, peer.params, rtol=1e-9)
    assert_allclose(found.cov * np.outer(units, units), peer.cov_params(), rtol=1e-7)


def test_failures_have_a_status_and_no_estimate(x64):
    x, y = logistic_data()
    data = {
        "x": np.stack([x, x[:, [0, 1, 1]], x, x * np.nan]),
        "y": np.stack([y, y, x[:, 1] > 0, y]),
    }
    found = jax.vmap(lambda data: jaxic.estimate(logistic_score, np.zeros(3), data))(data)
    names = [jaxic.Status(int(status)).name for status in found.status]
    assert names == ["OK", "NOT_IDENTIFIED", "SEPARATED", "NON_FINITE"]
    assert np.isnan(found.params[1:]).all()


def test_a_stack_with_a_pytree_clusters_and_an_equation_without_data():
    def psi(params, y):
        return jnp.array([y - params["mean"], jnp.exp(params["log"]) - params["mean"]])

    y, cluster = np.random.default_rng(0).gamma(2, 50, 60), np.arange(60) // 3
    found = jaxic.estimate(psi, {"log": 0.0, "mean": 0.0}, y, cluster=cluster)
    variance = np.sum(np.bincount(cluster, y - y.mean()) ** 2) / 60**2
    assert_allclose(found.params["log"], np.log(y.mean()), rtol=1e-12)
    assert_allclose(np.diag(found.cov), [variance / y.mean() ** 2, variance], rtol=1e-7)


def test_equations_without_a_root_are_never_ok():
    found = jaxic.estimate(lambda theta, y: theta**2 + y**2 + 1, 0.5, np.arange(5.0))
    assert found.status != jaxic.Status.OK


def test_bad_equations_are_named():
    def short(theta, y):
        return y - theta[0]

    with pytest.raises(jaxic.InputError, match=r"short\) returned 1 equations for 2"):
        jaxic.estimate(short, np.zeros(2), np.arange(5.0))
    with pytest.raises(jaxic.JaxicError, match="float64"):
        jax.jit(lambda y: jaxic.estimate(short, np.zeros(1), y))(np.arange(5.0))


def test_factorisations_match_numpy(x64):
    a = np.random.default_rng(0).normal(size=(7, 7))
    assert_allclose(jax.jit(linalg.invert)(a).matrix, np.linalg.inv(a), rtol=1e-10)
    inverse = jax.jit(linalg.invert_symmetric)(a @ a.T)
    assert_allclose(inverse.matrix, np.linalg.inv(a @ a.T), rtol=1e-9)
    assert_allclose(inverse.log_det, np.linalg.slogdet(a @ a.T)[1], rtol=1e-10)
    a[:, 4] = a[:, 1] - 2 * a[:, 3]
    found = jax.jit(linalg.orthonormalize)(a)
    assert np.flatnonzero(found.dependent).tolist() == [4]
    assert_allclose(a @ found.basis.to_params, found.columns, atol=1e-12)
    assert_allclose(found.basis.to_params @ found.basis.from_params, np.eye(7), atol=1e-12)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 3.0 * x / 2 - 1, 1),
        (lambda x: densities.norm.logpdf(1.0, x, 2.0), 2),
        (lambda x: (x * x) ** 2.0, 4),
        (lambda x: jnp.where(x > 0, x, 0), np.inf),
        (lambda x: x.astype(int) * 1.0, np.inf),
        (lambda x: jnp.arange(3.0)[x.astype(int)], np.inf),
        (lambda x: x * jax.lax.stop_gradient(x), np.inf),
        (lambda x: 1 / x, np.inf),
        (jnp.abs, np.inf),
        (lambda x: jnp.full(2, x).at[0].apply(jnp.exp).sum(), np.inf),
        (lambda x: jnp.zeros(2).at[0].set(x).sum(), 1),
        (through_a_mutable_array, np.inf),
        (lambda x: x.astype(jnp.float16) * 1.0, np.inf),
    ],
)
def test_degree_never_understates(x64, function, expected):
    assert degree(function, 1.0) == expected


@pytest.mark.parametrize(
    ("support", "log_p", "mean"),
    [
        ("real", lambda y, s: densities.logistic.logpdf(y, 7 * s, s), lambda s: 7 * s),
        ("positive", lambda y, s: densities.gamma.logpdf(y, 1.5, scale=s), lambda s: 1.5 * s),
        ("count", lambda y, s: densities.poisson.logpmf(y, s), lambda s: s),
    ],
)
def test_quadrature_finds_the_density_in_any_units(x64, support, log_p, mean):
    def integrate(scale):
        def density(y):
            return log_p(y, scale)

        grid = quadrature.place(density, as_support(support), jnp.float64(1), 64)
        rule = quadrature.rule(density, as_support(support), grid, 64)
        error = quadrature.accuracy(density, as_support(support), grid, 64, jnp.atleast_1d).error
        return rule.probabilities @ rule.nodes, error

    scales = np.array([1e-4, 0.3, 4.0, 40.0, 1e6])
    found, errors = jax.jit(jax.vmap(integrate))(scales)
    assert_allclose(found, mean(scales), rtol=1e-8)
    assert (errors < quadrature.TOLERANCE).all()


def test_importing_changes_no_setting_and_loads_no_frame_library():
    python(
        "-c",
        """
import sys, jaxic
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
jaxic.score, jaxic.dric, jaxic.simulate, jaxic.estimate, jaxic.Gaussian(), jaxic.datasets
assert {name: jax.config.values[name] for name in before} == before
assert not {"pandas", "formulaic", "optax", "matplotlib"} & set(sys.modules)
""",
    )


def test_every_export_resolves():
    assert all(getattr(jaxic, name) is not None for name in jaxic.__all__)
