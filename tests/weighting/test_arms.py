"""Every kind of weight, against refits under perturbed case weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import changed, study
from numpy.testing import assert_allclose
from oracle import check_by_refitting, inverse_weights, logit_fit, own_rows, softmax_model, solved
from scipy import stats

import jaxic

UNIT = jaxic.Gaussian(scale=1.0)


def check(data, w, criterion, options=None, **parts):
    def scored(theta):
        return w * stats.norm.logpdf(np.nan_to_num(data.y), own_rows(data) @ theta)

    model = jaxic.Model(UNIT, outcome="regression", **parts)
    return check_by_refitting(model, data, criterion, scored, **(options or {}))


@pytest.mark.parametrize("criterion", ["ipwic", "dric"])
@pytest.mark.parametrize("d", [[1, 1], [0, 1], [1, 0, 0.5]], ids=str)
def test_targets(d, criterion):
    data = study(arms=len(d))
    w = inverse_weights(logit_fit(data.z, data.treatment), data.treatment, d)
    check(data, w, criterion, target=d)


def test_known_propensity():
    data = study()
    e = softmax_model(data.z, np.array([0, 0.5, -0.3]))[1]
    check(data, inverse_weights(e, data.treatment), "ipwic", propensity=jaxic.KnownPropensity(e))


@pytest.mark.long
def test_probit_propensity():
    data = study()
    e = sm.Probit(data.treatment, sm.add_constant(data.z)).fit(disp=False, tol=1e-12).predict()
    check(data, 1 / np.where(data.treatment, e, 1 - e), "ipwic", propensity="probit")


@pytest.mark.long
def test_balance_in_three_arms():
    data, d = study(arms=3), np.array([1, 0, 0.5])
    seen = np.eye(3)[data.treatment]

    def imbalance(alpha):
        z, e = softmax_model(data.z, alpha)
        return ((seen[:, 1:] - seen[:, :1]).T * inverse_weights(e, data.treatment, d) @ z).ravel()

    w = inverse_weights(softmax_model(data.z, solved(imbalance, 6))[1], data.treatment, d)
    check(data, w, "dric", propensity="balance", target=d)


@pytest.mark.long
def test_a_users_own_equations():
    def log_e(alpha, z):
        return jax.nn.log_softmax(jnp.array([0.0, alpha["level"] + z @ alpha["slopes"]]))

    def calibration(alpha, z, arm):
        return (arm * jnp.exp(-log_e(alpha, z)[1]) - 1) * jnp.append(1.0, z)

    data = study()

    def in_numpy(alpha):
        z, e = softmax_model(data.z, alpha)
        return (data.treatment / e[:, 1] - 1) @ z

    w = inverse_weights(softmax_model(data.z, solved(in_numpy, 3))[1], data.treatment)
    own = jaxic.Propensity(log_e, {"level": 0.0, "slopes": np.zeros(2)}, equations=calibration)
    check(data, w, "ipwic", propensity=own)


def test_observed_risk():
    data = study()
    tilt = logit_fit(data.z, data.treatment)[:, 1]
    check(data, tilt, "dric", {"risk": "observed"}, target="ATT")


def test_observed_risk_penalty_tends_to_twice_the_parameters():
    data = study(lambda rng, eta: rng.normal(size=len(eta)), n=40_000)
    known = jaxic.KnownPropensity(softmax_model(data.z, np.array([0, 0.5, -0.3]))[1])
    score = jaxic.score(jaxic.Model(UNIT, known), data, np.ones((1, 3)), "ipwic", risk="observed")
    assert_allclose(score.penalty, 6, rtol=0.03)


def test_overlap_weights():
    data = study(arms=3)
    e = logit_fit(data.z, data.treatment)
    check(data, inverse_weights(e, data.treatment) / (1 / e).sum(1), "ipwic", target="ATO")


def test_truncation():
    data = study()
    e = logit_fit(data.z, data.treatment)
    assert (e < 0.3).any()
    check(data, inverse_weights(e.clip(0.3, 0.7), data.treatment), "dric", truncate=0.3)


@pytest.mark.parametrize("criterion", ["ipwic", "dric"])
def test_clusters_sampling_censoring_and_stabilising_together(criterion):
    rng = np.random.default_rng(1)
    data = study(weights=rng.uniform(1, 4, 120), cluster=rng.integers(30, size=120))
    observed = rng.random(120) < 0.75 + 0.15 * np.tanh(data.z[:, 0])
    data = changed(data, observed=observed, y=np.where(observed, data.y, np.nan))
    v, arm = data.weights / data.weights.mean(), data.treatment
    seen = logit_fit(np.column_stack([data.z, arm]), observed.astype(int), v)[:, 1]
    shares = np.bincount(arm, v * observed) / v.sum()
    w = v * observed / seen * shares[arm] * inverse_weights(logit_fit(data.z, arm, v), arm)
    check(data, w, criterion, censoring="logit", stabilize=True)


@pytest.mark.parametrize("criterion", ["ipwic", "dric"])
def test_the_papers_matrices_rebuild_the_penalty(criterion):
    data, mask, inv = study(arms=3), np.array([True, False, True]), np.linalg.inv
    model = jaxic.Model(UNIT, outcome="regression", target=[1, 0, 0.5])
    m = jaxic.matrices(model, data, mask, criterion)
    penalty = jaxic.score(model, data, [mask], criterion).penalty[0]
    assert_allclose(m.C1, -inv(m.A) @ m.Lambda1.T @ inv(m.I1), atol=1e-10)
    if criterion == "ipwic":
        rebuilt = np.trace(inv(m.A) @ (m.B - m.Lambda2 @ inv(m.I1) @ m.Lambda1))
        assert m.I2 is None
    else:
        rebuilt = np.trace(inv(m.A) @ (m.B + m.D1)) + m.D2 + m.D3
    assert_allclose(2 * rebuilt, penalty, rtol=1e-10)

    z, e = np.column_stack([np.ones(120), data.z]), logit_fit(data.z, data.treatment)
    assert_allclose(m.I1[:3, :3], (z.T * e[:, 1] * (1 - e[:, 1])) @ z / 120, rtol=1e-6)


def test_small_sample_divides_by_one_minus_leverage():
    data = study()
    e = softmax_model(data.z, np.array([0, 0.5, -0.3]))[1]
    x, w = own_rows(data), inverse_weights(e, data.treatment)
    bread = np.linalg.inv(x.T * w @ x)
    leverage = w * np.einsum("np,pq,nq->n", x, bread, x)
    squared = w * (data.y - x @ bread @ (x.T * w @ data.y)) ** 2
    model = jaxic.Model(UNIT, jaxic.KnownPropensity(e))
    score = jaxic.score(model, data, np.ones((1, 3)), "ipwic", small_sample=True)
    assert_allclose(score.penalty, 2 * np.sum(squared * leverage / (1 - leverage)), rtol=1e-10)

    alone = data.x.copy()
    alone[:, :, 2] = (np.arange(120) == 0)[:, None]
    score = jaxic.score(model, changed(data, x=alone), np.ones((1, 3)), "ipwic", small_sample=True)
    assert score.status[0] == jaxic.Status.HIGH_LEVERAGE


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ({"target": "ATO"}, {}, "Overlap weights"),
        ({}, {"criterion": "adric", "risk": "observed"}, "no observed-data form"),
        ({}, {"criterion": "qicw", "small_sample": True}, "count of parameters"),
        ({}, {"estimator": "ipw"}, "Only qicw"),
        ({"likelihood": jaxic.DensityPower(UNIT)}, {"criterion": "qicw"}, "robust loss"),
        ({"propensity": "balance", "truncate": 0.1}, {}, "undo the balance"),
        ({"outcome": None}, {}, "needs an outcome model"),
        ({"censoring": "logit"}, {}, "must be given together"),
        ({"target": [1, -1]}, {}, "must not be negative"),
        ({"propensity": jaxic.KnownPropensity([0.5, 0.6])}, {}, "sum to one"),
    ],
)
def test_unsupported_combinations_are_refused(parts, options, message):
    model = jaxic.Model(**{"likelihood": UNIT, "outcome": "regression"} | parts)
    with pytest.raises(jaxic.InputError, match=message):
        jaxic.score(model, study(), np.ones((1, 3)), **options)
