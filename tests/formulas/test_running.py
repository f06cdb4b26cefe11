"""`lag` and `cum` against columns made by hand, and every other running term."""

import numpy as np
import pytest
from cohorts import cohort, quiet_fit
from helpers import assert_same_fit, confounded, ipw

import jaxic

ROWS = cohort().eval("first = 1.0 * (t == 0)").eval("level = 1 * (x > 0) + 1 * (x > 1)")
BY_PERSON = ROWS.groupby("person")
ROWS = ROWS.assign(
    x1=BY_PERSON["x"].shift(fill_value=0),
    a1=BY_PERSON["a"].shift(fill_value=0),
    level1=BY_PERSON["level"].shift(fill_value=0),
)


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [
        ("lag(x)", "x1 + first"),
        ("lag(x, fill=0)", "x1"),
        ("lag(x, fill=2)", "I(x1 + 2 * first)"),
        ("lag(x, fill=x)", "I(x1 + x * first)"),
        ("old + lag(x):old", "old + x1:old + first:old"),
        ("old + I(lag(x) * old)", "old + x1:old + first:old"),
        ("np.log(lag(x + 9))", "I(np.log(x1 + 9) * (1 - first)) + first"),
        ("I((x - lag(x)) / (t - lag(t)))", "I((x - x1) * (1 - first)) + first"),
        ("C(lag(level))", "C(level1) + first"),
        ("lag(x) + C(t)", "x1 + C(t)"),
        ("lag(a == 0)", "a1"),
        ("lag(1 - a)", "a1"),
    ],
)
def test_a_lag_is_its_columns_by_hand(written, by_hand):
    found, expected = (
        quiet_fit("y ~ a", ROWS, confounders=f"x + {each}") for each in (written, by_hand)
    )
    assert_same_fit(found, expected, rtol=1e-7)


def running_sum(values):
    return np.add.accumulate(np.asarray(values))


@pytest.mark.parametrize(
    "term", ["x.shift(fill_value=0)", "np.cumsum(x)", "running_sum(x)", "np.roll(x, 1)"]
)
@pytest.mark.parametrize("option", ["confounders", "censoring", "outcome"])
def test_any_other_running_term_is_refused(term, option):
    options = {"treatment": "a", "confounders": "x", "id": "person", "time": "t", "dropout": "lost"}
    formula = f"{term.replace('x', 'y')} ~ a" if option == "outcome" else "y ~ a"
    options |= {} if option == "outcome" else {option: term}
    with pytest.raises(jaxic.InputError, match=r"write lag\(x\) for a shift, cum\(x\)"):
        jaxic.fit(formula, cohort(dropout="after"), **options)


def test_one_that_stays_within_a_person_is_fitted():
    found = quiet_fit("y ~ a + I(a.groupby(person).cumsum())", ROWS)
    assert_same_fit(found, quiet_fit("y ~ a + cum(a)", ROWS))
    with pytest.raises(jaxic.InputError, match=r"cum\(x\)"):
        found.effects()


def test_terms_that_depend_on_the_order_or_ignore_frequency_at_one_time():
    frame = confounded().assign(n=lambda f: 1 + f["group"])
    with pytest.raises(jaxic.InputError, match="order of the table"):
        ipw("y ~ t", frame, confounders="a.cumsum()")
    with pytest.raises(jaxic.InputError, match="frequency"):
        ipw("y ~ t + I(a - a.mean())", frame, frequency="n")
