"""A formula means what its writer meant, or is refused with the right spelling."""

import pickle
import re
import string

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, confounded, ipw, warnings_ignored
from numpy.testing import assert_allclose

import jaxic

FRAME = confounded()


@pytest.mark.parametrize("left", ["y - a", "y / 2", "-y", "y * b", "(y - a) ** 2", "2 * y + 1"])
def test_arithmetic_on_the_left_is_arithmetic(left):
    with warnings_ignored():
        made = ipw("made ~ t", FRAME.assign(made=FRAME.eval(left)))
        assert_same_fit(ipw(f"{left} ~ t", FRAME), made)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ t + a + a**2", "I(a**2)"),
        ("y ~ t + a + a^2", "I(a**2)"),
        ("y ~ t + a*a", "I("),
        ("y ~ t + a - b", "I("),
        ("y ~ t + a / 100", "I("),
        ("y ~ t + I(a^2)", "**"),
        ("y ~ t + factor(group)", "C(x)"),
        ("y ~ t + as.factor(group)", "C(x)"),
        ("y ~ t + ns(a, 3)", "cr("),
        ("y ~ t + sqrt(event)", "np.sqrt"),
        ("y ~ t + offset(a)", "offset="),
        ("cbind(event, group) ~ t", "trials="),
        ("y ~ t + cum(t)", "id="),
    ],
)
def test_a_refusal_gives_the_spelling(formula, advice):
    with pytest.raises(jaxic.InputError, match=re.escape(advice)):
        ipw(formula, FRAME)


def test_a_dot_stands_for_the_other_columns():
    frame = FRAME[["y", "t", "a", "b"]]
    assert_same_fit(ipw("y ~ .", frame, confounders="."), ipw("y ~ t + a + b", frame))


def test_the_callers_variables_are_read_and_then_kept():
    centre = np.array([0.5])

    def cubed(values):
        return values**3

    options = {"treatment": "t", "confounders": "a + b", "criterion": "ipwic"}
    fit = jaxic.fit("y ~ t + cubed(a - centre[0])", FRAME, **options)
    assert_same_fit(fit, ipw("y ~ t + I((a - 0.5)**3)", FRAME))
    centre[0] = 9.0
    assert_allclose(fit.predict(FRAME), fit.predict())


@pytest.mark.parametrize("name", ["class", "a b", "log", "C", "np", "pay ($)", "a.b", "1st", "é"])
def test_any_column_name(name):
    found = ipw(f"y ~ t + I(`{name}` * b) + C(t):`{name}`", FRAME.rename(columns={"a": name}),
                confounders=pd.Index([name, "b"]))  # fmt: skip
    expected = ipw("y ~ t + I(a * b) + C(t):a", FRAME)
    assert_allclose(found.score.value, expected.score.value, rtol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(found)).predict(), expected.predict(), rtol=1e-8)


def test_formulaics_own_faults_do_not_show():
    frame = FRAME.assign(a_b=FRAME["a"], **{"a b": FRAME["b"]})
    found = ipw("y ~ t + I(`a b` * a_b) + exp10(a / 4)", frame)
    assert_same_fit(found, ipw("y ~ t + I(a * b) + I(10 ** (a / 4))", frame))


def test_a_natural_spline_can_be_selected():
    result = ipw("y ~ t + cr(a, df=4)", FRAME.eval("y = y + 3 * sin(a)"), jaxic.select)
    assert result.best.terms == ("cr(a, df=4)",)
    assert len(result.best.params) == 2 + 3


def test_a_term_that_fills_gaps_keeps_its_rows():
    frame = FRAME.assign(b=FRAME["b"].mask(FRAME.index < 30))
    filled = frame.assign(b=frame["b"].fillna(0), gap=frame["b"].isna())
    found = ipw("y ~ t", frame, confounders="a + I(b.fillna(0)) + I(b.isna())")
    assert found.nobs == len(frame)
    assert_same_fit(found, ipw("y ~ t", filled, confounders="a + b + gap"))


@pytest.mark.parametrize("term", ["I(a - a.min())", "I(a / np.max(a))"])
def test_a_term_that_reads_other_rows_is_frozen(term):
    fit, middle = ipw(f"y ~ t + {term}", FRAME), FRAME.query("0 < a < 1")
    assert_allclose(fit.predict(middle), fit.predict().loc[middle.index])


@pytest.mark.parametrize("term", ["I(a.rank())", "I(a - a.min())"])
def test_or_refused_if_the_new_rows_would_move_it(term):
    with pytest.raises(jaxic.InputError, match="other rows"):
        ipw(f"y ~ t + {term}", FRAME).predict(FRAME.eval("a = a - 1"))


def test_limits_are_checked_before_the_work():
    names = [f"x{letter}" for letter in string.ascii_lowercase]
    frame = FRAME.assign(**dict.fromkeys(names, FRAME["a"]), code=np.arange(len(FRAME)))
    for term in (f"({' + '.join(names)})**6", "C(code + 1)"):
        with pytest.raises(jaxic.InputError, match=r"400|200"):
            ipw(f"y ~ t + {term}", frame)
    with pytest.raises(jaxic.InputError, match="resamples"):
        ipw("y ~ t + a", FRAME, jaxic.select).bootstrap(10**14)
