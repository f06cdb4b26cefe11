"""The rows of `Surv(...)` mean the same however they are cut, dated or labelled."""

import functools

import numpy as np
import pandas as pd
import pytest
from follow_up import (
    BY_ROWS,
    assert_same_rows,
    cut_at,
    dated,
    entrants,
    fit,
    plain,
    risks,
    said,
    until,
    yearly,
)
from numpy.testing import assert_allclose

import jaxic

ROWS = "Surv(start, stop, d) ~ a"
prepared = functools.partial(fit, call=jaxic.prepare)
PEOPLE = dated(plain(400))


def with_random_starts(n=1500, seed=0, extra=0):
    """The treatment does nothing, and illness raises the hazard. `extra` cuts change no value."""
    frame, rng = entrants(n, seed)
    starts, falls_ill, t = rng.exponential([[6], [4], [30]], (3, n))
    frame = until(frame, np.where(t < falls_ill, t, falls_ill + rng.exponential(5, n)), 6)
    return cut_at(frame, rng.uniform(0, 6, (n, extra)), a=starts, ill=falls_ill)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {"formula": ROWS, "confounders": "ill + start + lag(ill)", "censoring": True},
        {"formula": "Surv(start, stop, d) ~ a + cum(a) + a:start", "confounders": "ill + x"},
        {
            "formula": "Surv(start, stop, d) ~ regime",
            "confounders": "ill",
            "regimes": {"never": 0, "late": "np.where(start < 2, np.nan, cum(ill + lag(a)) > 0)"},
        },
    ],
    ids=["confounders", "formula", "rule"],
)
def test_splitting_or_merging_rows_changes_nothing(options, seed):
    few, many = (with_random_starts(300, seed, extra) for extra in (0, 5))
    assert len(many) > 1.5 * len(few)
    options = options | {"id": "person", "periods": 0.5}
    assert_same_rows(prepared(many, **options), prepared(few, **options))


def test_the_start_column_is_the_periods_start():
    rows, options = with_random_starts(), {"id": "person", "periods": 0.25}
    by_start, by_stop = (
        fit(rows, ROWS, confounders=f"ill + {t}", **options) for t in ("start", "stop")
    )
    assert_allclose(by_start.params, by_stop.params, rtol=1e-6)
    crude = fit(rows, ROWS, confounders="1", **options)  # right, since starts are at random
    assert_allclose(by_start.params["a"], crude.params["a"], atol=crude.bse["a"] / 2)


def test_what_changes_after_a_treatment_did_not_cause_it():
    frame, rng = entrants(3000)
    starts, by_itself = rng.exponential([[6], [15]], (2, 3000))
    responds = np.minimum(by_itself, np.where(rng.random(3000) < 0.5, starts + 0.02, np.inf))
    t = rng.exponential(12, 3000)
    frame = until(frame, np.where(t < responds, t, responds + rng.exponential(100, 3000)), 6)
    rows = cut_at(frame, np.zeros((3000, 0)), a=starts, marker=responds)
    crude, weighted = (
        fit(rows, ROWS, confounders=z, id="person", periods=0.25) for z in ("1", "marker")
    )
    assert crude.params["a"] < -0.4
    assert_allclose(weighted.params["a"], crude.params["a"], atol=crude.bse["a"] / 2)


def test_a_start_that_misses_its_cut_is_on_it():
    rows = yearly(plain(300))
    rows["a"] = np.random.default_rng(0).integers(2, size=len(rows))
    rows[["start", "stop"]] = np.ceil(30 * rows[["start", "stop"]])
    expected = prepared(rows, ROWS, id="person", periods=30)
    came = pd.Timestamp("2021-06-01") + pd.to_timedelta(rows.person, "D")
    zoned = {
        name: (came + pd.to_timedelta(rows[name], "D")).dt.tz_localize("Europe/London")
        for name in ("start", "stop")
    }
    as_text = {name: times.astype(str) for name, times in zoned.items()}
    rounded = {
        name: rows[name] + 0.01 * (rows[name] % 30 == 0) * (rows[name] > 0) for name in zoned
    }
    for times in (zoned, as_text, rounded):
        assert_same_rows(prepared(rows.assign(**times), ROWS, id="person", periods=30), expected)


def test_curves_are_drawn_when_nobody_enters_treated():
    result = fit(with_random_starts(400), ROWS, confounders="ill", **BY_ROWS)
    with pytest.warns(jaxic.JaxicWarning, match="always"):
        lines = result.plot_survival(kaplan_meier=True).lines
    assert [len(line.get_xdata()) > 1 for line in lines[-2:]] == [True, False]


@pytest.mark.parametrize(
    ("outcome", "columns"),
    [
        ("Surv(came, left, d)", {}),
        ("Surv(left - came, d)", {}),
        ("Surv(span, d)", {"span": (PEOPLE.left - PEOPLE.came).astype(str)}),
        ("Surv(came, left, d)", dated(PEOPLE, "America/Chicago")),
        ("Surv(0, days, d)", {}),
        (
            "Surv(days, seen_elsewhere == 'yes')",
            {"seen_elsewhere": PEOPLE.d.map({0: "no", 1: "yes"})},
        ),
    ],
)
def test_every_spelling_of_an_outcome_gives_the_same_rows(outcome, columns):
    found = prepared(PEOPLE.assign(**columns), f"{outcome} ~ a")
    assert_same_rows(found, prepared(PEOPLE, "Surv(days, d) ~ a"))


def test_a_blank_status_is_dropped_whatever_its_column_is_called():
    status = PEOPLE.d.map({0: "no", 1: "yes"}).mask(PEOPLE.person % 4 == 0)
    found = prepared(PEOPLE.assign(anywhere=status), "Surv(days, anywhere == 'yes') ~ a")
    assert_same_rows(found, prepared(PEOPLE[status.notna()], "Surv(days, d) ~ a"))


def test_times_may_be_text_and_may_miss_the_end_by_rounding():
    result = fit(PEOPLE, "Surv(came, left, d) ~ a")
    assert_allclose(risks(result, ["365", "365 days"]), risks(result, [365, 365]))
    result = fit(PEOPLE, periods=[0, 0.3, 0.6, 3 * 0.3])
    assert_allclose(risks(result, [0.9]), risks(result, [3 * 0.3]))


def as_numbers(layout):
    return PEOPLE.assign(**{name: layout(PEOPLE[name]) for name in ("came", "left")})


DATES, YEARLY = "Surv(came, left, d) ~ a", yearly(PEOPLE)
NEVER = PEOPLE.left.astype(str).where(PEOPLE.d == 1, "9999-12-31")


@pytest.mark.parametrize(
    ("frame", "formula", "options", "cause"),
    [
        (as_numbers(lambda t: t.dt.strftime("%Y%m%d").astype(int)), DATES, {}, "such as 20180301"),
        (as_numbers(lambda t: (t - pd.Timestamp(0)).dt.days), DATES, {}, "look like dates"),
        (PEOPLE.assign(left=NEVER), DATES, {}, "'9999-12-31', which stands for no real date"),
        (PEOPLE.assign(left=PEOPLE.left.where(PEOPLE.d == 1)), DATES, {}, "to be the censored"),
        (
            PEOPLE.assign(left=PEOPLE.left.where(PEOPLE.x < 1 + 9 * (1 - PEOPLE.d))),
            DATES,
            {},
            "all had the event",
        ),
        (PEOPLE.assign(d=PEOPLE.d.where(PEOPLE.d == 1)), DATES, {}, "to be the censored"),
        (PEOPLE.assign(d=PEOPLE.d.map({0: "alive", 1: "Dead"})), DATES, {}, "d == 'Dead') or"),
        (PEOPLE, "Surv(t, d != 'Alive') ~ a", {}, "never equals the text 'Alive'"),
        (PEOPLE, "Surv(t, d) ~ a + offset(x)", {}, "a hazard's only offset"),
        (YEARLY, ROWS, {}, "Pass id='person'"),
        (YEARLY, ROWS, {"cluster": "person"}, "Pass id='person'"),
        (YEARLY[["start", "stop", "d", "a"]], ROWS, {"confounders": "1"}, "Pass id=..."),
        (
            YEARLY.assign(d=YEARLY.groupby("person").d.transform("max")),
            ROWS,
            BY_ROWS,
            "on the last row alone",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "~" not in value else "",
)
def test_the_cause_is_named(frame, formula, options, cause):
    assert cause in said(frame, formula, **options)


def test_sound_tables_draw_no_warning():
    age = 50 + PEOPLE.person % 20
    assert not said(
        PEOPLE.assign(age=age, end=age + np.ceil(12 * PEOPLE.t) / 12), "Surv(age, end, d) ~ a"
    )
    assert not said(PEOPLE, DATES)
    assert not said(YEARLY, ROWS, **BY_ROWS)
    at_random = said(PEOPLE.assign(left=PEOPLE.left.mask(PEOPLE.person % 9 == 0)), DATES)
    assert at_random.endswith("dropped from every model.")


@pytest.mark.parametrize("formula", ["t ~ a", "d ~ a", "Surv(t, d) ~ a"])
@pytest.mark.parametrize("name", [".imp", "draw", None])
def test_a_stack_of_imputations_is_named(formula, name):
    rng, one = np.random.default_rng(0), PEOPLE[["person", "x", "a", "t", "d"]]
    tables = [one.assign(x=one.x.mask(one.x > 1, rng.normal(size=400))) for _ in range(5)]
    stack = pd.concat(tables, keys=range(1, 6), names=[name, None]).reset_index(0, drop=not name)
    found = said(stack.sample(frac=1, random_state=0), formula)
    assert "multiple imputation makes" + (f", numbered by {name!r}" if name else ".") in found
    assert "imputation" not in said(one, formula)


def test_a_spline_of_current_age_says_what_to_write():
    rows = YEARLY.assign(age=50 + YEARLY.person / 20 + YEARLY.start)
    rows = rows[(rows.age < 70) | (rows.start == 0)]
    with pytest.raises(jaxic.InputError, match=r"write cr\(x, df=4\)"):
        fit(rows, f"{ROWS} + bs(age, df=4)", **BY_ROWS).survival()
    for term in ("cr(age, df=4)", "bs(age, df=4, extrapolation='extend')"):
        assert 0.3 < risks(fit(rows, f"{ROWS} + {term}", **BY_ROWS), [4])[0, 0] < 0.7


@pytest.mark.parametrize("criterion", ["ipwic", "adric"])
def test_censoring_that_is_certain_is_named(criterion):
    frame = plain(end=np.inf).assign(year=np.linspace(0, 5, 1500))
    frame = until(frame, frame.t, 6 - frame.year)
    options = {"confounders": "x + year", "censoring": True, "periods": 1, "criterion": criterion}
    assert "a study closes on one date" in said(frame, call=jaxic.fit, **options)
