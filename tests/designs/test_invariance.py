"""Nothing changes with how a table is written down."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import WIDE, cohort, quiet_fit, widened
from helpers import assert_same_fit, warnings_ignored
from numpy.testing import assert_allclose

import jaxic
from jaxic._analysis import averages

FORMULA = "y ~ a + lag(a) + cum(a) + old + C(t)"
CONFOUNDERS = "x + lag(x) * old + I(x - lag(x, 2)) + lag(a) + lag(cum(a))"
MONTHS = pd.to_datetime(["2019-12-15", "2020-01-15", "2020-02-15"])


def recoded(labels):
    return lambda f, rng: (f.assign(a=np.array(labels)[f["a"].astype(int)]), {"treated": labels[1]})


def timed(spell):
    return lambda f, rng: (f.assign(t=spell(f["t"].to_numpy(), rng)), {})


CHANGES = {
    "row order": lambda f, rng: (f.sample(frac=1, random_state=rng), {}),
    "ids": lambda f, rng: (
        f.assign(person=[f"p{k}" for k in rng.permutation(300)[f["person"]]]),
        {},
    ),
    "origin and units": lambda f, rng: (f.assign(x=100 * f["x"] + rng.normal(0, 1e3)), {}),
    "arms as words": recoded(["placebo", "active"]),
    "arms as 1 and 2": recoded([1, 2]),
    "arms as 1 and 0": recoded([1, 0]),
    "arms as -1 and 1": recoded([-1, 1]),
    "years": timed(lambda t, rng: 2010 + t),
    "rounding": timed(lambda t, rng: np.where(rng.random(len(t)) < 0.5, t / 12, (t / 12).round(3))),
    "dates": timed(lambda t, rng: MONTHS[t]),
    "dates as text": timed(lambda t, rng: MONTHS.strftime("%d/%m/%Y")[t]),
    "durations": timed(lambda t, rng: pd.to_timedelta(7 * t, "D")),
}


def answers(result):
    with warnings_ignored():
        return np.append(result.effects()[["estimate", "std_error"]], result.score[:3])


@pytest.mark.parametrize("kind", ["repeated", "event"])
@pytest.mark.parametrize("change", CHANGES)
def test_long_data(change, kind):
    rng = np.random.default_rng([*map(ord, change)])
    rows = cohort(kind, dropout="after", seed=rng.integers(1000))
    options = {"confounders": CONFOUNDERS, "dropout": "lost", "censoring": "x + a"}
    options["family"] = "binomial" if kind == "event" else "gaussian"
    other, more = CHANGES[change](rows, rng)
    found, expected = (
        quiet_fit(FORMULA, other, **options | more),
        quiet_fit(FORMULA, rows, **options),
    )
    assert_allclose(answers(found), answers(expected), rtol=1e-6)


@pytest.mark.parametrize("marks", ["everybody's last row", "blank at the end", "blank unless lost"])
def test_however_the_end_of_the_study_is_marked(marks):
    rows = cohort("event", dropout="after")
    ended = (rows["t"] == 2) | (rows["y"] == 1)
    lost = {
        "everybody's last row": rows["lost"].mask(ended, 1),
        "blank at the end": rows["lost"].mask(ended),
        "blank unless lost": rows["lost"].where(rows["lost"] == 1),
    }[marks]
    found, expected = (
        quiet_fit("y ~ a", each, family="binomial", dropout="lost")
        for each in (rows.assign(lost=lost), rows)
    )
    assert_same_fit(found, expected)


def test_long_against_wide():
    """With every coefficient free in each period, the pooled models are those of wide data."""
    rows = cohort("final", n=600)
    terms = "C(t) + x:C(t) + I(lag(a) * (t == 1)) + I(lag(a) * (t == 2))"
    long = quiet_fit("y ~ lag(a, 2) + lag(a) + a", rows, confounders=terms, stabilize=False)
    with warnings_ignored():
        wide = jaxic.fit("y ~ a0 + a1 + a2", widened(rows), stabilize=False, **WIDE)
    assert_allclose(answers(long), answers(wide), rtol=1e-7)
    assert wide.matrices().I1.shape == (2 + 3 + 3,) * 2


POINT = {"treatment": "a0", "confounders": "x0"}
DOSE = {"treatment": "dose", "confounders": "x0", "propensity": "normal"}
OPTIONS = {
    "wide": ("a0 + a1 + a2", WIDE),
    "wide, truncated in clusters": ("a0 + a2", WIDE | {"truncate": 0.05, "cluster": "site"}),
    "wide, weighted and censored": ("a0 + a2", WIDE | {"weights": "w", "censoring": True}),
    "a dose": ("bs(dose, df=4)", DOSE | {"truncate": 0.03}),
    "overlap weights": ("a0 * old", POINT | {"target": "ATO", "criterion": "ipwic"}),
    "leverage": ("a0 + scale(x0)", POINT | {"small_sample": True, "stabilize": True}),
    "leaving clusters out": ("a0", POINT | {"small_sample": "loo", "cluster": "site"}),
    "balance": ("a0", POINT | {"propensity": "balance", "criterion": "adric"}),
}
USUAL = ("wide", "wide, truncated in clusters", "a dose")


@pytest.mark.parametrize(
    "name", [n if n in USUAL else pytest.param(n, marks=pytest.mark.long) for n in OPTIONS]
)
def test_frequency_against_repeats(name):
    frame, rng, (terms, options) = widened(cohort(n=90)), np.random.default_rng(0), OPTIONS[name]
    frame = frame.assign(site=np.arange(90) % 30, n=rng.integers(1, 5, 90), w=rng.uniform(1, 2, 90))
    frame["dose"] = frame["x0"] / 2 + rng.normal(size=90)
    frame["y"] = frame["y"].mask(rng.random(90) < 0.2 * ("censoring" in options))
    with warnings_ignored():
        found = jaxic.fit(f"y ~ {terms}", frame, frequency="n", **options)
        expected = jaxic.fit(f"y ~ {terms}", frame.loc[frame.index.repeat(frame["n"])], **options)
    assert_allclose(answers(found), answers(expected), rtol=1e-7)
    for table in ("arms", "balance"):
        pd.testing.assert_frame_equal(
            *(getattr(each.diagnostics(), table) for each in (found, expected))
        )


@pytest.mark.parametrize("seed", range(4))
def test_each_row_of_select_is_the_fit_of_its_formula(seed):
    rng, rows = np.random.default_rng(seed), cohort(seed=seed)
    rows["g"], rows["h"] = (
        np.array(list("uvw"))[rng.integers(3, size=300)][rows["person"]] for _ in "gh"
    )
    pool = ["lag(a)", "cum(a)", "C(t)", "g", "a:g", "old:g", "a:h", "old", "lag(t)"]
    formula = " + ".join(["y ~ a", *rng.choice(pool, 4, replace=False)])
    options = {"family": jaxic.Gaussian(1.0)}
    table = quiet_fit(formula.replace("old:g", "old * g"), rows, jaxic.select, **options).table
    for terms, value in table.query("status == 0")[["terms", "value"]].itertuples(index=False):
        refitted = quiet_fit(" + ".join(["y ~ a", *terms]), rows, **options)
        assert refitted.score.value == pytest.approx(value, rel=1e-9), terms


@pytest.mark.parametrize("terms", ["old:C(g) + old:C(h)", "C(g):C(h) + C(g):C(t)"])
def test_a_search_whose_terms_recode_each_other_is_refused(terms):
    rows = cohort().eval("g = person % 3").eval("h = person % 2")
    with pytest.raises(jaxic.InputError, match=r"both hold '(old|C\(g\))'"):
        quiet_fit(f"y ~ a + {terms}", rows, jaxic.select)


def test_effects_in_batches_are_those_at_once(monkeypatch):
    rows = cohort("event").eval("site = person % 25").eval("age = sin(person)")
    result = quiet_fit("y ~ a * old + age + t", rows, family="binomial", cluster="site")
    expected = result.survival(by="old")
    monkeypatch.setattr(averages, "_CELLS_AT_ONCE", 50)
    pd.testing.assert_frame_equal(result.survival(by="old"), expected, rtol=1e-10)


def test_a_period_has_a_whole_number_in_its_name():
    result = pickle.loads(pickle.dumps(quiet_fit("y ~ a * C(t)", cohort())))
    assert "C(t)[T.1]" in list(result.params.index)
    for table in (result.params, result.bse, result.pvalues, result.conf_int()[0]):
        assert table["a:C(t)[T.1.0]"] == table.loc["a:C(t)[T.1]"]
        assert table[["C(t)[T.2.0]"]].item() == table["C(t)[T.2]"]
    assert result.cov_params().loc["C(t)[T.1.0]", "C(t)[T.1.0]"] == pytest.approx(
        result.bse.iloc[2] ** 2
    )


def test_no_status_depends_on_a_sample_of_the_rows():
    rows = cohort(pattern="fixed", n=7000).eval("year = 2010 + t")  # every third row is of one year
    found, expected = (quiet_fit(f"y ~ a + {t} + I({t}**2)", rows) for t in ("year", "t"))
    assert found.params["a"] == pytest.approx(expected.params["a"], rel=1e-6)
