"""A family that a user writes gets every measure that its built-in twin gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cohorts import cohort, quiet_fit
from helpers import said_by
from jax.scipy import stats
from jax.scipy.special import gammaln
from scipy.special import expit

import jaxic


def bernoulli(chance):
    return lambda y, eta: y * jnp.log(chance(eta)) + (1 - y) * jnp.log1p(-chance(eta))


def mixed_logistic(eta):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return jax.nn.sigmoid(eta + nodes) @ weights / weights.sum()


def negative_binomial(y, eta):
    ways = gammaln(y + 3.0) - gammaln(3.0) - gammaln(y + 1)
    return ways + y * eta + 3 * jnp.log(3.0) - (y + 3) * jnp.log(3 + jnp.exp(eta))


def beta(y, eta):
    return stats.beta.logpdf(y, 20 * jax.nn.sigmoid(eta), 20 * jax.nn.sigmoid(-eta))


def in_categories(chances, **options):
    def log_f(y, *index):
        return jnp.log(chances(*index)) @ (y == np.arange(3))

    return jaxic.Family(log_f, mean=chances, **options)


def ordered(eta, extra):
    above = jax.nn.sigmoid(eta - jnp.append(0.0, extra["cut"]))
    return -jnp.diff(jnp.concatenate([jnp.ones(1), above, jnp.zeros(1)]))


def softmax(eta):
    return jax.nn.softmax(jnp.append(0.0, eta))


OWN = jaxic.Family
BERNOULLI = OWN(lambda y, eta: y * eta - jnp.logaddexp(0, eta))
POISSON = OWN(lambda y, eta: y * eta - jnp.exp(eta) - gammaln(y + 1))
NORMAL = OWN(lambda y, eta: stats.norm.logpdf(y, eta, 2.0))
# The built-in family, its twin, and the kind of outcome.
TWINS = {
    "binomial": ("binomial", BERNOULLI, "event"),
    "poisson": ("poisson", POISSON, "event"),
    "multinomial": ("multinomial", in_categories(softmax, indices=2), "causes"),
    "ordinal": ("ordinal", in_categories(ordered, extra={"cut": np.ones(1)}), "causes"),
    "probit": ("probit", OWN(bernoulli(stats.norm.cdf)), "event"),
    "cloglog": ("cloglog", OWN(bernoulli(lambda eta: -jnp.expm1(-jnp.exp(eta)))), "event"),
    "logit_normal": ("logit_normal", OWN(bernoulli(mixed_logistic)), "event"),
    "quasi_poisson": ("quasi_poisson", OWN(lambda y, eta: y * eta - jnp.exp(eta)), "event"),
    "negative_binomial": (jaxic.NegativeBinomial(3.0), OWN(negative_binomial), "event"),
    "gaussian": (jaxic.Gaussian(2.0), NORMAL, "amount"),
    "student_t": (jaxic.StudentT(4, 1.0), OWN(lambda y, eta: stats.t.logpdf(y, 4, eta)), "amount"),
    "gamma": (
        jaxic.Gamma(4.0),
        OWN(lambda y, eta: stats.gamma.logpdf(y, 4.0, scale=jnp.exp(eta) / 4)),
        "share",
    ),
    "beta": (jaxic.Beta(20.0), OWN(beta), "share"),
    "quasi_binomial": ("quasi_binomial", BERNOULLI, "share"),
}
QUICK = ("binomial", "poisson", "multinomial")


def rows_of(kind):
    rows = cohort("event" if kind in ("event", "causes") else "repeated", n=400)
    rng = np.random.default_rng(1)
    if kind == "causes":
        return rows.assign(y=rows["y"] * rng.integers(1, 3, len(rows)))
    rows["at_risk"] = np.log(np.where(rows["y"] == 1, rng.uniform(0.1, 1, len(rows)), 1))
    return rows.assign(y=expit(rows["y"] / 3)) if kind == "share" else rows


def reports(family, kind, **options):
    """Every measure, and everything that is said."""
    rows, found = rows_of(kind), []

    def ask():
        result = jaxic.fit(
            "y ~ a + t", rows, treatment="a", confounders="x + lag(a)", id="person", time="t",
            family=family, **options,
        )  # fmt: skip
        found.append(result.effects("ratio" if kind != "amount" else "difference", alpha=1e-9))
        if kind in ("event", "causes"):
            found.extend([result.survival(), result.restricted_mean(1)])

    return said_by(ask), found


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK)) for name in TWINS]
)
def test_every_measure(name):
    *families, kind = TWINS[name]
    for options in [{}, {"offset": "at_risk"}][: 1 + (kind != "causes")]:
        (said, expected), (own_said, found) = (reports(each, kind, **options) for each in families)
        assert own_said == said
        assert len(found) == len(expected) > 0
        for own, table in zip(found, expected, strict=True):
            pd.testing.assert_frame_equal(own, table, rtol=1e-5, check_dtype=False)
            assert own.attrs == table.attrs


@pytest.mark.parametrize(
    "name",
    ["binomial", *(pytest.param(n, marks=pytest.mark.long) for n in ("poisson", "gaussian"))],
)
def test_adric_for_regimes_takes_a_canonical_twin(name):
    *families, kind = TWINS[name]
    options = {"regimes": {"never": 0, "always": 1}, "criterion": "adric"}
    expected, found = (
        quiet_fit("y ~ regime", rows_of(kind), family=each, **options) for each in families
    )
    np.testing.assert_allclose(found.score[:3], expected.score[:3], rtol=1e-8)
    with pytest.raises(jaxic.InputError, match="canonical link"):
        quiet_fit("y ~ regime", rows_of("event"), family=TWINS["probit"][1], **options)
