"""The cheap steps before Newton's method save passes, and change no result."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import study
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxic
from benchmarks import baselines, workloads
from jaxic._criteria import head_start, problem
from jaxic._engine.secant import approach
from jaxic._runtime.sums import sum_together


def test_secant_steps_arrive_at_a_maximum(x64):
    x = np.column_stack([np.ones(500), np.random.default_rng(0).normal(size=(500, 2))])
    truth = np.array([0.3, -0.5, 0.8])
    rough = x.T @ x / 5

    def equations(theta):
        return (expit(x @ truth) - jax.nn.sigmoid(x @ theta)) @ x

    found = approach(equations, truth + 0.1, np.linalg.inv(rough), np.diag(rough))
    assert found.arrived
    assert_allclose(found.point, truth, atol=1e-9)


@pytest.mark.parametrize(
    "equations",
    [lambda t: 100 * jnp.exp(-t), lambda t: t, lambda t: jnp.log(-t)],
    ids=["an infinite estimate", "a minimum", "not finite"],
)
def test_secant_steps_that_go_astray_leave_the_start(x64, equations):
    found = approach(equations, np.ones(1), np.eye(1) / 40, np.ones(1))
    assert not found.arrived
    assert found.point == 1


def test_sums_in_one_loop_have_the_usual_derivatives(x64):
    def both(total, x):
        first, second = total([jnp.sin(x), x**3])
        return first * second

    x = np.linspace(0, 1, 5)
    found = jax.hessian(lambda x: both(sum_together, x))(x)
    assert_allclose(found, jax.hessian(lambda x: both(lambda v: map(jnp.sum, v), x))(x))


def test_one_full_pass_confirms_each_logistic_fit(monkeypatch, exact_shapes):
    passes, restricted = [], problem.restricted

    def counted(local, span):
        jax.debug.callback(passes.append, local.value)
        return restricted(local, span)

    exact_shapes()
    monkeypatch.setattr(head_start, "_MANY_FITS", 0)
    monkeypatch.setattr(problem, "restricted", counted)
    monkeypatch.setenv("JAXIC_CACHE_DIR", "")
    work = workloads.mailing(2**15)
    model, masks = jaxic.Model(jaxic.Binomial(), outcome="regression"), work.masks[::16]
    found = jaxic.score(model, work.data, masks)
    assert_allclose(found.value, baselines.numpy_loop(work, masks), rtol=1e-12)
    assert len(masks) < len(passes) < 2 * len(masks)  # the others are the largest fit's


@pytest.mark.long
@pytest.mark.parametrize("family", [jaxic.StudentT(), jaxic.DensityPower("gaussian")], ids=str)
def test_a_candidate_over_many_nodes_is_the_smaller_models_own_fit(family):
    data = study(lambda rng, eta: eta + rng.standard_t(3, len(eta)), n=2100)
    data = jaxic.Data(data.y, data.treatment, data.x, data.z, outcome_z=data.x[:, 0, ::2])
    model, masks = jaxic.Model(family, outcome="regression"), [*itertools.product([1], [0, 1], [0])]
    for mask, penalty in zip(masks, jaxic.score(model, data, masks).penalty, strict=True):
        x = data.x[..., np.array(mask, bool)]
        smaller = jaxic.Data(data.y, data.treatment, x, data.z, outcome_z=data.outcome_z)
        with jax.enable_x64():
            assert_allclose(penalty, jaxic.dric(model, smaller).penalty, rtol=1e-8)
