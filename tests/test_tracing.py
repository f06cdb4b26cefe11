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
