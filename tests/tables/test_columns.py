"""Data as people have it: the right answer, or an error that names the cause."""

import causaldata
import numpy as np
import pandas as pd
import pytest
from helpers import as_frame, changed, study
from numpy.testing import assert_allclose

import jaxic

FORMULA = "y ~ t + a"


@pytest.fixture
def frame():
    return as_frame(study())


def fit(frame, formula=FORMULA, call=jaxic.fit, **options):
    options = {"treatment": "t", "confounders": "a + b", "criterion": "ipwic"} | options
    return call(formula, frame, **options)


def select(frame, formula=FORMULA, **options):
    return fit(frame, formula, jaxic.select, **options)


def assert_same(found, expected, rtol=1e-9):
    assert_allclose(found.score[:3], expected.score[:3], rtol=rtol)


def test_small_integers_and_float32_as_loaded():
    loaded = causaldata.nsw_mixtape.load_pandas().data.drop(columns="data_id")
    assert loaded["age"].dtype == np.int8
    options = {"treatment": "treat", "confounders": "age + I(age**2) + re74"}
    fits = [
        fit(each, "re78 ~ treat + I(age**2)", **options) for each in (loaded, loaded.astype(float))
    ]
    assert_same(*fits, rtol=1e-14)


def test_cents_calendar_years_and_tiny_units(frame):
    tidy = frame.assign(a=np.round(2 * frame["a"]))
    raw = tidy.assign(a=tidy["a"] + 2010, b=tidy["b"] * 1e-9, y=tidy["y"] * 1e8)
    options = {"confounders": "a + I(a**2) + b", "criterion": "dric", "keep": "t + a"}
    tables = [select(each, "y ~ t + a + I(a**2) + b", **options).table for each in (tidy, raw)]
    assert list(tables[0]["terms"]) == list(tables[1]["terms"])
    for part in ("penalty", "delta"):
        assert_allclose(tables[1][part], tables[0][part], rtol=1e-6)


def test_an_estimated_scale_converges_beside_huge_coefficients():
    model, masks = jaxic.Model(jaxic.Gaussian("estimate")), np.tril(np.ones((3, 3)))
    for seed in range(5):
        data = study(seed=seed)
        plain, *others = (
            jaxic.score(model, changed(data, y=data.y * unit), masks, "ipwic").penalty
            for unit in (1, 1e-60, 1e9, 1e12, 1e60)
        )
        assert_allclose(others, [plain] * 4, rtol=1e-8)


@pytest.mark.parametrize("labels", [(1, 2), ("B", "A"), (0.0, 2.5)], ids=str)
def test_arm_labels(frame, labels):
    coded = frame.assign(t=np.array(labels)[frame["t"]])
    with pytest.raises(jaxic.InputError, match="treated="):
        fit(coded, target="ATT")
    expected, found = fit(frame, target="ATT"), fit(coded, target="ATT", treated=labels[1])
    assert_same(found, expected)
    contrast = found.effects().iloc[-1]
    assert (contrast["reference"], contrast["arm"]) == labels
    assert_allclose(contrast["estimate"], expected.params["t"], rtol=1e-9)


def test_booleans_an_unused_category_and_c_of_the_treatment(frame):
    expected = fit(frame, target="ATT")
    assert_same(fit(frame.astype({"t": bool}), target="ATT"), expected)
    assert_same(fit(frame.assign(t=pd.Categorical(frame["t"], [7, 1, 0])), target="ATT"), expected)
    wrapped = select(frame, "y ~ C(t) + a", target="ATT")
    assert set(wrapped.table["terms"]) == {(), ("a",)}
    assert_allclose(wrapped.best.params["C(t)[T.1]"], expected.params["t"], rtol=1e-9)


def test_a_numeric_dose_stays_numeric():
    frame = as_frame(study(arms=3))
    with pytest.warns(jaxic.JaxicWarning, match="straight line"):
        found = fit(frame.assign(t=np.array([0, 10, 40])[frame["t"]]))
    gaps = found.effects().query("quantity == 'difference'")["estimate"]
    assert_allclose(gaps, found.params["t"] * np.array([10, 40]), rtol=1e-10)


def test_yes_and_no_have_one_meaning(frame):
    event = frame["y"] > 0.5
    expected = fit(frame.assign(y=event), family="binomial")
    assert_same(fit(frame.assign(y=np.where(event, "Yes", "no ")), family="binomial"), expected)


def test_one_row_set_whatever_the_index(frame):
    frame["id"] = np.arange(120) // 2
    extra = frame.head(4).astype(float)
    for row, name in enumerate(["y", "b", "t", "id"]):
        extra.loc[row, name] = np.nan
    messy = pd.concat([frame, extra]).sample(frac=1, random_state=0)
    with pytest.warns(jaxic.JaxicWarning, match="4 of 124 rows .*'id' 1"):
        found = fit(messy, cluster="id")
    assert_same(found, fit(frame, cluster="id"))
    assert "120 used, 4 dropped" in found.summary()
    assert_allclose(found.weights.sort_index(), fit(frame).weights, rtol=1e-9)
    with pytest.raises(jaxic.InputError, match="4 of 124"):
        fit(messy, cluster="id", missing="raise")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: 2 * f["a"], "'c' is a combination of 'a'"),
        (lambda f: 5, "'c' is constant"),
        (lambda f: "x", "'c' is constant"),
    ],
)
def test_a_redundant_confounder_is_dropped(frame, make, message):
    with pytest.warns(jaxic.JaxicWarning, match=message):
        assert_same(fit(frame.assign(c=make), confounders="a + b + c"), fit(frame))


@pytest.mark.parametrize("search", ["exhaustive", "backward"])
def test_collinear_candidates_are_flagged(frame, search):
    frame = frame.assign(mens=frame["a"] > 0, womens=(frame["a"] <= 0) | (frame["b"] > 0))
    table = select(frame, "y ~ t + mens * womens", search=search).table
    flagged = table["terms"].map(lambda terms: "mens:womens" in terms)
    assert (table["status"] == np.where(flagged, jaxic.Status.NOT_IDENTIFIED, 0)).all()
    assert (np.isinf(table["value"]) == flagged).all()
    assert flagged.sum() == (search == "exhaustive")
    with pytest.raises(jaxic.FitError, match="'mens:womens' is a combination of 'mens', 'womens'"):
        fit(frame, "y ~ t + mens * womens")


def test_separation_of_the_treatment_names_the_column(frame):
    with pytest.raises(jaxic.FitError, match=r"separated.* by 'b'.*overlap fails"):
        fit(frame.assign(b=frame["b"] + 10 * frame["t"]))


def test_a_level_in_one_arm_only(frame):
    rare = (frame["t"] == 0) & (np.arange(120) < 20)
    frame["b"] = np.where(rare, "rare", "common")
    with pytest.raises(jaxic.FitError, match=r"b\[T.rare\].*overlap fails"):
        fit(frame)
    with pytest.warns(jaxic.JaxicWarning, match=r"b\[T.rare\].*outside the target"):
        found = fit(frame, target="ATT")
    expected = fit(frame[~rare], target="ATT", confounders="a")
    assert_same(found, expected, rtol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)


def test_a_rare_outcome_that_separates_in_one_arm(frame):
    frame = frame.assign(b=frame["b"] > 0.5)
    frame["y"] = (frame["y"] > 0.5) & ~(frame["b"] & (frame["t"] == 1))
    with pytest.warns(jaxic.JaxicWarning, match="in arm 1 by 'b'"):
        found = fit(frame, "y ~ t", family="binomial", criterion="dric")
    weighted = fit(frame, "y ~ t", family="binomial")
    assert_allclose(found.bse, weighted.bse, rtol=0.2)
    assert (abs(found.params - weighted.params) < weighted.bse).all()


def test_very_different_controls():
    treated = causaldata.nsw_mixtape.load_pandas().data.query("treat == 1")
    frame = pd.concat([treated, causaldata.cps_mixtape.load_pandas().data])
    confounders = "age + I(age**2) + educ + black + hisp + marr + nodegree + re74 + re75"
    with pytest.warns(jaxic.JaxicWarning) as caught:
        found = fit(frame, "re78 ~ treat", treatment="treat", confounders=confounders, target="ATT")
    assert any("Poor overlap" in str(warning.message) for warning in caught)
    assert 0 < found.params["treat"] < 3000  # the experiment found 1,794; the raw gap is -8,498


def test_a_few_units_carrying_the_penalty(frame):
    frame.loc[7, "y"] = 100
    with pytest.warns(jaxic.JaxicWarning, match=r"of the penalty \(rows \[7,"):
        fit(frame)


WIDE = {f"x{k}": np.random.default_rng(k).normal(size=120) for k in range(40)}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t": 1}, {}, "one arm only"),
        ({"t": [0, 1] * 59 + ["?", "?"]}, {}, "'t' holds numbers and also '?'"),
        ({"t": ["A", "B", "B "] * 40}, {}, "differ only in spaces"),
        ({}, {"critrion": "dric"}, "Did you mean 'criterion'"),
        ({}, {"treatment": "b", "confounders": "a"}, "looks continuous"),
        ({}, {"confounders": "a + y"}, "outcome 'y' cannot be in the confounders"),
        ({}, {"confounders": "a + a:t"}, "treatment 't' cannot be in the confounders"),
        ({"y": [1, 2] * 60}, {"family": "binomial"}, "'y' must be one of 0, 1.*Recode"),
        ({"y": [-1, 2] * 60}, {"family": "poisson"}, "'y' must be a count"),
        ({"y": ["up", "down"] * 60}, {"family": "binomial"}, "'y' must hold numbers"),
        ({"b": [np.inf, 1] * 60}, {}, "'b' holds an infinity"),
        ({}, {"confounders": "np.log(a)"}, r"np.log\(a\)"),
        ({"b": ["1.5", "2", "n.d."] * 40}, {}, "'b' holds numbers and also 'n.d.'"),
        ({"b": ["x", "x ", "y"] * 40}, {}, "differ only in spaces"),
        ({"b": pd.date_range("2020", periods=120)}, {}, "'b' holds datetime"),
        ({"income": 1}, {"confounders": "a + I(incme**2)"}, "Did you mean 'income'"),
        ({"site": 1}, {"cluster": "Site"}, "Did you mean 'site'"),
        ({}, {"criterion": "DIRC"}, "Did you mean 'dric'"),
        ({}, {"target": "att"}, "Did you mean 'ATT'"),
        ({}, {"target": {0: 1}}, "leaves out 1"),
        ({}, {"family": "binomal"}, "Did you mean 'binomial'"),
        ({}, {"search": "foward"}, "Did you mean 'forward'"),
        ({}, {"keep": "b"}, "term in `keep`"),
        ({}, {"formula": "y ~ t +"}, "Cannot read the formula"),
        ({}, {"formula": "t + a"}, "needs an outcome"),
        ({}, {"formula": "y ~ I(t - t.mean())"}, "depends on other rows"),
        ({"g": list("uvw") * 40}, {"formula": "y ~ 0 + g + t"}, "no intercept"),
        ({}, {"outcome_model": "a"}, "only by the doubly robust"),
        ({"g": [1, 2] * 60}, {"cluster": "g", "small_sample": True}, "cannot be used with cluster"),
        ({}, {"candidates": ["t"], "search": "forward"}, "omit keep and search"),
        (
            {"id": range(120)},
            {"confounders": "C(id)"},
            "'id' is a factor with 120 levels; the limit",
        ),
        (WIDE, {"formula": "y ~ t + " + "+".join(WIDE), "search": "exhaustive"}, "limit.*stepwise"),
        (WIDE, {"formula": f"y ~ t * b * ({'+'.join(WIDE)})"}, "164 parameters.*only 120 rows"),
        ({"c": 1.0}, {"formula": "y ~ t + c", "keep": "t + c"}, "Every candidate failed.*constant"),
    ],
)
def test_refusals(frame, columns, options, message):
    with pytest.raises(jaxic.JaxicError, match=message):
        select(frame.assign(**columns), **options)


def test_names_and_labels_stay_text(frame, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame = frame.assign(t=np.where(frame["t"], "<script>", "$\\bad$")).rename(columns={"b": code})
    found = select(frame, confounders=["a", code])
    assert "<script>" not in found._repr_html_()
    assert "&lt;script&gt;" in found._repr_html_()
    found.best.plot_effects().figure.savefig(tmp_path / "effects.png")
    assert not (tmp_path / "ran").exists()
