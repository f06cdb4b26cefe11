"""Models written as plain functions, and the fast paths against the general one."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_same_scores, changed, study
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from oracle import check_by_refitting, inverse_weights, logit_fit, own_rows
from scipy import stats
from scipy.special import expit

import jaxic

MASKS = np.array(list(itertools.product([False, True], repeat=3)))
BUILT_IN = jaxic.Model(jaxic.Gaussian(1.0), outcome="regression")


def log_f(theta, y, x):
    return norm.logpdf(y, x @ theta)


def log_e(alpha, z):
    return jax.nn.log_softmax(jnp.append(0.0, alpha @ jnp.append(1.0, z)))


def log_p(beta, y, x, z, arm):
    return norm.logpdf(y, beta["mean"][arm] @ jnp.append(1.0, z), jnp.exp(beta["log_sd"][arm]))


def opaque(function):
    """The same function, with its structure hidden so that no fast path applies."""
    return lambda *args: jnp.maximum(function(*args), -1e300)


def plain(likelihood=log_f, propensity=log_e, outcome=log_p, arms=2, theta=None, **options):
    beta = {"mean": np.zeros((arms, 3)), "log_sd": np.zeros(arms)}
    return jaxic.Model(
        jaxic.Likelihood(likelihood, init=np.zeros(3) if theta is None else theta),
        jaxic.Propensity(propensity, init=np.zeros((arms - 1, 3))),
        jaxic.Outcome(outcome, init=beta, **options),
    )


def assert_same_fits(found, expected):
    assert_same_scores(found, expected)
    assert_allclose(found.theta, expected.theta, atol=1e-8)
    assert_allclose(found.cov, expected.cov, atol=1e-9)


def test_three_functions_match_the_built_in_and_are_traced_once_a_call():
    calls = Counter()

    def counted(function):
        return lambda *args: (calls.update([function.__name__]), function(*args))[1]

    model = plain(counted(log_f), counted(log_e), counted(log_p))
    assert_same_fits(jaxic.score(model, study(), MASKS), jaxic.score(BUILT_IN, study(), MASKS))
    assert calls == {"log_f": 1, "log_e": 1, "log_p": 1}


@pytest.mark.long
def test_the_general_path_matches_tables_and_moments():
    model = plain(opaque(log_f), outcome=opaque(log_p))
    masks = np.tile(MASKS, (2, 1))  # enough to repay the tables
    general = jaxic.score(model, study(), masks, "adric")
    assert_same_fits(general, jaxic.score(BUILT_IN, study(), masks, "adric"))


def test_a_likelihood_with_its_own_reverse_derivative():
    @jax.custom_vjp
    def square(r):
        return r**2

    square.defvjp(lambda r: (r**2, r), lambda r, slope: (2 * r * slope,))
    model = plain(lambda theta, y, x: -(square(y - x @ theta) + np.log(2 * np.pi)) / 2)
    assert_same_fits(*(jaxic.score(m, study(), MASKS, "ipwic") for m in (model, BUILT_IN)))


@pytest.mark.long
def test_a_closed_form_expectation():
    def expected(theta, beta, x, z, arm):
        mean = beta["mean"][arm] @ jnp.append(1.0, z)
        return norm.logpdf(mean, x @ theta) - jnp.exp(2 * beta["log_sd"][arm]) / 2

    found = jaxic.score(plain(expected=expected), study(), MASKS, "adric")
    assert_same_fits(found, jaxic.score(BUILT_IN, study(), MASKS, "adric"))


@pytest.mark.long
def test_the_index_path_matches_the_general_path_in_row_blocks():
    data = study(lambda rng, eta: rng.random(len(eta)) < expit(eta), n=2101)

    def bernoulli(y, eta):
        return jnp.where(y == 1, jax.nn.log_sigmoid(eta), jax.nn.log_sigmoid(-eta))

    model = plain(
        lambda theta, y, x: bernoulli(y, x @ theta),
        outcome=lambda beta, y, x, z, arm: bernoulli(y, beta[arm] @ jnp.append(1.0, z)),
        support=[0, 1],
    )
    outcome = jaxic.Outcome(model.outcome.log_p, np.zeros((2, 3)), support=[0, 1])
    built_in = jaxic.score(jaxic.Model(jaxic.Binomial(), outcome="regression"), data, MASKS)
    assert_same_fits(jaxic.score(changed(model, outcome=outcome), data, MASKS), built_in)
    own = jaxic.Model(jaxic.Family(bernoulli), outcome="regression")
    assert_same_fits(jaxic.score(own, data, MASKS, chunk_size=3), built_in)
    w = inverse_weights(logit_fit(data.z, data.treatment), data.treatment)
    chance = expit(own_rows(data) @ built_in.theta[-1])
    assert_allclose(built_in.loss[-1], -2 * w @ stats.bernoulli.logpmf(data.y, chance), rtol=1e-10)


@pytest.mark.long
def test_a_likelihood_with_two_indices_in_three_arms():
    def heteroscedastic(theta, y, x):
        return norm.logpdf(y, x @ theta["location"], jnp.exp(x[:2] @ theta["spread"]))

    data = study(arms=3)
    x, w = own_rows(data), inverse_weights(logit_fit(data.z, data.treatment), data.treatment)
    model = plain(heteroscedastic, arms=3, theta={"location": np.zeros(3), "spread": np.zeros(2)})

    def scored(theta):
        return w * stats.norm.logpdf(data.y, x @ theta[:3], np.exp(x[:, :2] @ theta[3:]))

    check_by_refitting(model, data, "dric", scored, p=5)
    masks = {"location": np.array([[1, 0, 1]]), "spread": np.array([[1, 0]])}
    score = jaxic.score(model, data, masks)
    assert (score.theta["location"][0, 1], score.theta["spread"][0, 1]) == (0, 0)

    # Start values of zero are many orders of magnitude from these estimates.
    far = jaxic.score(model, changed(data, y=1e4 * data.y + 1e6), masks)
    assert_allclose(far.penalty, score.penalty, rtol=1e-6)


def test_pure_functions_under_jit_and_vmap(x64):
    data = study()
    found = jax.jit(jax.vmap(lambda mask: jaxic.dric(BUILT_IN, data, mask)))(MASKS)
    assert_same_fits(found, jaxic.score(BUILT_IN, data, MASKS))

    model = jaxic.Model(jaxic.Poisson())
    sets = [study(lambda rng, eta: rng.poisson(np.exp(eta)), seed=seed) for seed in range(3)]
    sets[1] = changed(sets[1], y=sets[1].y - 0.5)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *sets)
    found = jax.jit(jax.vmap(jaxic.ipwic, (None, 0)))(model, stacked)
    assert found.status.tolist() == [0, jaxic.Status.NON_FINITE, 0]
    assert found.value[1] == np.inf
    alone = jaxic.score(model, sets[2], MASKS[-1:], "ipwic")
    assert_allclose(found.value[2], alone.value[0], rtol=1e-10)


def test_a_masked_candidate_is_the_smaller_model(x64):
    data = study()
    masked = jaxic.score(BUILT_IN, data, MASKS, "qicw", estimator="dr")
    alone = jaxic.qicw(BUILT_IN, changed(data, x=data.x[:, :, [0, 2]]), estimator="dr")
    assert (masked.penalty[5], alone.penalty) == (4, 4)
    assert_allclose(masked.value[5], alone.value, rtol=1e-12)
    assert_allclose(masked.cov[5][np.ix_([0, 2], [0, 2])], alone.cov, rtol=1e-9)


@pytest.mark.parametrize("criterion", [jaxic.ipwic, jaxic.dric, jaxic.adric, jaxic.qicw])
def test_pure_functions_refuse_float32(criterion):
    with pytest.raises(jaxic.JaxicError, match="float64"):
        criterion(BUILT_IN, study())


def test_a_failed_candidate_leaves_its_neighbours_alone():
    data = study(lambda rng, eta: rng.random(len(eta)) < expit(eta))
    model, masks = jaxic.Model(jaxic.Binomial()), MASKS[4:]
    clean = jaxic.score(model, data, masks, "ipwic")
    columns = {
        jaxic.Status.SEPARATED: data.y * (data.z[:, 0] > 1),
        jaxic.Status.NOT_IDENTIFIED: np.full(120, 3.0),
    }
    for status, column in columns.items():
        x = data.x.copy()
        x[:, :, 2] = column[:, None]
        score = jaxic.score(model, changed(data, x=x), masks, "ipwic")
        assert score.status.tolist() == [0, status, 0, status]
        assert np.isinf(score.value[1::2]).all()
        assert_allclose(score.value[::2], clean.value[::2], rtol=1e-10)


def huber(y, eta):
    size = jnp.abs(y - eta)
    return -jnp.where(size < 1, size**2 / 2, size - 0.5)


@pytest.mark.long
def test_lbfgs_finishes_what_newton_cannot(x64):
    data, known = study(), jaxic.KnownPropensity(0.5)
    far, model = changed(data, y=data.y + 50), jaxic.Model(jaxic.Family(huber), known)
    # At the start every residual is on the linear part, where there is no curvature.
    assert jaxic.ipwic(model, far).status == jaxic.Status.NOT_CONVERGED
    near = jaxic.ipwic(model, data)
    assert_allclose(jaxic.score(model, far, MASKS[-1:], "ipwic").value, near.value, rtol=1e-9)
    own = jaxic.ipwic(changed(model, optimizer=optax.adam(1.0)), far)
    assert_allclose(own.value, near.value, rtol=1e-9)


def wrong_shape(theta, y, x):
    return x * theta


def branching(theta, y, x):
    return x @ theta if y > 0 else 0.0


def undefined(theta, y, x):
    return jnp.log(x @ theta - 1)


def unnormalized(alpha, z):
    return log_e(alpha, z) + 0.1


def too_many_arms(alpha, z):
    return jnp.zeros(3)


def single_precision(beta, y, x, z, arm):
    return log_p(beta, y, x, z, arm).astype(jnp.float32)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (plain(wrong_shape), r"wrong_shape\) returned shape \(3,\)"),
        (plain(branching), "branching.*jnp.where"),
        (plain(propensity=too_many_arms), r"too_many_arms\) returned shape \(3,\)"),
        (plain(outcome=single_precision), "single_precision.*float32"),
        (plain(support="count"), "must be a count"),
    ],
)
def test_a_faulty_function_is_named_before_any_fit(model, message):
    with pytest.raises(jaxic.InputError, match=message):
        jaxic.score(model, study(), MASKS)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (plain(undefined), "undefined.*NaN"),
        (plain(propensity=unnormalized), "unnormalized.*sum to one"),
    ],
)
def test_a_function_with_wrong_values_is_named(model, message):
    with pytest.raises(jaxic.JaxicError, match=message):
        jaxic.score(model, study(), MASKS, "ipwic")


def test_inaccurate_quadrature_is_reported(x64):
    def cauchy(beta, y, x, z, arm):
        return jax.scipy.stats.cauchy.logpdf(y, beta[arm])

    model = jaxic.Model(
        jaxic.Gaussian(1.0), jaxic.KnownPropensity(0.5), jaxic.Outcome(cauchy, np.zeros(2))
    )
    score = jaxic.dric(model, study())
    assert (score.status, score.value) == (jaxic.Status.INACCURATE_QUADRATURE, np.inf)


@pytest.mark.parametrize(
    ("changes", "masks", "message"),
    [
        ({"treatment": study().treatment + 1}, MASKS, "arms 0 to 1"),
        ({"treatment": np.zeros(120)}, MASKS, "Arm 1 has no units"),
        ({"x": study().x[:, 0]}, MASKS, r"\(N, H, p\)"),
        ({"z": study().z[1:]}, MASKS, "z must have 120 rows"),
        ({"y": np.full(120, np.nan)}, MASKS, "y holds a NaN"),
        ({"weights": -np.ones(120)}, MASKS, "must not be negative"),
        ({}, MASKS[0], r"shape \(M, 3\)"),
        ({}, [[0, 1, 2]], "not indices"),
    ],
)
def test_bad_arrays(changes, masks, message):
    with pytest.raises(jaxic.InputError, match=message):
        jaxic.score(BUILT_IN, changed(study(), **changes), masks)


@pytest.mark.long
def test_custom_likelihood_example():
    from examples import survival

    result = survival.main()
    assert {"age", "stage"} <= set(result.best.terms)
    assert abs(result.best.params["treat"] - survival.TRUE_EFFECT) < 3 * result.best.bse["treat"]
