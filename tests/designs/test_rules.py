"""Rules are formulas, and a regime's followers must be able to stand for everybody."""

import numpy as np
import pandas as pd
import pytest
from cohorts import LONG, cohort
from follow_up import assert_same_rows, said
from helpers import warnings_ignored
from scipy.special import expit

import jaxic
from jaxic._designs.exposures import regimes
from jaxic._designs.histories import rules

ROWS = cohort(n=200)
TIME = LONG["time"]


def prepared(given, frame=ROWS, **options):
    with warnings_ignored():
        return jaxic.prepare("y ~ regime", frame, regimes=given, **LONG | options)


def said_of(given, **options):
    return said(ROWS, "y ~ regime", regimes=given, **LONG | options)


@pytest.mark.parametrize(("off", "on"), [(1, 2), (2, 1), ("none", "drug"), (1, 0)])
@pytest.mark.parametrize(
    "rule",
    [
        True,
        "x > 0",
        f"np.where({TIME} < 1, np.nan, True)",
        f"np.where({TIME} < 1, np.nan, ON)",
        f"np.where({TIME} < 1, OFF, np.where(x < -1, np.nan, x > 0))",
    ],
)
def test_a_rule_means_the_same_however_arms_are_coded(off, on, rule):
    def followers(off, on):
        own = rule if rule is True else rule.replace("ON", repr(on)).replace("OFF", repr(off))
        frame = ROWS.assign(a=ROWS.a.map({0: off, 1: on}))
        return prepared({"never": False, "rule": own}, frame, treated=on).data

    found, expected = followers(off, on), followers(0, 1)
    assert np.array_equal(found.y, expected.y) and np.array_equal(found.x, expected.x)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("(x > 1).cumsum() > 0", "runs on from one person's rows into the next"),
        ("np.where(x > 0, x.shift() > 0, 0)", "runs on from one person's rows into the next"),
        (f"x > 0 and {TIME} > 1", "(x > 0) & (x < 5)"),
        ("0 < x < 1", "(x > 0) & (x < 5)"),
        ("x == 'high'", "never equals the text"),
        ("x > 100", "'never' and 'rule' coincide"),
        ({0: 1, 1: 0}, "Write the regime 'rule' as"),
    ],
)
def test_the_cause_is_named(rule, cause):
    assert cause in said_of({"never": 0, "rule": rule})


def test_a_summary_of_all_rows_may_be_in_a_rule():
    by_hand = prepared({"never": 0, "high": f"x > {float(ROWS.x.median())!r}"})
    assert_same_rows(prepared({"never": 0, "high": "x > x.median()"}), by_hand)


@pytest.mark.parametrize(("name", "criterion"), [(str, "ipwic"), (float, "adric")])
def test_too_many_regimes_are_refused_before_any_is_evaluated(name, criterion, monkeypatch):
    monkeypatch.delattr(rules, "arms_of_rule")
    monkeypatch.setattr(regimes, "MOST_ROWS", 100_000)
    assert "limit" in said_of({name(k): f"x > {k}" for k in range(201)}, criterion=criterion)


def starting(chance, n=1500, seed=0):
    """Periods until an event. `chance(period, ill, newly)` is that of starting a useless drug."""
    rng, period = np.random.default_rng(seed), np.arange(8)
    onset = rng.geometric(0.1, (n, 1)) - 1
    ill = period >= onset
    a = (rng.random((n, 8)) < chance(period, ill, period == onset)).cumsum(1) > 0
    y = rng.random((n, 8)) < np.where(ill, 0.2, 0.01)
    who, when = np.nonzero(y.cumsum(1) == y)
    columns = {"ill": ill, "a": a, "y": y}
    return pd.DataFrame({"id": who, "t": when} | {k: 1 * v[who, when] for k, v in columns.items()})


def said_by_a_fit(frame, formula, **options):
    options = {"confounders": "ill", "id": "id", "time": "t", "family": "binomial"} | options
    return said(frame, formula, jaxic.fit, **options)


@pytest.mark.parametrize("criterion", ["ipwic", "adric"])
def test_a_regime_that_almost_nobody_keeps_is_named(criterion):
    options = {
        "regimes": {"usual": np.nan, "at once": "cum(ill + lag(a)) > 0"},
        "criterion": criterion,
    }
    slow = starting(lambda t, ill, newly: np.where(newly, 0.002, np.where(ill, 0.5, 0.05)))
    found = said_by_a_fit(slow, "y ~ regime + t", **options)
    assert "follow the regime 'at once' stand for" in found and "told to change" in found
    sound = starting(lambda t, ill, newly: np.where(ill, 0.5, 0.05))
    assert not said_by_a_fit(sound, "y ~ regime + t", **options)


def test_a_treatment_model_that_lacks_time_is_named():
    rising = starting(lambda t, ill, newly: expit(0.3 * t + ill - 3.5))
    assert "Time predicts 'a'" in said_by_a_fit(rising, "y ~ a + t")
    assert not said_by_a_fit(rising, "y ~ a + t", confounders="ill + t", stabilize="t")
    steady = starting(lambda t, ill, newly: expit(ill - 2.5))
    assert not said_by_a_fit(steady, "y ~ a + t")
