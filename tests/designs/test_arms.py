"""A design that cannot support the answer is named, and no message points the wrong way."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_frame, assert_same_fit, confounded, ipw, said_by, study, warnings_ignored
from numpy.testing import assert_allclose

import jaxic

FRAME = confounded()
ROW = np.arange(len(FRAME))


@pytest.mark.parametrize("options", [{}, {"criterion": "dric"}, {"small_sample": "loo"}], ids=str)
def test_a_frequency_repeats_its_row(options):
    frame = FRAME.head(100).assign(count=ROW[:100] % 4)
    found = ipw("y ~ t * a", frame, frequency="count", **options)
    expected = ipw("y ~ t * a", frame.loc[frame.index.repeat(frame["count"])], **options)
    assert_same_fit(found, expected)
    assert found.nobs == expected.nobs
    pd.testing.assert_frame_equal(found.effects(), expected.effects(), rtol=1e-8)


def test_the_bootstrap_draws_people_and_gives_subgroups():
    frame = FRAME.assign(count=9)
    result = ipw("y ~ t * group", frame, jaxic.select, keep="t * group", frequency="count")
    stability = result.bootstrap(200)
    assert_allclose(stability.params.std(), result.best.bse, rtol=0.2)  # rows would give 3 times
    found, expected = (each.effects(by="group") for each in (stability, result.best))
    assert_allclose(found["estimate"], expected["estimate"], atol=0.02)


def test_rows_of_weight_zero_are_absent():
    frame = FRAME.assign(w=(ROW >= 60) * (1 + ROW % 3))
    found, expected = (ipw("y ~ t + scale(a)", f, weights="w") for f in (frame, frame[60:]))
    assert_same_fit(found, expected)
    assert found.nobs == expected.nobs


def test_the_formulas_reference_level_is_that_of_the_effects():
    fit = ipw("y ~ C(t, Treatment('sham'))", FRAME.assign(t=np.where(FRAME["t"], "drug", "sham")))
    last = fit.effects().iloc[-1]
    assert (last["reference"], last["estimate"]) == ("sham", pytest.approx(fit.params.iloc[1]))


def test_an_interval_stays_in_its_range():
    rare = FRAME.assign(event=FRAME.groupby("t").cumcount() < 2)
    with warnings_ignored():
        means = ipw("event ~ t", rare, family="binomial").effects().query("quantity == 'mean'")
    assert (means["estimate"] < 1.96 * means["std_error"]).all()
    assert (means["lower"] > 0).all()


def test_the_balance_table_has_every_level():
    fit = ipw("y ~ t", FRAME.assign(site=np.array(["n", "s", "w"])[ROW % 3]), confounders="site")
    assert len(fit.diagnostics().balance) == 3


def cells():
    people = confounded(4000).assign(a=lambda f: f["a"] > 0, b=lambda f: f["b"] > 0)
    return people.groupby(["a", "b", "group", "t"])["event"].agg(y="sum", n="size").reset_index()


def ends_at_the_event():
    frame = confounded(2000)
    death = np.random.default_rng(0).exponential(5 * np.exp(frame["t"] - frame["a"]))
    return frame.assign(y=death < 5, log_years=np.log(np.minimum(death, 5)))


def curved():
    frame = confounded(2000)
    chance = np.random.default_rng(0).logistic(size=len(frame))
    return frame.assign(t=1 * (chance < 1.5 * frame["a"] ** 2 + frame["a"] - 1))


CAUTIONS = {
    "frequency=": lambda: ipw("y ~ t", cells(), family="binomial", trials="n"),
    "offset, 'log_years'": lambda: ipw(
        "y ~ t", ends_at_the_event(), family="poisson", offset="log_years", criterion="dric"
    ),
    "only 4 clusters": lambda: ipw("y ~ t", FRAME.assign(site=ROW % 4), cluster="site"),
    "Arm 1 has only 3 clusters": lambda: ipw(
        "y ~ t", FRAME.assign(site=np.where(FRAME["t"], ROW % 3, 3 + ROW % 40)), cluster="site"
    ),
    "C(t)": lambda: ipw("y ~ t", as_frame(study(arms=3))),
    "does not read the treatment": lambda: ipw("y ~ a", FRAME),
    "'both'": lambda: ipw("y ~ t + group + both", FRAME.eval("both = t * group")),
    "'group'": lambda: ipw("y ~ t", FRAME).effects(by="group"),
    "still differ in 'a'": lambda: ipw("y ~ t", curved(), truncate=0.45),
    "propensity='normal'": lambda: ipw("y ~ t", FRAME.eval("t = a + b + y")),
    "== 'dead'": lambda: ipw(
        "y ~ t", FRAME.assign(y=np.where(FRAME["event"], "dead", "alive")), family="binomial"
    ),
}


@pytest.mark.parametrize("named", CAUTIONS)
def test_the_cause_is_named(named):
    assert named in said_by(CAUTIONS[named])


def test_no_suggestion_changes_the_model():
    assert "Did you mean 'binomial'" in said_by(lambda: ipw("event ~ t", FRAME, family="logit"))
    logged = said_by(lambda: ipw("event ~ t", FRAME, family="poisson", offset="np.log(group)"))
    assert "compute it first" in logged
    assert "Did you mean" not in logged


def test_an_arm_without_events_is_named_and_nothing_is_called_usable():
    frame = FRAME.eval("event = event * (1 - t)")
    said = said_by(lambda: ipw("event ~ t", frame, family="binomial", criterion="dric"))
    assert "arm 1" in said
    assert "usable" not in said


@pytest.mark.long
def test_a_negative_doubly_robust_mean_is_not_called_separation():
    frame, rng = confounded(400), np.random.default_rng(0)
    frame["t"] = 1 * (rng.logistic(size=400) < 2 * frame["a"])
    frame["event"] = 1 * (rng.logistic(size=400) < 1.5 * frame["a"] - 3)
    frame.loc[0, ["a", "t", "event"]] = 4.0, 0, 0
    with pytest.raises(jaxic.FitError, match="weight") as failure:
        ipw("event ~ t", frame, family="binomial", criterion="dric")
    assert "separated" not in str(failure.value)


def test_the_check_on_dric_outlives_the_largest_candidate():
    frame = curved()
    frame["event"] = 1 * (np.random.default_rng(1).logistic(size=2000) < 2 * frame["a"] ** 2 - 2)
    frame["rare"] = 1 * frame.index.isin(frame.query("event == 0").index[:4])
    options = {"criterion": "dric", "family": "binomial", "outcome_model": "a + I(a**2)"}
    assert "ADRIC" in said_by(lambda: ipw("event ~ t + rare", frame, jaxic.select, **options))


def test_truncation_is_blamed_for_what_it_causes():
    frame = confounded(2000).eval("y = y + 5 * a")
    assert not said_by(lambda: ipw("y ~ t", frame, criterion="dric"))
    assert "truncate changed" in said_by(
        lambda: ipw("y ~ t", frame, criterion="dric", truncate=0.45)
    )


def test_a_rare_level_that_fails_resamples_is_named():
    frame = FRAME.assign(rare=1 * (FRAME.groupby("t").cumcount() < 6 - 5 * FRAME["t"]))
    with warnings_ignored():
        result = ipw("y ~ t + a", frame, jaxic.select, confounders="a + rare")
    assert "rare" in said_by(lambda: result.bootstrap(50))
