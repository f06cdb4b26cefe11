"""Supports, smoothness and derivatives of users' own functions."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import as_frame, changed, ipw, study
from jax.scipy.stats import beta, norm, t
from numpy.testing import assert_allclose
from oracle import jacobian
from scipy import stats
from scipy.special import expit

import jaxic
from examples import tuning
from jaxic._engine.block import fit_block
from jaxic._engine.fitting import Solver
from jaxic._engine.structure import degree

FULL = np.ones((1, 3))


def half_normal(y, eta):
    return jnp.log(2.0) + norm.logpdf(y, 0.0, jnp.exp(eta))


def tobit(y, eta):
    return jnp.where(y == 0, norm.logcdf(-eta), norm.logpdf(y, eta))


def share(y, eta, log_size):
    return beta.logpdf(y, *jnp.exp(log_size) * jax.nn.sigmoid(jnp.array([eta, -eta])))


def above_one(y, eta):
    return norm.logpdf(y, eta) - norm.logcdf(eta - 1)


SUPPORTS = {
    "half-normal": (
        jaxic.Family(half_normal),
        lambda rng, eta: abs(rng.normal(0, np.exp(eta))),
        lambda eta: np.exp(eta) * np.sqrt(2 / np.pi),
    ),
    "tobit": (
        jaxic.Family(tobit),
        lambda rng, eta: np.maximum(rng.normal(eta), 0),
        lambda eta: eta * stats.norm.cdf(eta) + stats.norm.pdf(eta),
    ),
    "beta": (
        jaxic.Family(share, extra=0.0),
        lambda rng, eta: rng.beta(8 * expit(eta), 8 * expit(-eta)),
        expit,
    ),
    "truncated": (
        jaxic.Family(above_one, support=jaxic.Interval(1, np.inf)),
        lambda rng, eta: stats.truncnorm.rvs(-eta, np.inf, eta + 1, random_state=rng),
        lambda eta: stats.truncnorm.mean(1 - eta, np.inf, eta),
    ),
}


@pytest.mark.filterwarnings("ignore:Three of")
@pytest.mark.parametrize("name", SUPPORTS)
def test_means_on_a_support(name):
    family, draw, mean = SUPPORTS[name]
    fit = ipw("y ~ t", as_frame(study(draw)), family=family)
    assert_allclose(fit.effects()["estimate"][:2], mean(fit.params[:2].cumsum()), rtol=1e-6)


@pytest.mark.long
def test_dric_with_a_point_mass_is_that_of_the_closed_form():
    data = study(SUPPORTS["tobit"][1])

    def index(coefficients, z, arm):
        return coefficients[arm, 0] + z @ coefficients[arm, 1:]

    def expected(theta, coefficients, x, z, arm):
        mean, eta = index(coefficients, z, arm), x @ theta
        squares = ((mean - eta) ** 2 + 1) * norm.cdf(mean) + (mean - 2 * eta) * norm.pdf(mean)
        return norm.cdf(-mean) * norm.logcdf(-eta) - squares / 2

    closed = jaxic.Outcome(
        lambda b, y, x, z, arm: tobit(y, index(b, z, arm)), np.zeros((2, 3)), expected=expected
    )
    family = jaxic.Family(tobit, support=jaxic.Interval(0, np.inf, masses=[0]))
    found, wanted = (
        jaxic.score(jaxic.Model(family, outcome=o), data, FULL) for o in ("regression", closed)
    )
    assert_allclose(found.theta, wanted.theta, rtol=1e-6)
    assert_allclose(found.penalty, wanted.penalty, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "draw", "cause"),
    [
        (jaxic.Family(above_one), SUPPORTS["truncated"][1], "support"),
        (jaxic.Family(tobit, support="real"), SUPPORTS["tobit"][1], "point mass at 0"),
    ],
)
def test_a_support_that_does_not_fit_is_asked_for(family, draw, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        jaxic.score(jaxic.Model(family, outcome="regression"), study(draw), FULL, "adric")


@pytest.mark.long
def test_numpyros_negative_binomial():
    data = study(lambda rng, eta: rng.negative_binomial(2.7, 2.7 / (2.7 + np.exp(eta))))
    own = jaxic.Family(lambda y, eta: dist.NegativeBinomial2(jnp.exp(eta), 2.7).log_prob(y))
    found, wanted = (
        jaxic.score(jaxic.Model(family, outcome="regression"), data, FULL)
        for family in (own, jaxic.NegativeBinomial(2.7))
    )
    assert_allclose(found.penalty, wanted.penalty, rtol=1e-6)


@pytest.mark.parametrize(
    "loss", [lambda r: jnp.minimum(r**2, 4.0), jnp.abs], ids=["capped", "absolute"]
)
def test_a_kink_is_named(loss):
    with pytest.raises(jaxic.FitError, match="smooth"):
        ipw("y ~ t", as_frame(study(n=250)), family=jaxic.Family(lambda y, eta: -loss(y - eta)))


def test_hubers_loss_is_smooth_enough():
    def huber(y, eta):
        return -jnp.where(jnp.abs(y - eta) < 1, (y - eta) ** 2 / 2, jnp.abs(y - eta) - 0.5)

    frame = as_frame(study(n=250))
    fit = ipw("y ~ t", frame, family=jaxic.Family(huber))
    clipped = (frame["y"] - fit.params["Intercept"] - fit.params["t"] * frame["t"]).clip(-1, 1)
    assert_allclose((fit.weights * clipped).groupby(frame["t"]).sum(), 0, atol=1e-7)


def statuses(objective, starts, *rows):
    def status(start, *rows):
        return fit_block(objective, start, rows, jnp.ones(len(rows[0])), Solver()).status

    fit = jax.jit(status)
    return Counter(jaxic.Status(int(fit(*each))).name for each in zip(starts, *rows, strict=True))


def network(p, z):
    return p[9:12] @ jnp.tanh(p[:6].reshape(3, 2) @ z + p[6:9]) + p[12]


@pytest.mark.filterwarnings("ignore:The propensity model is separated")
@pytest.mark.long
def test_a_network_that_runs_off_fails_with_a_remedy():
    def log_e(p, z):
        return jax.nn.log_sigmoid(network(p, z) * np.array([-1.0, 1.0]))

    data, causes = study(n=250), []
    usual = jaxic.score(jaxic.Model(jaxic.Gaussian(1.0)), data, FULL, "ipwic").penalty
    # Where a network ends depends on rounding, and a few ends are proper maxima.
    for init in np.random.default_rng(0).uniform(-0.7, 0.7, (20, 13)):
        model = jaxic.Model(jaxic.Gaussian(1.0), jaxic.Propensity(log_e, init))
        try:
            assert_allclose(jaxic.score(model, data, FULL, "ipwic").penalty, usual, rtol=0.3)
        except jaxic.FitError as error:
            causes.append(str(error))
    assert len(causes) >= 17
    assert sum("run off" in cause for cause in causes) >= 5
    no_overlap = jaxic.Status.NO_OVERLAP.message
    assert all("fewer parameters" in cause or no_overlap in cause for cause in causes)


def test_an_outcome_network_that_sharpens_into_steps(x64):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(40, 200, 2))
    y, starts = z[..., 0] / 2 + rng.normal(size=(40, 200)), rng.uniform(-0.7, 0.7, (40, 13))
    found = statuses(lambda p, row: -((row[1] - network(p, row[0])) ** 2), starts, z, y)
    assert found["SEPARATED"] <= 4 < 16 <= found["RAN_OFF"]


def test_a_harmless_limit_is_not_taken_for_running_off_or_for_a_kink(x64):
    def zero_inflated(p, row):
        (z, y), share = row, jax.nn.sigmoid(p[2])
        count = jax.scipy.stats.poisson.pmf(y, jnp.exp(p[0] + p[1] * z))
        return jnp.log(share * (y == 0) + (1 - share) * count)

    # With no excess of zeros, the share ends at its limit or is barely known.
    rng = np.random.default_rng(0)
    z = rng.normal(size=(100, 200))
    found = statuses(zero_inflated, np.zeros((100, 3)), z, rng.poisson(np.exp(0.6 * z)) * 1.0)
    assert set(found) == {"OK", "SEPARATED"}


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (1e7, 1), (0, 1e-5)])
def test_the_outcome_regression_of_a_users_family_far_from_its_start(shift, scale):
    family = jaxic.Family(lambda y, eta, s: norm.logpdf(y, eta, jnp.exp(s)), extra=0.0)
    model, data = jaxic.Model(family, outcome="regression"), study(n=250)
    found = jaxic.score(model, changed(data, y=shift + scale * data.y), FULL)
    assert_allclose(found.penalty, jaxic.score(model, data, FULL).penalty, rtol=1e-7)


def test_a_parameter_that_a_mask_leaves_without_effect():
    def emax(theta, y, x):
        return norm.logpdf(y, theta[0] + theta[1] * x[1] / (jnp.exp(theta[2]) + x[1]))

    data = study(lambda rng, eta: rng.normal(eta, 0.5), n=250, arms=4)
    found = jaxic.score(
        jaxic.Model(jaxic.Likelihood(emax, np.zeros(3))), data, [[1, 0, 1], [1, 1, 0]], "ipwic"
    )
    assert list(found.status) == [jaxic.Status.NOT_IDENTIFIED, jaxic.Status.OK]


@pytest.mark.long
def test_gradients_in_the_data_and_in_a_constant(x64):
    data = study(lambda rng, eta: rng.poisson(np.exp(eta)), n=60)

    def value(at):
        family = jaxic.Family(lambda y, eta: at[0] * (y * eta - jnp.exp(eta)), support="count")
        moved = changed(data, z=data.z + at[1] * data.z**2, x=data.x + at[2] * data.x**2)
        return jaxic.ipwic(jaxic.Model(family), moved, small_sample="loo").value

    at = np.array([1.5, 0.1, 0.1])
    with jax.checking_leaks(), jax.numpy_rank_promotion("raise"):
        backward = jax.jit(jax.grad(value))(at)
    assert_allclose(backward, jax.jit(jax.jacfwd(value))(at), rtol=1e-8)
    assert_allclose(backward, jacobian(jax.jit(value), at), rtol=1e-5)


@pytest.mark.long
def test_the_gradient_of_dric_in_the_outcome(x64):
    data, model = study(n=60), jaxic.Model(jaxic.Gaussian(), outcome="regression")
    both = jax.jit(jax.value_and_grad(lambda y: jaxic.dric(model, changed(data, y=y)).value))
    with jax.checking_leaks(), jax.numpy_rank_promotion("raise"):
        assert_allclose(both(data.y)[1], jacobian(lambda y: both(y)[0], data.y), atol=1e-6)


@pytest.mark.long
def test_the_gradient_of_dric_by_quadrature_with_a_users_reverse_rule(x64):
    @jax.custom_vjp
    def log1p(value):
        return jnp.log1p(value)

    log1p.defvjp(lambda value: (jnp.log1p(value), value), lambda value, up: (up / (1 + value),))
    data = study(n=60)

    def value(at, log1p=jnp.log1p):
        def log_f(y, eta):
            return t.logpdf(0.0, at[0]) - (at[0] + 1) / 2 * log1p((y - eta) ** 2 / at[0])

        model = jaxic.Model(jaxic.Family(log_f, support="real"), outcome="regression")
        return jaxic.dric(model, changed(data, y=data.y + at[1] * data.z[:, 0] ** 2)).value

    at = np.array([6.0, 0.1])
    with jax.checking_leaks(), jax.numpy_rank_promotion("raise"):
        backward = jax.jit(jax.grad(value))(at)
    assert_allclose(backward, np.ravel(jacobian(jax.jit(value), at)), rtol=1e-6)
    assert_allclose(value(at, log1p), value(at), rtol=1e-12)


@pytest.mark.long
def test_tuning_with_optax():
    assert abs(tuning.main() - tuning.TRUE_DF) < 1


def test_the_polynomial_proof_distrusts_what_it_does_not_know(x64):
    def through_a_reference(x):
        held = jax.new_ref(jnp.zeros_like(x))
        held[...] = jnp.exp(x)
        return held[...].sum()

    for function in (lambda x: x.at[0].apply(jnp.exp).sum(), through_a_reference):
        assert degree(function, jnp.ones(3)) == np.inf


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_an_outcome_beyond_float64s_reach(size):
    with pytest.raises(jaxic.InputError, match="other units"):
        ipw("y ~ t", as_frame(study()).eval(f"y = y * {size}"))
