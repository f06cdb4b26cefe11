"""The default outcome model: one regression for all arms wherever each arm's would extrapolate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from helpers import assert_same_fit, said_by, warnings_ignored
from numpy.testing import assert_allclose

import jaxic
from examples.outcome_models import BASES, CANDIDATES, WORLDS, excess_risk, sample

SINE = WORLDS["a sine, 0.6, 500"]
FRAME = sample(WORLDS["a parabola, 1.0, 500"], 0)[0]
FORMULA, OPTIONS = "y ~ a + bs(age, df=6)", {"treatment": "a", "confounders": "age"}


def fit(frame=FRAME, formula=FORMULA, **options):
    with warnings_ignored():
        return jaxic.fit(formula, frame, **OPTIONS | options)


def is_pooled(result):
    return "one regression for all arms" in str(result.summary())


def by_hand(frame, case_weights, target="ATE"):
    """The doubly robust estimate, and each row's score of the weighted loss."""
    x = np.stack([model_matrix(FORMULA[3:], frame.assign(a=h)) for h in (0, 1)], axis=1)
    a, y, own = frame["a"].to_numpy(), frame["y"].to_numpy(), (frame.index, frame["a"])
    z = sm.add_constant(frame["age"].to_numpy())
    e = sm.GLM(a, z, sm.families.Binomial(), var_weights=case_weights).fit(tol=1e-13).predict()
    v = np.concatenate([x, frame["age"].to_numpy()[:, None, None] * [[0], [1]]], axis=2)
    m = v @ sm.WLS(y, v[own], case_weights).fit().params
    d, tilt = (a, e) if target == "ATT" else (np.ones(len(a)), 1)
    w = tilt / np.where(a, e, 1 - e)
    bread = np.einsum("n,nhp,nhq->pq", case_weights * d, x, x)
    pull = np.einsum("n,nhp,nh->p", case_weights * d, x, m)
    theta = np.linalg.solve(bread, pull + (case_weights * w * (y - m[own])) @ x[own])
    return theta, (w * (y - x[own] @ theta))[:, None] * x[own]


@pytest.mark.parametrize("target", ["ATE", "ATT"])
def test_the_single_regression_against_refits_under_perturbed_case_weights(target):
    frame = FRAME.query("a == 1 or age < 0.5")[:120].reset_index(drop=True)
    result = fit(frame, family=jaxic.Gaussian(1.0), target=target)
    (theta, scores), steps = by_hand(frame, np.ones(120), target), 1e-5 * np.eye(120)
    influence = np.array(
        [by_hand(frame, 1 + s, target)[0] - by_hand(frame, 1 - s, target)[0] for s in steps]
    )
    assert is_pooled(result)
    assert_allclose(result.params, theta, rtol=1e-7)
    assert_allclose(result.score.penalty, np.sum(scores * influence) / 1e-5, rtol=1e-5)
    assert_allclose(result.bse, np.linalg.norm(influence, axis=0) / 2e-5, rtol=1e-5)


def test_where_no_leverage_passes_the_limit_each_arm_keeps_its_own_regression():
    frame = sample(SINE, 0)[0]
    result = jaxic.fit("y ~ a + other", frame, **OPTIONS)
    assert not is_pooled(result)
    assert_same_fit(result, fit(frame, "y ~ a + other", outcome_model="age + other"), 1e-12)


def test_only_the_target_population_counts():
    """The treated are all young, so their regression would extrapolate to the old untreated."""
    frame = sample(SINE, 0)[0].query("a == 0 or abs(age) < 0.7")
    formula = "y ~ a + age + I(age**2) + I(age**3)"
    assert [is_pooled(fit(frame, formula, target=each)) for each in ("ATE", "ATT")] == [True, False]


def test_relabelling_rescaling_and_counting_rows_change_nothing():
    expected = fit()
    other = FRAME.assign(a=FRAME["a"].map({0: "a", 1: "b"}), age=1e4 * FRAME["age"] + 5)
    assert_same_fit(fit(other.sample(frac=1, random_state=0)), expected, 1e-6)
    counted = FRAME.assign(times=1 + FRAME.index % 2)
    assert_same_fit(
        fit(counted, frequency="times"), fit(counted.loc[counted.index.repeat(counted["times"])])
    )


def test_a_given_model_that_extrapolates_is_kept_and_its_rows_are_named():
    frame = FRAME.set_axis([f"p{k}" for k in FRAME.index])
    said = said_by(lambda: jaxic.fit(FORMULA, frame, outcome_model=BASES[-1], **OPTIONS))
    assert "The outcome model extrapolates" in said
    assert repr(frame.query("a == 0")["age"].idxmin()) in said
    assert not is_pooled(fit(outcome_model=BASES[-1]))


def test_a_formula_that_shares_nothing_is_warned_of():
    said = said_by(lambda: jaxic.fit("y ~ a * bs(age, df=6)", FRAME, **OPTIONS))
    assert "The outcome model extrapolates" in said


def test_arrays_are_warned_of_too():
    x = np.stack([model_matrix(FORMULA[3:], FRAME.assign(a=h)) for h in (0, 1)], axis=1)
    model, masks = jaxic.Model(jaxic.Gaussian(), outcome="regression"), np.ones((1, 8))
    given = (FRAME["y"], FRAME["a"], x, FRAME[["age"]])
    assert "extrapolates" in said_by(lambda: jaxic.score(model, jaxic.Data(*given), masks))
    assert "extrapolates" not in said_by(
        lambda: jaxic.score(model, jaxic.Data(*given, outcome_z=x), masks)
    )


def test_negative_penalties_are_named_and_no_share_passes_the_whole():
    options = OPTIONS | {"candidates": CANDIDATES, "outcome_model": " + ".join(BASES)}
    negative = 0
    for seed in range(12):
        frame, found = sample(WORLDS["a parabola, 1.0, 500"], seed)[0], []
        said = said_by(lambda: found.append(jaxic.select(FORMULA, frame, **options)))  # noqa: B023
        negative += (is_negative := (found[0].table["penalty"] < 0).any())
        assert ("negative, down to" in said) == is_negative
        assert all(int(share) <= 100 for share in pd.Series([said]).str.findall(r"(\d+)% of")[0])
    assert negative


def test_dric_does_not_take_a_sine_for_a_line():
    for seed in range(20):
        with warnings_ignored():
            table = jaxic.select(
                CANDIDATES[0], sample(SINE, seed)[0], candidates=CANDIDATES, **OPTIONS
            ).table
        assert table["n_params"].iloc[0] > 3


@pytest.mark.long
@pytest.mark.parametrize("criterion", ["dric", "adric"])
def test_the_excess_risk_is_near_ipwics(criterion):
    with warnings_ignored():
        own, ipwic = (
            np.mean([excess_risk(WORLDS["a parabola, 1.0, 500"], s, each) for s in range(40)])
            for each in (criterion, "ipwic")
        )
    assert own < 1.5 * ipwic


@pytest.mark.long
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "ordinal", "multinomial"])
def test_every_family_finds_the_known_effect(family):
    frame, rng = sample(SINE._replace(n=3000), 1)[0], np.random.default_rng(0)
    frame = frame.query("a == 0 or age > -1").assign(a=lambda d: d["a"] * (d["age"] < 2))
    eta = 0.5 * frame["a"] + 0.5 * np.sin(frame["age"])
    latent = eta + rng.logistic(size=len(frame))
    y = {
        "binomial": 1 * (latent > 0),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(4, np.exp(eta) / 4),
        "ordinal": np.digitize(latent, [0, 1]),
        "multinomial": np.argmax(rng.gumbel(size=(len(eta), 3)) + np.outer(eta, [0, 1, 1]), 1),
    }
    result = fit(frame.assign(y=y[family]), "y ~ a + bs(age, df=5)", family=family)
    name = "1: a" if family == "multinomial" else "a"
    assert is_pooled(result)
    assert abs(result.params[name] - 0.5) < 3 * result.bse[name] < 0.5
