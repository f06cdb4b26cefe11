"""The three conventions for the intercept, and the remedies that errors name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, changed, confounded, ipw, said_by, study

import jaxic

DATA, MASKS = study(n=250), [[1, 1, 0]]
SEEN = np.arange(250) % 4 > 0
WITH_ONES = np.column_stack([np.ones(250), DATA.z])
BY_LEVEL = np.column_stack([DATA.z > 0, DATA.z <= 0])[:, ::2]


@pytest.mark.parametrize(
    ("columns", "warns"), [(DATA.z, True), (WITH_ONES, False), (BY_LEVEL, False)]
)
@pytest.mark.parametrize("name", ["outcome_z", "censoring_z"])
def test_whole_designs_without_a_constant_are_warned_of(name, columns, warns):
    model = jaxic.Model(jaxic.Gaussian(1.0), outcome="regression", censoring="logit")
    data = changed(DATA, observed=SEEN, **{name: 1.0 * columns})
    assert (f"{name} span no constant" in said_by(lambda: jaxic.score(model, data, MASKS))) == warns


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"confounders": "0 + a + b"}, "propensity"),
        ({"outcome_model": "a + b - 1", "criterion": "dric"}, "outcome"),
        ({"confounders": "0 + C(group) + a + b"}, None),
    ],
)
def test_formulas_without_a_constant_are_warned_of(options, model):
    said = said_by(lambda: ipw("y ~ t", confounded(), **options))
    assert f"the {model} model span no constant" in said if model else "constant" not in said


def log_e(alpha, z):
    return jax.nn.log_softmax(jnp.array([0.0, alpha[0] + z @ alpha[1:]]))


@pytest.mark.parametrize("size", [3, 4])
def test_a_propensity_that_adds_its_own_intercept_is_told_what_to_write(size):
    with pytest.raises(jaxic.JaxicError, match=r"starts with an intercept.*'0 \+ \.\.\.'"):
        ipw("y ~ t", confounded(), propensity=jaxic.Propensity(log_e, np.zeros(size)))


def test_and_that_remedy_works():
    own = {"propensity": jaxic.Propensity(log_e, np.zeros(3)), "confounders": "0 + a + b"}
    assert_same_fit(ipw("y ~ t", confounded(), **own), ipw("y ~ t", confounded()), 1e-7)


def test_a_family_that_fails_at_zero_is_told_of_start_eta():
    def log_f(y, eta):
        return jnp.log(eta) - y * eta

    frame = confounded().eval("y = exp(y / 4)")
    with pytest.raises(jaxic.FitError, match="start_eta="):
        ipw("y ~ t", frame, family=jaxic.Family(log_f))
    result = ipw("y ~ t", frame, family=jaxic.Family(log_f, start_eta=lambda y: 1 / y))
    untreated = frame["t"] == 0
    mean = np.average(frame["y"][untreated], weights=result.weights[untreated])
    assert result.params["Intercept"] == pytest.approx(1 / mean)


def test_people_lost_from_a_history_are_sent_to_dropout():
    data = jaxic.Data(DATA.y, DATA.treatment, DATA.x[:, 0], DATA.z, observed=SEEN, id=range(250))
    density = jaxic.Density(lambda alpha, a, z: -((a - z @ alpha) ** 2), np.zeros(2))
    with pytest.raises(jaxic.InputError, match="dropout="):
        jaxic.score(jaxic.Model(jaxic.Gaussian(), density, censoring="logit"), data, MASKS, "ipwic")
