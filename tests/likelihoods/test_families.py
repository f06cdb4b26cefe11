"""Every family and robust loss, against SciPy and against refits under perturbed case weights."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import changed, study
from numpy.testing import assert_allclose
from oracle import (
    check_by_refitting,
    check_doubly_robust_estimate,
    inverse_weights,
    logit_fit,
    own_rows,
)
from scipy import stats
from scipy.special import expit

import jaxic

N = 120
GROUPS = np.arange(N) // 15  # perturbing a cluster at a time keeps the refits few
TRIALS = 1.0 + np.arange(N) % 9
OFFSET = np.log(0.5 + np.arange(N) % 4)


def logit_normal(eta):
    u = np.linspace(-9, 9, 181)
    return expit(np.add.outer(eta, u)) @ stats.norm.pdf(u) * (u[1] - u[0])


def negative_binomial(eta, extra):
    size = np.exp(extra[0])
    return stats.nbinom(size, size / (size + np.exp(eta)))


FAMILIES = {
    "estimated scale": (jaxic.Gaussian("estimate"), lambda e, k: stats.norm(e, np.exp(k[0])), {}),
    "student t": (jaxic.StudentT(5), lambda e, k: stats.t(5, e, np.exp(k[0])), {}),
    "gamma": (
        jaxic.Gamma(),
        lambda e, k: stats.gamma(np.exp(k[0]), scale=np.exp(e - k[0])),
        {},
    ),
    "negative binomial": (jaxic.NegativeBinomial(), negative_binomial, {}),
    "rate": (jaxic.Poisson(), lambda e, _: stats.poisson(np.exp(e + OFFSET)), {"offset": OFFSET}),
    "trials": (jaxic.Binomial(), lambda e, _: stats.binom(TRIALS, expit(e)), {"trials": TRIALS}),
    "probit": (jaxic.Binomial("probit"), lambda e, _: stats.bernoulli(stats.norm.cdf(e)), {}),
    "cloglog": (jaxic.Binomial("cloglog"), lambda e, _: stats.bernoulli(-np.expm1(-np.exp(e))), {}),
    "logit-normal": (jaxic.LogitNormal(), lambda e, _: stats.bernoulli(logit_normal(e)), {}),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_family(name):
    family, distribution, extra = FAMILIES[name]

    def draw(rng, eta):
        if name == "trials":
            return rng.binomial(TRIALS.astype(int), expit(eta))
        return distribution(eta - 0.5, [0.3]).rvs(random_state=rng)

    data = study(draw, cluster=GROUPS, **extra)
    w = inverse_weights(logit_fit(data.z, data.treatment), data.treatment)

    def scored(theta):
        fitted = distribution(own_rows(data) @ theta[:3], theta[3:])
        return w * getattr(fitted, "logpmf" if hasattr(fitted, "pmf") else "logpdf")(data.y)

    model = jaxic.Model(family, outcome="regression")
    theta = check_by_refitting(model, data, "dric", scored)
    objective = check_doubly_robust_estimate(theta, data, w, distribution)
    if name in ("rate", "estimated scale"):
        # These take g from moments, which omit a constant that ADRIC's loss has to put back.
        loss = jaxic.score(model, data, np.ones((1, 3)), "adric").loss[0]
        assert_allclose(loss, -2 * objective(theta).sum(), rtol=1e-8)


def laplace_like(y, eta):
    return -jnp.log(jnp.pi * jnp.cosh(y - eta))


def divergence(wrapper, density, integral, power):
    if wrapper is jaxic.DensityPower:
        return density**power / power - integral / (1 + power)
    return density**power / (power * integral ** (power / (1 + power)))


@pytest.mark.parametrize(
    ("wrapper", "family", "criterion", "distribution"),
    [
        (jaxic.DensityPower, "gaussian", "dric", lambda e, k: stats.norm(e, np.exp(k[0]))),
        (jaxic.GammaDivergence, "poisson", "ipwic", lambda e, _: stats.poisson(np.exp(e))),
        (
            jaxic.GammaDivergence,
            jaxic.Family(laplace_like),
            "ipwic",
            lambda e, _: stats.hypsecant(e),
        ),
    ],
    ids=["exact", "sum", "quadrature of a user's family"],
)
def test_robust_loss(wrapper, family, criterion, distribution):
    data = study(lambda rng, eta: distribution(eta, [0.0]).rvs(random_state=rng))
    data = changed(data, cluster=GROUPS, y=data.y + 25 * (np.arange(N) % 12 == 0))
    w = inverse_weights(logit_fit(data.z, data.treatment), data.treatment)

    def scored(theta):
        fitted = distribution(own_rows(data) @ theta[:3], theta[3:])
        grid = np.arange(-40, 60, 1 if family == "poisson" else 0.125)[:, None]
        density = fitted.pmf if family == "poisson" else fitted.pdf
        integral = (density(grid) ** 1.4).sum(0) * (grid[1] - grid[0])
        return w * divergence(wrapper, density(data.y), integral, 0.4)

    model = jaxic.Model(wrapper(family, 0.4), outcome="regression")
    theta = check_by_refitting(model, data, criterion, scored)
    assert abs(theta[0] - 0.2) < 0.5  # the outliers would move the plain intercept by about 2


@pytest.mark.long
def test_robust_criterion_finds_the_true_model_among_outliers():
    masks = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
    robust, plain = jaxic.DensityPower("gaussian", 0.4), jaxic.Gaussian()
    found = {robust: 0, plain: 0}
    for seed in range(40):
        data = study(lambda rng, eta: 3 * eta + rng.normal(size=N), seed=seed)
        data = changed(data, y=data.y - 1.2 * data.z[:, 0] + 100 * (np.arange(N) % 10 == 0))
        for family in found:
            score = jaxic.score(jaxic.Model(family, outcome="regression"), data, masks)
            found[family] += score.value.argmin() == 1  # the covariate's effect is cancelled above
    assert found[robust] >= 26  # like AIC, it keeps a null term in about one sample in six
    assert found[plain] <= 10


@pytest.mark.long
def test_a_wide_count_distribution_gets_more_nodes():
    data = study(
        lambda rng, eta: negative_binomial(eta + 2, [0.3]).rvs(random_state=rng), cluster=GROUPS
    )
    model = jaxic.Model(jaxic.NegativeBinomial(), outcome="regression")
    theta = jaxic.score(model, data, np.ones((1, 3))).theta[0]
    w = inverse_weights(logit_fit(data.z, data.treatment), data.treatment)
    check_doubly_robust_estimate(theta, data, w, negative_binomial)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxic.Gaussian(scale=0), "scale must be a number above 0"),
        (lambda: jaxic.Gaussian(scale="estimated"), "Did you mean 'estimate'"),
        (lambda: jaxic.Binomial("probt"), "Did you mean 'probit'"),
        (lambda: jaxic.DensityPower("gaussian", -1), "power must be"),
        (lambda: jaxic.DensityPower(jaxic.DensityPower("gaussian")), "robust already"),
        (lambda: jaxic.Family(laplace_like, support=[1, 1]), "each of them once"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(jaxic.InputError, match=message):
        build()
