"""A user's function is known by what it computes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tiny_study
from helpers import as_frame, study
from numpy.testing import assert_allclose

import jaxic
from jaxic._runtime.functions import traced

Y = np.arange(5.0)
SCALE = 1.0


def scaled_normal(y, eta):
    return jax.scipy.stats.norm.logpdf(y, eta, SCALE)


def identity_of(function):
    return traced(function, "f", np.float64(0)).trace.identifying_parts


def test_a_changed_constant_is_seen_and_a_changed_array_compiles_nothing(compiled):
    def psi(mean, y):
        return y * factor + jnp.dot(shift, jnp.ones(2)) - mean

    factor, shift = 1.0, np.zeros(2)
    assert jaxic.estimate(psi, 0.0, Y).params == pytest.approx(2)
    factor = 3.0
    assert jaxic.estimate(psi, 0.0, Y).params == pytest.approx(6)
    compiled.clear()
    shift += 5
    assert jaxic.estimate(psi, 0.0, Y).params == pytest.approx(16)
    rerun = jaxic.estimate(lambda mean, y: y * 3.0 + jnp.dot(shift, jnp.ones(2)) - mean, 0.0, Y)
    assert rerun.params == pytest.approx(16)
    assert compiled == []


@pytest.mark.long
def test_a_loop_over_the_sample_size():
    def generate(key):
        noise, coin = jax.random.normal(key, (2, n))
        return jaxic.Data(noise, coin > 0, jnp.broadcast_to(jnp.tri(2), (n, 2, 2)))

    for n in (40, 160):
        # Every weight is 2, and the outcome is standard normal.
        mean = tiny_study.run(generate).value["ipwic"].mean()
        assert mean == pytest.approx(2 * n * (1 + np.log(2 * np.pi)), rel=0.05)


def test_whatever_changes_a_value_or_a_derivative_changes_the_identity(x64):
    def with_rule(slope, depth):
        function = jax.custom_jvp(jnp.sin)
        inner = with_rule(slope, depth - 1) if depth else lambda x: slope * x
        function.defjvp(lambda x, dx: (jnp.sin(x[0]), inner(x[0]) * dx[0]))
        return function if not depth else jax.jit(lambda x: function(x) + 0.0)

    def with_backward_rule(slope):
        function = jax.custom_vjp(jnp.sin)
        function.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (slope * g,))
        return function

    makers = [
        lambda k: lambda x: x * (1 + k * 2.0**-52),
        lambda k: jax.jit(lambda x: (x * np.arange(2000.0) ** (np.arange(2000) == 999 * k)).sum()),
        lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, a: a * (k + 1), x),
        lambda k: lambda x: x + jax.random.normal(jax.random.key(k)),
        lambda k: lambda x: jnp.ones(2).at[0].apply(jnp.exp if k == 1 else jnp.sin)[0] * x,
        lambda k: with_rule(k, 0),
        lambda k: with_rule(k, 1),
        with_backward_rule,
    ]
    for make in makers:
        first, again, other = (identity_of(make(k)) for k in (1, 1, 2))
        assert first == again != other
        assert not first.opaque


def test_a_callback_is_never_taken_for_another(x64):
    first, other = (
        identity_of(lambda x, f=f: jax.pure_callback(f, x, x)) for f in (np.sin, np.cos)
    )
    assert first != other
    assert first.opaque


def test_a_result_keeps_its_function_as_it_was(monkeypatch):
    options = {"treatment": "t", "confounders": "a + b", "criterion": "ipwic"}
    fit = jaxic.fit("y ~ t", as_frame(study()), family=jaxic.Family(scaled_normal), **options)
    stored = pickle.dumps(fit)
    assert pickle.loads(stored).effects().equals(fit.effects())
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert_allclose(fit.matrices().A[0, 0], fit.weights.mean(), rtol=1e-10)
    with pytest.raises(jaxic.JaxicError, match=r"scaled_normal.*computes something else"):
        pickle.loads(stored)


FACTOR = {"value": 1.0}


def times_the_factor(value, _=None):
    return FACTOR["value"] * value


@pytest.mark.parametrize(
    "through",
    [
        lambda m: jax.lax.cond(True, times_the_factor, jnp.negative, m),
        lambda m: jax.lax.map(times_the_factor, m[None])[0],
        lambda m: jax.lax.fori_loop(0, 1, lambda _, v: jax.jit(times_the_factor)(v), m),
    ],
    ids=["cond", "scan", "jit in a loop"],
)
def test_a_changed_constant_is_seen_in_a_named_function_under_control_flow(through, monkeypatch):
    def root():
        return jaxic.estimate(lambda m, y: y - through(m), 0.0, np.arange(5.0)).params

    assert_allclose(root(), 2)
    monkeypatch.setitem(FACTOR, "value", 4.0)
    assert_allclose(root(), 0.5)


def test_a_reverse_rule_that_calls_its_own_function():
    def centre(df):
        loss = jax.custom_vjp(lambda r: jnp.log1p(r * r / df))
        loss.defvjp(lambda r: (loss(r), r), lambda r, up: (up * 2 * r / (df + r * r),))
        likelihood = jaxic.Likelihood(lambda theta, y, x: -loss(y - x @ theta), init=np.zeros(3))
        model = jaxic.Model(likelihood, jaxic.KnownPropensity(0.5))
        return jaxic.score(model, data, [[1, 0, 0]], "ipwic").theta[0, 0]

    data = study()
    for df in (4.0, 9.0):
        residual = data.y - centre(df)
        assert_allclose(np.sum(residual / (df + residual**2)), 0, atol=1e-7)
