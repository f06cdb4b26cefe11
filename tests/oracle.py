"""The rule by brute force: NumPy and SciPy, finite differences, and refits under case weights."""

import numpy as np
from helpers import changed
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import softmax

import jaxic


def jacobian(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.stack([(function(point + s) - function(point - s)) / (2 * step) for s in steps], -1)


def solved(equations, size):
    result = optimize.root(equations, np.zeros(size), tol=1e-13)
    assert np.abs(result.fun).max() < 1e-8
    return result.x


def softmax_model(z, alpha):
    z = np.column_stack([np.ones(len(z)), z])
    return z, softmax(np.column_stack([0 * z[:, 0], z @ alpha.reshape(-1, z.shape[1]).T]), axis=1)


def logit_fit(z, labels, weights=None):
    seen = np.eye(labels.max() + 1)[labels]
    weights = np.ones(len(z)) if weights is None else weights

    def score(alpha):
        design, e = softmax_model(z, alpha)
        return ((seen - e)[:, 1:].T * weights @ design).ravel()

    return softmax_model(z, solved(score, (seen.shape[1] - 1) * (z.shape[1] + 1)))[1]


def inverse_weights(e, arm, d=None):
    return (1 if d is None else e @ d) / e[np.arange(len(arm)), arm]


def own_rows(data):
    return data.x[np.arange(len(data.x)), data.treatment]


def flat_theta(score):
    import jax

    with jax.enable_x64():
        return np.asarray(ravel_pytree(score.theta)[0])


def check_by_refitting(model, data, criterion, scored=None, **options):
    """Compare with refits. `scored(theta)` gives each unit's weighted log-likelihood."""
    n = len(data.x)
    mask = np.ones((1, options.pop("p", data.x.shape[-1])), bool)
    base = np.ones(n) if data.weights is None else data.weights
    groups = np.arange(n) if data.cluster is None else data.cluster
    members = (groups == np.unique(groups)[:, None]).astype(float)

    def refit(change):
        perturbed = changed(data, weights=base * (1 + change @ members))
        return flat_theta(jaxic.score(model, perturbed, mask, criterion, **options))

    score = jaxic.score(model, data, mask, criterion, **options)
    assert score.status[0] == jaxic.Status.OK
    theta, influence = flat_theta(score), jacobian(refit, np.zeros(len(members)), 1e-4)
    cov = influence @ influence.T
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert_allclose(score.cov[0] / scale, cov / scale, atol=1e-6)
    if scored is not None:
        slopes = members @ jacobian(scored, theta)
        assert_allclose(score.loss[0], -2 * scored(theta).sum(), rtol=1e-8)
        assert_allclose(score.penalty[0], 2 * np.sum(slopes * influence.T), rtol=1e-6)
        if criterion == "ipwic" and "risk" not in options:
            assert_allclose(slopes.sum(0) / np.linalg.norm(slopes, axis=0), 0, atol=1e-6)
    return theta


def check_doubly_robust_estimate(theta, data, w, distribution):
    """Fit each arm's outcome model with SciPy, and check that the DR objective is flat at theta."""
    design = np.column_stack([np.ones(len(data.z)), data.z])
    discrete = hasattr(distribution(0.0, theta[3:]), "pmf")

    def log_f(y, eta, extra):
        frozen = distribution(eta, extra)
        return frozen.logpmf(y) if discrete else frozen.logpdf(y)

    def nodes_for(arm):
        rows = data.treatment == arm

        def total(beta):
            return log_f(data.y, design @ beta[:3], beta[3:])[rows].sum()

        start = optimize.minimize(
            lambda beta: -total(beta), 0 * theta + 0.2, method="Nelder-Mead"
        ).x
        beta = optimize.root(lambda beta: jacobian(total, beta), start).x
        fitted = distribution(design @ beta[:3], beta[3:])
        if discrete:
            values = np.arange(np.max(fitted.isf(1e-14)) + 1)[:, None]
            return values, fitted.pmf(values)
        u = np.linspace(-3, 3, 121)[:, None]  # the tanh-sinh rule, on the quantile scale
        quantiles = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
        mass = np.cosh(u) * quantiles * (1 - quantiles)
        return fitted.ppf(quantiles), mass / mass.sum()

    rules = [nodes_for(arm) for arm in range(data.x.shape[1])]

    def objective(theta):
        value = w * log_f(data.y, own_rows(data) @ theta[:3], theta[3:])
        for arm, (nodes, mass) in enumerate(rules):
            logs = np.where(mass > 0, log_f(nodes, data.x[:, arm] @ theta[:3], theta[3:]), 0)
            value += (1 - w * (data.treatment == arm)) * (mass * logs).sum(0)
        return value

    scores = jacobian(objective, theta)
    assert_allclose(scores.sum(0) / np.linalg.norm(scores, axis=0), 0, atol=1e-5)
    return objective
