"""Families for categories, shares and costs, against refits and against R's WeightIt and survey."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import NHEFS_CONFOUNDERS, ROOT, study
from numpy.testing import assert_allclose
from oracle import check_by_refitting, inverse_weights, logit_fit, own_rows
from scipy import stats
from scipy.special import expit, log_softmax

import jaxic

PEERS = json.loads((ROOT / "tests" / "reference_peers.json").read_text())
N = 240


def bernoulli(y, mean):
    return y * np.log(mean) + (1 - y) * np.log1p(-mean)


def ordinal(y, x, theta):
    above = expit((x @ theta[:3])[:, None] - [-np.inf, 0, theta[3], np.inf])
    return np.log(-np.diff(above))[np.arange(N), y]


def multinomial(y, x, theta):
    return log_softmax(x @ np.vstack([np.zeros(3), theta.reshape(2, 3)]).T, 1)[np.arange(N), y]


def beta(y, x, theta):
    return stats.beta.logpdf(y, *np.exp(theta[3]) * expit([x @ theta[:3], -x @ theta[:3]]))


def category(rng, eta):
    return np.digitize(rng.logistic(eta), [-0.5, 1])


def coin(rng, eta):
    return 1 * (rng.random(N) < 0.3 + 0.08 * eta)


def fraction(rng, eta):
    return rng.beta(8 * expit(eta), 8 * expit(-eta))


FAMILIES = {
    "ordinal": (jaxic.Ordinal(3), category, ordinal),
    "multinomial": (jaxic.Multinomial(3), category, multinomial),
    "beta": (jaxic.Beta(), fraction, beta),
    "quasi-Poisson": (
        jaxic.QuasiPoisson(),
        lambda rng, eta: coin(rng, eta) * rng.exponential(np.exp(eta)),
        lambda y, x, theta: y * (x @ theta) - np.exp(x @ theta),
    ),
    "quasi-binomial": (jaxic.QuasiBinomial(), fraction, lambda y, x, t: bernoulli(y, expit(x @ t))),
    "log link": (jaxic.Binomial("log"), coin, lambda y, x, t: bernoulli(y, np.exp(x @ t))),
    "identity link": (jaxic.Binomial("identity"), coin, lambda y, x, t: bernoulli(y, x @ t)),
}


@pytest.mark.parametrize("criterion", ["ipwic", "dric"])
@pytest.mark.parametrize("name", FAMILIES)
def test_against_refits(name, criterion):
    family, draw, log_f = FAMILIES[name]
    data = study(draw, n=N, cluster=np.arange(N) // 30)
    w = inverse_weights(logit_fit(data.z, data.treatment), data.treatment)
    model = jaxic.Model(family, outcome="regression")
    check_by_refitting(
        model, data, criterion, lambda theta: w * log_f(data.y, own_rows(data), theta)
    )


def nhefs_fit(formula, **options):
    frame = jaxic.datasets.nhefs().dropna()
    frame["gain"] = pd.cut(
        frame["wt82_71"], [-np.inf, 0, 5, np.inf], labels=["lost", "small", "large"]
    )
    options = {
        "treatment": "qsmk",
        "confounders": NHEFS_CONFOUNDERS,
        "criterion": "ipwic",
    } | options
    return jaxic.fit(formula, frame, **options)


def assert_as_weightit(fit, peer, transform=None):
    """Its fits are good to about 1e-5."""
    transform = np.eye(len(fit.params)) if transform is None else np.array(transform)
    assert_allclose(transform @ fit.params, list(peer["coef"].values()), atol=1e-4)
    errors = np.sqrt(np.diag(transform @ fit.cov_params() @ transform.T))
    assert_allclose(errors, list(peer["se_mest"].values()), rtol=1e-4)


@pytest.mark.parametrize("target", PEERS["three_arms"])
def test_three_arms_against_weightit(target):
    options = {"treatment": "exercise", "target": target} | (
        {"treated": 2} if target == "ATT" else {}
    )
    confounders = "sex + race + age + smokeintensity + smokeyrs + wt71"
    fit = nhefs_fit("wt82_71 ~ C(exercise) + sex", confounders=confounders, **options)
    assert_as_weightit(fit, PEERS["three_arms"][target])


def test_ordinal_against_weightit():
    fit = nhefs_fit("gain ~ qsmk + sex + age", family="ordinal")
    thresholds = [[-1, 0, 0, 0, 0], [-1, 0, 0, 0, 1]]
    assert_as_weightit(fit, PEERS["ordinal"], [*np.eye(5)[1:4], *thresholds])


def test_multinomial_against_weightit():
    fit = nhefs_fit("gain ~ qsmk + sex + age", family="multinomial")
    assert_as_weightit(fit, PEERS["multinomial"])
    means = fit.effects().query("quantity == 'mean'")
    assert list(means["category"].unique()) == ["lost", "small", "large"]
    assert_allclose(means.groupby("arm")["estimate"].sum(), 1)


def test_the_penalty_against_surveys_aic():
    chances = nhefs_fit("wt82_71 ~ qsmk").propensity.to_numpy()
    known = {"propensity": jaxic.KnownPropensity(chances), "confounders": None}
    fit = nhefs_fit(PEERS["survey_aic"]["formula"], family="binomial", **known)
    effective = fit.score.penalty / (2 * fit.weights.mean()) * fit.nobs / (fit.nobs - 1)
    assert_allclose(effective, PEERS["survey_aic"]["eff.p"], rtol=1e-5)
