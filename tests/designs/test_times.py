"""Times to an event: references, lifelines, known truths, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_same_fit,
    check_history_reference,
    history_references,
    said_by,
    warnings_ignored,
)
from numpy.testing import assert_allclose

import jaxic
from examples import nhefs_times
from examples.lifetimes import clinic, lifetimes, true_risk

PEOPLE, VISITS = lifetimes(500, censored=True), clinic(400)
TIMES = [1.0, 2.5, 4.0]
COMPETING = "Surv(time, status == 1, competing=status == 2)"
START_STOP = {"formula": "Surv(start, stop, status) ~ a", "confounders": "marker", "id": "id"}


def fit(frame=PEOPLE, formula="Surv(time, status) ~ a + old", call=jaxic.fit, **options):
    return call(formula, frame, **{"treatment": "a", "confounders": "z + old"} | options)


def quiet_fit(*args, **options):
    with warnings_ignored():
        return fit(*args, **options)


def risks(result, arm, **options):
    table = result.survival(times=TIMES, **options)
    own = table[table["reference"].isna() & (table["arm"] == arm)]
    risk = np.where(own["quantity"] == "survival", 1 - own["estimate"], own["estimate"])
    return risk, own["std_error"].to_numpy()


@pytest.mark.parametrize("entry", history_references(timed=True), ids=lambda e: e["formula"])
def test_references(entry):
    check_history_reference(entry)


@pytest.mark.filterwarnings("ignore:.*weights:")
class TestAgainstLifelines:
    frame = lifetimes(3000, censored=True, competing=True).eval("died = 1 * (status == 1)")

    def test_the_weighted_cox_model(self, lifelines):
        result = fit(self.frame, "Surv(time, died) ~ a + old")
        rows = self.frame[["time", "died", "a", "old"]].assign(w=result.weights)
        cox = lifelines.CoxPHFitter().fit(rows, "time", "died", weights_col="w").params_
        assert_allclose((result.params[cox.index] - cox) / result.bse[cox.index], 0, atol=0.05)

    @pytest.mark.parametrize("outcome", ["Surv(time, died)", COMPETING])
    def test_the_weighted_curves(self, outcome, lifelines):
        result = fit(self.frame, f"{outcome} ~ a + a:C(time)")
        for arm, own in self.frame.assign(w=result.weights).groupby("a"):
            if outcome == COMPETING:
                curve = lifelines.AalenJohansenFitter(calculate_variance=False)
                expected = curve.fit(own["time"], own["status"], 1, weights=own["w"]).predict(TIMES)
            else:
                curve = lifelines.KaplanMeierFitter().fit(
                    own["time"], own["died"], weights=own["w"]
                )
                expected = 1 - curve.predict(TIMES)
            assert_allclose(risks(result, arm)[0], expected, atol=0.02)
        steps = result.plot_survival(kaplan_meier=True).lines[-1]
        drawn = steps.get_ydata()[np.searchsorted(steps.get_xdata(), TIMES, "right") - 1]
        assert_allclose(drawn if outcome == COMPETING else 1 - drawn, expected, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("world", "outcome", "options"),
    [
        ({}, "Surv(time, status)", {}),
        ({"censored": True}, "Surv(time, status)", {"censoring": True, "periods": 0.2}),
        ({"late": True}, "Surv(entry, time, status)", {}),
        ({"censored": True, "competing": True}, COMPETING, {"censoring": True, "periods": 0.2}),
        (
            {"censored": True},
            "Surv(time, status)",
            {"censoring": True, "periods": 0.2, "criterion": "adric"},
        ),
    ],
    ids=["confounded", "informative censoring", "late entry", "competing", "doubly robust"],
)
def test_known_truths(world, outcome, options):
    frame, formula = lifetimes(8000, **world), f"{outcome} ~ a + a:time"
    result, naive = quiet_fit(frame, formula, **options), quiet_fit(frame, formula, confounders="1")
    for arm in (0, 1):
        truth = true_risk(arm, TIMES, competing="competing" in world)
        found, error = risks(result, arm)
        assert_allclose((found - truth) / error, 0, atol=3)
    assert (
        np.abs(risks(naive, 0)[0] - true_risk(0, TIMES, competing="competing" in world)).max()
        > 0.04
    )


@pytest.mark.long
def test_a_useless_drug_that_is_started_at_irregular_visits():
    options = START_STOP | {"frame": clinic(4000), "periods": 0.1}
    result, naive = quiet_fit(**options), quiet_fit(**options | {"confounders": "1"})
    assert abs(result.params["a"]) < 2 * result.bse["a"] < naive.params["a"] / 2


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"censoring": True, "target": "ATT", "stabilize": True},
        {"target": "ATO", "formula": "Surv(time, status) ~ a + a:time"},
        {"treatment": "u1", "formula": "Surv(time, status) ~ u1", "propensity": "normal"},
    ],
    ids=["censoring", "overlap", "dose"],
)
def test_the_penalty_against_refits_under_perturbed_case_weights(options):
    frame, cuts = lifetimes(45, censored=True), np.array([0, 0.6, 1.5, 5])
    options = {"formula": "Surv(time, status) ~ a + old", "periods": cuts} | options
    options |= {"small_sample": False, "weights": "w", "baseline": False}
    result, penalty = quiet_fit(frame.assign(w=1.0), **options), 0.0
    x, (d, r) = result._analysis.units.x[:, 0], result._analysis.units.y.T
    scores = (result._analysis.weighting.weights * (d - r * np.exp(x @ result.params)))[:, None] * x
    for person in frame.index:
        up, down = (
            quiet_fit(frame.assign(w=1 + step * (frame.index == person)), **options).params
            for step in (1e-4, -1e-4)
        )
        penalty += 2 * scores[result._analysis.units.person == person].sum(0) @ (up - down) / 2e-4
    assert_allclose(result.score.penalty, penalty, rtol=1e-5)


def test_nothing_changes_with_order_labels_units_or_split_rows():
    expected = fit(censoring=True)
    days = PEOPLE.assign(
        time=pd.to_timedelta(PEOPLE["time"] * 365, "D"), a=PEOPLE["a"].map({0: "no", 1: "yes"})
    )
    other = fit(days.sample(frac=1, random_state=0), censoring=True)
    assert_allclose(other.params.iloc[-2:], expected.params.iloc[-2:], rtol=1e-7)
    assert_allclose(other.score.penalty, expected.score.penalty, rtol=1e-7)
    by_days = other.survival(times=[pd.Timedelta(days=365)])["estimate"]
    assert_allclose(by_days, expected.survival(times=1)["estimate"], rtol=1e-7)

    entered = pd.Timestamp("2001-01-01") + pd.to_timedelta(PEOPLE.index, "D")
    dated = days.assign(entry=entered, time=entered + days["time"])
    assert_same_fit(fit(dated, "Surv(entry, time, status) ~ a + old", censoring=True), other, 1e-6)

    whole = PEOPLE.assign(id=PEOPLE.index)
    halves = [whole.assign(time=whole["time"] / 2, status=0), whole.assign(entry=whole["time"] / 2)]
    split = fit(pd.concat(halves), "Surv(entry, time, status) ~ a + old", censoring=True, id="id")
    assert_same_fit(split, expected)

    twice = PEOPLE.assign(times=1 + PEOPLE["old"])
    assert_same_fit(
        fit(twice, frequency="times"), fit(twice.loc[twice.index.repeat(twice["times"])])
    )


def test_select_names_a_formula_that_fit_takes():
    frame = PEOPLE.assign(a=PEOPLE["a"].map({0: "none", 1: "drug"}))
    selection = fit(frame, "Surv(time, status) ~ a * old + u1 + a:log(time)", jaxic.select)
    assert len(selection.table) == 12
    assert_same_fit(fit(frame, selection.best.formula), selection.best, 1e-7)
    waning = fit(frame, "Surv(time, status) ~ a + a:log(time)")
    own = selection.table[selection.table["terms"] == ("a:log(time)",)]
    assert_allclose(own["value"], waning.score.value)
    summary = str(pickle.loads(pickle.dumps(waning)).summary())
    assert f"500 people, {PEOPLE['status'].sum()} events" in summary
    assert "hazard_ratio" in summary


@pytest.mark.parametrize("outcome", ["Surv(time, status == 1)", COMPETING])
def test_a_restricted_mean_is_the_area_under_the_curve(outcome):
    result, grid = (
        fit(lifetimes(500, competing=True), f"{outcome} ~ a + old"),
        np.linspace(0, 4, 801),
    )
    curves = result.survival(times=grid).query("reference.isna() and arm == 1")
    free = 1 - curves["estimate"] if outcome == COMPETING else curves["estimate"]
    table = result.restricted_mean(4)
    assert_allclose(table["estimate"][1], np.trapezoid(free, grid), rtol=1e-5)
    assert_allclose(table["estimate"][2], table["estimate"][1] - table["estimate"][0])


@pytest.mark.long
def test_the_bootstrap_agrees_with_the_delta_method():
    selection = fit(
        formula="Surv(time, status) ~ a + old",
        call=jaxic.select,
        keep="a + old",
        target="ATT",
        censoring=True,
    )
    with warnings_ignored():  # a resample may draw no event in some step
        resampled = selection.bootstrap(200)
    for ask in (lambda r: r.restricted_mean(4), lambda r: r.survival(times=[2])):
        assert_allclose(ask(resampled)["std_error"], ask(selection.best)["std_error"], rtol=0.2)
    assert resampled.plot_survival(kaplan_meier=True).texts[0].get_text() == "At risk"


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"propensity": "balance"},
        {"propensity": "probit", "truncate": 0.2},
        {"propensity": jaxic.KnownPropensity(0.4), "cluster": "site"},
        {"small_sample": "loo", "target": "ATU", "weights": "w"},
    ],
    ids=["balance", "truncate", "known", "loo"],
)
def test_the_weights_are_those_of_arms_at_one_time(options):
    frame = PEOPLE.assign(site=PEOPLE.index // 5, w=1 + PEOPLE["old"])
    timed, plain = (
        quiet_fit(frame, **options),
        quiet_fit(frame, "time ~ a", criterion="ipwic", **options),
    )
    assert_allclose(
        timed.weights / timed.weights.sum(), plain.weights / plain.weights.sum(), rtol=1e-7
    )
    pd.testing.assert_frame_equal(
        timed.diagnostics().balance, plain.diagnostics().balance, atol=1e-7
    )


def moved(column, row, by):
    return VISITS.assign(**{column: VISITS[column] + by * (VISITS.index == row)})


SECOND = VISITS.index[VISITS["start"] > 0][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frame": PEOPLE.eval("status = status + 1")}, "coded '1', '2'.*status == 2"),
        ({"frame": lifetimes(99, competing=True)}, "competing="),
        (
            {"frame": PEOPLE.assign(time=PEOPLE["time"].mask(PEOPLE.index == 7, -1))},
            r"negative time \(rows 7\)",
        ),
        ({"formula": "Surv(time, time, status) ~ a"}, "exit that is not after"),
        ({"frame": PEOPLE.eval("status = status * a")}, "Arm 0 has no events"),
        ({"formula": f"{COMPETING} ~ a"}, "no events of 'the competing event'"),
        ({"formula": "Surv(time, status) ~ a * log(time)"}, "time alone.*baseline=False"),
        ({"formula": "Surv(time, status) ~ a + status"}, "part of the outcome"),
        ({"confounders": "z + time"}, "fixed at entry"),
        ({"periods": 1e-6}, "person-periods, and the limit"),
        ({"family": "poisson"}, "omit family="),
        ({"criterion": "dric"}, "criterion='adric'"),
        ({"formula": "time ~ a", "periods": 1}, "are for an outcome that is written as Surv"),
        (START_STOP | {"frame": VISITS}, "periods=0.2"),
        (START_STOP | {"frame": VISITS, "periods": [0, 1, 3, 5]}, "one width"),
        (START_STOP | {"frame": moved("start", SECOND, -0.01)}, rf"overlap.*\(rows {SECOND}\)"),
        (START_STOP | {"frame": moved("start", SECOND, 0.001)}, "gap"),
        (START_STOP | {"frame": moved("status", SECOND - 1, 1)}, "after their person's event"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        quiet_fit(**options)


@pytest.mark.long
def test_wide_periods_that_hide_changes_of_treatment_are_warned_of():
    said = [said_by(lambda w=w: fit(VISITS, **START_STOP, periods=w)) for w in (2.5, 0.25)]
    assert ["of the events fall in a period" in text for text in said] == [True, False]


def test_missing_times_are_dropped_and_counted():
    frame = PEOPLE.assign(status=PEOPLE["status"].mask(PEOPLE.index < 3))
    with pytest.warns(jaxic.JaxicWarning, match="3 of 500 rows have missing values"):
        result = fit(frame, "Surv(time, status == 1) ~ a + old")
    assert (result.nobs, result.n_dropped) == (497, 3)
    assert_same_fit(result, fit(PEOPLE[3:]))
    with pytest.raises(jaxic.InputError, match="outside follow-up"):
        result.survival(times=[6])


@pytest.mark.long
def test_the_example_finds_that_age_predicts_death():
    assert "age" in nhefs_times.main().best.terms


def test_listed_candidates_show_only_their_own_terms():
    table = fit(
        formula="Surv(time, status) ~ a", call=jaxic.select, candidates=["a", "a + a:time"]
    ).table
    assert {*table["terms"]} == {(), ("a:time",)}
