"""Distributions of a lifetime: the references, refits, known truths, and bad input."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same_fit, said_by, warnings_ignored
from numpy.testing import assert_allclose
from oracle import jacobian
from scipy import integrate

import jaxic
from examples.lifetimes import clinic, lifetimes, true_risk

FITS = json.loads((ROOT / "tests" / "reference_distributions.json").read_text())["fits"]
OPTIONS = {"treatment": "a", "confounders": "z + old"}
TIMED, COMPETING = "Surv(time, status) ~ a + old", "Surv(time, status == 1, competing=status == 2)"
NAMES = [entry["family"] for entry in FITS[:6]]


def weibull(t, eta, extra):
    return jnp.exp(eta) * t ** jnp.exp(extra["log_shape"])


OWN = jaxic.Hazard(weibull, extra={"log_shape": 0.0})


def fit(frame, family="weibull", formula=TIMED, call=jaxic.fit, **options):
    return call(formula, frame, family=family, **OPTIONS | options)


def levels(table):
    return table[table["reference"].isna()].pivot(index="time", columns="arm", values="estimate")


def quick_if(values, is_quick):
    return [own if is_quick(own) else pytest.param(own, marks=pytest.mark.long) for own in values]


@pytest.mark.parametrize(
    "entry", quick_if(FITS, lambda own: own["family"] == "weibull"), ids=lambda own: own["family"]
)
def test_the_references_in_any_unit_of_time(entry):
    frame = pd.read_csv(ROOT / "tests" / "data" / "lifetimes.csv.gz")
    options = {k: v for k, v in entry.items() if k not in ("data", "expected")}
    found, expected = fit(frame, **options), entry["expected"]
    assert found.params.to_dict() == pytest.approx(expected["params"] | expected["extra"], abs=1e-5)
    assert_allclose(found.bse[[*expected["bse"]]], [*expected["bse"].values()], rtol=1e-5)
    assert_allclose(found.score[1:3], [expected["loss"], expected["penalty"]], rtol=1e-5)
    for unit in (365.25, 365.25 * 86400, 0.01):
        cuts = {"periods": unit * np.array(entry["periods"])} if "periods" in entry else {}
        other = fit(frame.eval("entry = entry * @unit\nstop = stop * @unit"), **options | cuts)
        assert_allclose(other.score.penalty, found.score.penalty, rtol=1e-6)
        assert_allclose(other.params["a"], found.params["a"], rtol=1e-6)
    columns = ["estimate", "std_error"]
    curves = other.survival(times=[0.03, 0.2]), found.survival(times=[3, 20])
    assert_allclose(*(own[columns] for own in curves), rtol=1e-5, atol=1e-9)


def test_a_users_hazard_is_its_built_in_twin():
    frame = lifetimes(200, censored=True)
    own, built_in = fit(frame, OWN), fit(frame)
    assert_same_fit(own, built_in, 1e-7)
    assert "hazard_ratio" in own.summary() and "one row a person" in own.summary()
    in_days = fit(frame.eval("time = 365 * time").sample(frac=1, random_state=0), OWN)
    assert_allclose(in_days.bse["a"], own.bse["a"], rtol=1e-6)
    assert_allclose(fit(frame.eval("a = 1 - a")).params["a"], -own.params["a"], rtol=1e-6)


def test_curves_and_restricted_means_past_follow_up():
    frame = lifetimes(200, censored=True)
    model, share = fit(frame), frame["old"].mean()
    intercept, a, old, log_shape = model.params

    def survival(t, arm):
        so_far = np.exp(intercept + a * arm + old * np.arange(2)) * t ** np.exp(log_shape)
        return np.exp(-so_far) @ [1 - share, share]

    table = model.survival(times=[0, 2, 40])
    assert_allclose(levels(table), [[survival(t, h) for h in (0, 1)] for t in (0, 2, 40)])
    assert table.groupby("time")["extrapolated"].all().tolist() == [False, False, True]
    for until in (0.01, 200):
        areas = [integrate.quad(survival, 0, until, (arm,), epsrel=1e-11)[0] for arm in (0, 1)]
        assert_allclose(levels(model.restricted_mean(until)).iloc[0], areas, rtol=1e-7)
    assert "extrapolated" in [own.get_text() for own in model.plot_survival(until=9).texts]


@pytest.mark.long
def test_a_known_truth_under_informative_censoring():
    """Given z and old, the lifetimes are Weibull."""
    frame, times = lifetimes(6000, censored=True), [2, 4]
    truth = np.column_stack([true_risk(arm, times) for arm in (0, 1)])
    formula = "Surv(time, status) ~ a"
    weighted = fit(frame, formula=formula, censoring=True, periods=0.25).survival(times=times)
    errors = weighted.query("quantity == 'survival'")["std_error"].to_numpy().reshape(2, 2)
    assert (np.abs(1 - levels(weighted) - truth) < 3 * errors).all(axis=None)
    assert (truth[1] - 1 + levels(fit(frame, formula=formula).survival(times=[4])) > 0.04).all(
        axis=None
    )


@pytest.mark.long
def test_competing_events_and_late_entry():
    frame = lifetimes(8000, competing=True, late=True)
    formula = COMPETING.replace("(time", "(entry, time") + " ~ a + z + old"
    model = fit(frame, formula=formula)
    assert list(model.params.index[-2:]) == ["log_shape", "competing: log_shape"]
    truth = [0, -0.5, 0.6, 0.4, 0, 0, 0.5, 0, np.log(1.2), 0] - np.log([8, 1, 1, 1, 10, *[1] * 5])
    assert (np.abs(model.params - truth) < 3.5 * model.bse).all()
    theta = model.params.to_numpy()
    x = np.column_stack([np.ones((len(frame), 2)), frame[["z", "old"]]])
    rates, shapes = np.exp(x @ theta[:8].reshape(2, 4).T), np.exp(theta[8:])

    def density(t):
        return np.mean(rates[:, 0] * shapes[0] * t ** (shapes[0] - 1) * np.exp(-rates @ t**shapes))

    incidence = integrate.quad(density, 0, 12)[0]
    assert_allclose(levels(model.survival(times=[12]))[1], incidence, rtol=1e-6)
    lost = integrate.quad(lambda t: (12 - t) * density(t), 0, 12)[0]
    assert_allclose(levels(model.restricted_mean(12))[1], 12 - lost, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "options"), [("generalized_gamma", {}), (OWN, {"censoring": "z", "periods": 2})]
)
def test_against_refits_under_perturbed_case_weights(family, options):
    frame = lifetimes(160, censored=True).assign(site=np.arange(160) % 20)
    ready = fit(frame, family, call=jaxic.prepare, cluster="site", **options)
    data, masks = ready.data, ready.masks[-1:]

    def refit(change):
        perturbed = dataclasses.replace(data, weights=1 + change[data.cluster])
        return jaxic.score(ready.model, perturbed, masks).theta[0]

    influence, score = jacobian(refit, np.zeros(20), 1e-4), jaxic.score(ready.model, data, masks)
    assert_allclose(score.cov[0], influence @ influence.T, rtol=1e-5, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("shape", [-0.8, 0.0])
def test_a_generalized_gamma_whose_shape_is_negative_or_zero(shape):
    frame, rng = lifetimes(2000), np.random.default_rng(1)
    noise = np.log(rng.gamma(shape**-2, shape**2, 2000)) / shape if shape else rng.normal(size=2000)
    days = np.exp(6 + 0.4 * frame["a"] + 0.7 * noise)
    model = fit(frame.assign(time=days.clip(upper=2000), status=days < 2000), "generalized_gamma")
    assert (np.abs(model.params - [6, 0.4, 0, np.log(0.7), shape]) < 3 * model.bse).all()
    assert "time_ratio" in model.summary()


@pytest.mark.long
def test_treatments_that_change_and_regimes():
    frame, formula = clinic(3000, effect=0.0), "Surv(start, stop, status) ~ "
    options = {"confounders": "marker", "id": "id", "periods": 0.25}
    with warnings_ignored():
        history = fit(frame, formula=formula + "a", small_sample="loo", **options)
        regimes = {"never": 0, "if ill": "cum(marker > 0) > 0"}
        rules = fit(frame, formula=formula + "regime", regimes=regimes, **options)
    assert abs(history.params["a"]) < 3 * history.bse["a"]
    gap = rules.survival(times=[3]).iloc[2]
    assert abs(gap["estimate"]) < 3 * gap["std_error"]


@pytest.mark.parametrize(
    ("cumulative", "fault"),
    [
        (lambda t, eta: jnp.exp(eta) * (t + 1), "does not start at 0"),
        (lambda t, eta: jnp.exp(eta) * t * (t - 1), "is negative at time 0.0005"),
        (lambda t, eta: jnp.exp(eta) * t * (6 - t), r"falls just before time 3\.\d"),
        (lambda t, eta: jnp.exp(eta) * t / jnp.sqrt(4 - t), r"is undefined at time 4\.\d"),
    ],
)
def test_a_function_that_is_no_cumulative_hazard(cumulative, fault):
    with pytest.raises(jaxic.InputError, match=fault):
        fit(lifetimes(100), jaxic.Hazard(cumulative))


@pytest.mark.long
def test_a_hazard_that_falls_once_fitted_or_extrapolated():
    frame = lifetimes(600).eval("time = time ** 2 / 5")
    bent = jaxic.Hazard(lambda t, eta, c: jnp.exp(eta) * t * (1 + c * t), extra=0.0)
    model = fit(frame, bent)
    assert "falls just before time" in said_by(lambda: model.survival(times=[60]))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"formula": "time ~ a"}, r"Surv\(time, event\)"),
        ({"family": "poisson"}, "jaxic.Hazard or one of"),
        ({"criterion": "adric", "periods": 1}, "criterion='ipwic'"),
        ({"criterion": "dric"}, r"Use criterion='ipwic'\.$"),
        ({"family": np.array(NAMES)}, r"Only select\(\)"),
        ({"baseline": False}, "omit baseline"),
        ({"family": NAMES}, r"Only select\(\)"),
    ],
)
def test_refusals(options, advice):
    with pytest.raises(jaxic.InputError, match=advice):
        fit(lifetimes(100), **options)


def test_a_lifetime_has_no_robust_loss():
    with pytest.raises(jaxic.InputError, match="no robust loss"):
        jaxic.DensityPower("weibull")


def test_censoring_of_an_outcome_in_two_parts_points_to_surv():
    family = jaxic.Family(lambda y, eta: y[1] * eta - y[0] * jnp.exp(eta))
    said = said_by(
        lambda: fit(
            lifetimes(100),
            family,
            "time + status ~ a",
            jaxic.prepare,
            censoring=True,
            criterion="ipwic",
        )
    )
    assert "weights nothing" in said and "jaxic.Hazard" in said


def test_a_time_ratio_is_told_from_a_hazard_ratio():
    def accelerated(sign):
        return jaxic.Hazard(lambda t, eta, k: (t * jnp.exp(sign * eta)) ** jnp.exp(k), extra=0.0)

    each = (fit(lifetimes(100), accelerated(sign), call=jaxic.prepare) for sign in (-1, 1))
    assert [own._analysis.reading.response.ratio for own in each] == ["time_ratio", None]
    assert not jax.config.jax_enable_x64
