"""The leave-one-out penalty, against its definition and against true refits."""

import jax
import numpy as np
import pytest
from helpers import changed, confounded, ipw, study
from numpy.testing import assert_allclose
from oracle import inverse_weights, logit_fit, own_rows

import jaxic

MODEL = jaxic.Model(jaxic.Gaussian(1.0), outcome="regression")
FULL = np.ones((1, 3))


def refitted_penalty(data, criterion):
    """Every model is fitted again without each unit, in NumPy."""
    n, x = len(data.y), own_rows(data)
    design, in_arm = np.column_stack([np.ones(n), data.z]), np.eye(2)[data.treatment]

    def least_squares(x, y, weights):
        return np.linalg.solve(x.T * weights @ x, x.T * weights @ y)

    def fitted(kept):
        w = inverse_weights(logit_fit(data.z, data.treatment, kept), data.treatment)
        if criterion == "ipwic":
            return least_squares(x, data.y, w * kept), w
        means = np.column_stack(
            [design @ least_squares(design, data.y, kept * a) for a in in_arm.T]
        )
        pseudo = means + in_arm * w[:, None] * (data.y[:, None] - means)
        return least_squares(data.x.reshape(-1, 3), pseudo.ravel(), kept.repeat(2)), w

    theta, w = fitted(np.ones(n))
    without = np.array([fitted(1 - one)[0] for one in np.eye(n)])
    return w @ ((data.y - (x * without).sum(1)) ** 2 - (data.y - x @ theta) ** 2)


@pytest.mark.parametrize("criterion", ["ipwic", "dric"])
def test_it_approaches_true_refits(criterion):
    def gap(n, seed):
        data = study(n=n, seed=seed)
        found = jaxic.score(MODEL, data, FULL, criterion, small_sample="loo").penalty[0]
        return abs(found / refitted_penalty(data, criterion) - 1)

    small, large = (np.mean([gap(n, seed) for seed in range(3)]) for n in (60, 240))
    assert large < min(small / 2, 0.02)


def test_with_known_weights_and_a_quadratic_loss_it_is_exact_for_clusters():
    data = study(cluster=np.arange(120) // 4)
    x, model = own_rows(data), jaxic.Model(jaxic.Gaussian(1.0), jaxic.KnownPropensity(0.5))

    def loss(scored, fitted):
        return 2 * np.sum((data.y - x @ np.linalg.lstsq(x[fitted], data.y[fitted])[0])[scored] ** 2)

    held_out = sum(loss(data.cluster == k, data.cluster != k) for k in range(30))
    found = jaxic.score(model, data, FULL, "ipwic", small_sample="loo").penalty[0]
    assert_allclose(found, held_out - loss(..., ...), rtol=1e-9)


@pytest.mark.long
def test_adric_for_any_likelihood_under_jit_and_vmap(x64):
    """A `Family` takes a low-rank step, and a plain function solves the whole system."""
    data, masks = study(), np.tri(3, dtype=bool)

    def log_f(theta, y, x):
        return jax.scipy.stats.norm.logpdf(y, x @ theta)

    def log_p(beta, y, x, z, arm):
        return jax.scipy.stats.norm.logpdf(y, beta[arm, 0] + z @ beta[arm, 1:])

    plain = jaxic.Model(
        jaxic.Likelihood(log_f, np.zeros(3)), outcome=jaxic.Outcome(log_p, np.zeros((2, 3)))
    )
    found = jax.jit(jax.vmap(lambda mask: jaxic.adric(plain, data, mask, small_sample="loo")))(
        masks
    )
    expected = jaxic.score(MODEL, data, masks, "adric", small_sample="loo")
    assert_allclose(found.penalty, expected.penalty, rtol=1e-8)
    assert_allclose(found.penalty, jaxic.score(MODEL, data, masks, "adric").penalty, rtol=0.15)


def test_a_unit_that_a_term_fits_alone():
    data = study()
    alone = changed(data, x=data.x * np.where(np.arange(120)[:, None, None], [1, 1, 0], 1))
    found = jaxic.score(MODEL, alone, [[1, 1, 0], [1, 1, 1]], "ipwic", small_sample="loo")
    assert list(found.status) == [jaxic.Status.OK, jaxic.Status.HIGH_LEVERAGE]


def test_the_bootstrap_leaves_out_one_copy_of_a_row():
    result = ipw("y ~ t * group", confounded(), jaxic.select, small_sample="loo")
    stability = result.bootstrap(40)
    assert stability.n_failed == 0
    assert 0 < stability.inclusion["group"] < 1
