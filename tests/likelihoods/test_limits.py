"""Shapes at the edge of what a family can be."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import confounded, ipw, study
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxic

FRAME = confounded(400)
RNG = np.random.default_rng(0)


def negative_binomial(y, eta, log_size):
    size, mean = jnp.exp(log_size), jnp.exp(eta)
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways - size * jnp.log1p(mean / size) + y * jnp.log(mean / (mean + size))


def student(y, eta, extra):
    return stats.t.logpdf(y, jnp.exp(extra["log_df"]), eta, jnp.exp(extra["log_scale"]))


LIMITS = {
    "poisson": (
        jaxic.Family(negative_binomial, extra=0.0, support="count"),
        RNG.binomial(4, 0.5, 400),
    ),
    "gaussian": (jaxic.Family(student, extra={"log_df": 1.0, "log_scale": 0.0}), RNG.random(400)),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("simpler", "criterion"), [("poisson", "ipwic"), ("poisson", "dric"), ("gaussian", "ipwic")]
)
def test_a_shape_that_runs_to_its_limit_names_the_simpler_family(simpler, criterion):
    family, y = LIMITS[simpler]
    with pytest.raises(jaxic.FitError, match=f"limit.*family='{simpler}'"):
        ipw("y ~ t", FRAME.assign(y=y), family=family, criterion=criterion)


@pytest.mark.long
def test_score_warns_of_it():
    data = study(lambda rng, eta: rng.binomial(4, 0.5, len(eta)))
    with pytest.warns(jaxic.JaxicWarning, match="family='poisson'"):
        jaxic.score(jaxic.Model(LIMITS["poisson"][0]), data, [[1, 0, 0]], "ipwic")


@pytest.mark.long
def test_a_u_shaped_beta_outcome_meets_its_truth_under_dric():
    rng, n = np.random.default_rng(0), 6000
    frame = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    frame["t"] = rng.random(n) < expit(frame["a"])
    mean = expit(-0.3 + 0.5 * frame["t"] + 0.3 * np.tanh(frame["a"]))
    frame["y"] = rng.beta(1.5 * mean, 1.5 * (1 - mean))
    frame = frame[frame["y"] < 1]
    fit = ipw("y ~ t + np.tanh(a)", frame, family="beta", criterion="dric")
    assert_allclose((fit.params - [-0.3, 0.5, 0.3, np.log(1.5)]) / fit.bse, 0, atol=3)


@pytest.mark.parametrize("kind", [object, "category"])
def test_an_ordinal_outcome_is_never_sorted_alphabetically(kind):
    grade = pd.Series(
        np.array(["low", "medium", "high"])[FRAME["event"] + FRAME["group"]], dtype=kind
    )
    with pytest.raises(jaxic.InputError, match="order"):
        ipw("grade ~ t", FRAME.assign(grade=grade), family="ordinal")


@pytest.mark.long
def test_an_ordinal_model_without_an_intercept_keeps_its_thresholds():
    frame = FRAME.assign(grade=FRAME["event"] + FRAME["group"])
    fits = [ipw(f"grade ~ {rhs}", frame, family="ordinal") for rhs in ("t + a", "0 + t + a")]
    assert_allclose(fits[0].score.value, fits[1].score.value, rtol=1e-9)
