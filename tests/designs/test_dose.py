"""A dose's normal model is checked, and a Density can take its place."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cohorts import cohort, quiet_fit
from helpers import assert_same_fit, said_by, warnings_ignored
from jax.scipy.stats import norm
from sklearn.linear_model import LogisticRegression

import jaxic
from examples import weight_warnings

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 2000))


def with_dose(dose):
    return pd.DataFrame(
        {"x": X, "a": dose, "y": dose + 2 * X + np.random.default_rng(1).normal(size=2000)}
    )


def fit(frame, formula="y ~ a", **options):
    return jaxic.fit(
        formula, frame, **{"treatment": "a", "confounders": "x", "propensity": "normal"} | options
    )


def normal(alpha, a, z):
    return norm.logpdf(a, z @ alpha[1:], jnp.exp(alpha[0]))


def log_normal(alpha, a, z):
    return normal(alpha, jnp.log(a), z) - jnp.log(a)


@pytest.mark.parametrize(
    ("dose", "said"),
    [
        (0.3 * X + NOISE, ""),
        (np.exp(0.2 * X + 0.5 * NOISE), "is skewed"),
        (0.3 * X + RNG.standard_t(3, 2000).clip(-8, 8), "kurtosis"),
        (0.3 * X + NOISE * np.exp(0.25 * X), "spread that depends"),
    ],
    ids=["normal", "skewed", "long tails", "unequal spread"],
)
def test_the_normal_model_is_checked(dose, said):
    found = said_by(lambda: fit(with_dose(dose)))
    assert said in found and "jaxic.Density" in found if said else not found


@pytest.mark.parametrize(
    "numerator", [None, jaxic.Density(normal, np.zeros(2))], ids=["default", "given"]
)
def test_a_normal_density_is_the_built_in_model(numerator):
    frame = with_dose(0.3 * X + NOISE)
    found = fit(frame, propensity=jaxic.Density(normal, np.zeros(3)), stabilize=numerator)
    assert_same_fit(found, fit(frame), rtol=1e-7)


@pytest.mark.long
def test_a_density_mends_a_skewed_dose():
    frame = with_dose(np.exp(0.25 * X + 0.7 * NOISE))
    with warnings_ignored():
        right, none = (
            fit(frame, propensity=jaxic.Density(log_normal, np.zeros(3))),
            fit(frame, confounders="1"),
        )
    assert abs(right.params["a"] - 1) < 3 * right.bse["a"]
    assert abs(none.params["a"] - 1) > 5 * none.bse["a"]


@pytest.mark.long
def test_a_density_for_a_history():
    logit = jaxic.Density(
        lambda alpha, a, z: -jnp.logaddexp(0, (1 - 2 * a) * (z @ alpha)), np.zeros(3)
    )
    found, expected = (quiet_fit("y ~ a", cohort(), propensity=model) for model in (logit, "logit"))
    assert_same_fit(found, expected, rtol=1e-7)


def test_a_column_made_from_the_dose_is_named():
    frame = with_dose(0.3 * X + NOISE).eval("squared = a**2")
    assert "'squared' follows exactly" in said_by(lambda: fit(frame, "y ~ a + squared"))


MODELS = [LogisticRegression(), LogisticRegression, jaxic.KnownOutcome(0), jaxic.Gaussian(), np.sin]


@pytest.mark.parametrize(
    "option", ["censoring", "stabilize", "confounders", "target", "treated", "truncate", "weights"]
)
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_model_is_refused_where_it_cannot_be_used(option, model):
    with pytest.raises(jaxic.InputError, match=f"^{option} takes"):
        fit(with_dose(NOISE), **{option: model})


@pytest.mark.long
@pytest.mark.parametrize("design", ["a dose", "four visits"])
def test_heavy_tails_are_warned_of_where_coverage_is_poor(design):
    light, heavy = (weight_warnings.rates(design, strength, 1000, 20) for strength in (0.4, 1.5))
    assert light["warned"] <= 0.1
    assert heavy["warned"] >= 0.8
