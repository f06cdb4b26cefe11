"""The baseline hazard follows the data, however its events are spread."""

import numpy as np
import pytest
from follow_up import aalen_johansen, entrants, fit, plain, risks, said, until
from helpers import said_by
from numpy.testing import assert_allclose

import jaxic

COMPETING = "Surv(t, d == 1, competing=d == 2)"


def assert_follows_the_data(frame, formula, times, within, **options):
    result = fit(frame, formula, **options)
    assert_allclose(risks(result, times), aalen_johansen(frame, result.weights, times), atol=within)


def test_each_cause_has_its_own_steps():
    frame, rng = entrants(2000)
    frame = until(frame, 4 * rng.weibull(3, 2000), 6)
    at_once = rng.random(2000) < 0.08
    frame.loc[at_once, ["t", "d"]] = rng.uniform([0.01, 2], [0.1, 2], (at_once.sum(), 2))
    assert_follows_the_data(frame, f"{COMPETING} ~ a", [1, 3], 0.03)


@pytest.mark.parametrize("periods", [None, 0.5])
def test_there_is_no_hazard_after_the_last_event(periods):
    frame, rng = entrants(3000)
    frame = until(frame, np.where(rng.random(3000) < 0.7, rng.uniform(0, 2, 3000), np.inf), 10)
    result = fit(frame, periods=periods)
    found = risks(result, [2, 10])
    assert_allclose(found[0], found[1], atol=1e-12)
    assert_allclose(found.mean(), frame.d.mean(), atol=0.01)


def test_each_listed_cut_is_a_step_and_follow_up_starts_at_entry():
    frame, rng = entrants()
    frame = until(frame, 3 * rng.weibull(2.5, len(frame)), 4)
    listed, inner = (fit(frame, periods=[*first, 0.5, 1.5, 2, 4]) for first in ([0], []))
    assert_allclose(risks(listed, [0.5]).mean(), (frame.t <= 0.5).mean(), atol=0.001)
    assert_allclose(inner.params, listed.params)


def on_the_scale_of_age():
    frame, rng = entrants(2000)
    entry = rng.uniform(60, 70, 2000)
    return until(frame.assign(entry=entry), entry + rng.exponential(16, 2000), entry + 15)


def test_time_with_nobody_at_risk_adds_no_risk_and_is_named():
    frame, formula = on_the_scale_of_age(), "Surv(entry, t, d) ~ a"
    assert not said(frame, formula)
    frame.loc[0, ["entry", "t", "d"]] = 20, 25, 0
    assert "Nobody is at risk from 25 to 60" in said(frame, formula)
    assert_allclose(risks(fit(frame, formula), [59]), 0, atol=1e-12)
    frame.loc[[0, 1], ["entry", "t", "d"]] = [[20, 62, 0], [20, 30, 1]]
    assert "Few are at risk at the event at 30, only 2" in said(frame, formula)


def test_a_term_in_time_does_not_depend_on_the_clocks_origin():
    frame = on_the_scale_of_age()
    moved = frame.assign(entry=frame.entry - 60, t=frame.t - 60)
    first, second = (fit(own, "Surv(entry, t, d) ~ a + a:t") for own in (frame, moved))
    assert_allclose(first.params["a:t"], second.params["a:t"], rtol=1e-6)


def test_coarse_times_are_named_and_the_advice_mends_them():
    frame = plain(4000, mean=2.5)
    assert not said(frame.assign(t=np.ceil(365 * frame.t)))
    frame["t"] = np.ceil(frame.t)
    assert "Surv(time - 0.5 * event, event) with periods=1" in said(frame)
    assert not said(frame, "Surv(t - 0.5 * d, d) ~ a", periods=1)
    frame["mid"] = frame.t - 0.5 * frame.d
    assert_follows_the_data(frame, "Surv(mid, d) ~ a + a:C(mid)", [1, 3], 0.01, periods=1)


def test_an_arms_period_without_events_is_named():
    frame = plain(400, end=4)
    frame.loc[(frame.a == 1) & frame.t.between(1, 2), "t"] += 1
    found = said(frame, "Surv(t, d) ~ a + a:C(t)", jaxic.fit, periods=1)
    assert "arm 1 has no events from 1 to 2" in found


def awkward(seed):
    """Any mix of a late or steep hazard, a plateau, late entry, a gap, ties and another cause."""
    frame, rng = entrants(2000, seed)
    has = dict(zip(["delay", "cure", "late", "gap", "ties"], rng.random(5) < 0.4, strict=True))
    t = 3 * rng.weibull(rng.choice([0.6, 1, 3]), 2000) * np.exp(0.3 * frame.a - 0.2 * frame.x)
    t = np.where(has["cure"] & (t > 2), np.inf, t) + has["delay"]
    other = rng.choice([0.05, 6, np.inf]) * rng.exponential(size=2000)
    other = np.where((other < 0.2) & (rng.random(2000) < 0.9), np.inf, other)
    frame = until(frame, np.minimum(t, other), rng.uniform(3, 8, 2000))
    frame["d"] *= 1 + (other < t)
    frame["entry"] = has["late"] * rng.uniform(-1, 1, 2000).clip(0)
    if has["gap"]:
        frame["entry"] = np.where(rng.random(2000) < 0.5, 1.5, frame.entry / 2)
        frame.loc[(frame.entry < 1) & (frame.t > 1), ["t", "d"]] = 1, 0
    frame["t"] = np.ceil(frame.t * 50) / 50 if has["ties"] else frame.t
    return frame[frame.t > frame.entry]


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.long) for k in range(4, 24))]
)
def test_with_a_baseline_for_each_arm_curves_are_the_observed_ones(seed):
    frame, times, results = awkward(seed), [0.5, 1, 1.5, 2, 3, 5], []
    outcome = "Surv(entry, t, d == 1" + ", competing=d == 2" * (2 in frame.d.values)
    options = {"treatment": "a", "confounders": "x"}
    found = said_by(lambda: results.append(jaxic.fit(f"{outcome}) ~ a + a:C(t)", frame, **options)))
    if not results:
        assert "so its own hazard ratio there is infinite" in found
        return
    expected = aalen_johansen(frame, results[0].weights, times)
    assert_allclose(risks(results[0], times), expected, atol=0.035)
