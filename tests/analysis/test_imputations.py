"""Multiple imputations: the references, Rubin's rules by hand, stacks as saved, and bad input."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from every_design import STUDIES
from helpers import ROOT, assert_same_fit, said_by, warnings_ignored
from numpy.testing import assert_allclose
from scipy import stats

import jaxic
from examples.lifetimes import lifetimes
from jaxic._analysis.agreement import Agreement, pooled_agreement

FITS = json.loads((ROOT / "tests" / "reference_imputations.json").read_text())["fits"]
STACK = pd.read_csv(ROOT / "tests" / "data" / "imputed.csv.gz")
TABLES = [table.drop(columns=".imp") for k, table in STACK.groupby(".imp") if k]
OPTIONS = {"treatment": "a", "confounders": "z + v + C(group)", "criterion": "ipwic"}


def pooled(frame=STACK, formula="y ~ a * v", call=jaxic.fit, **options):
    named = {} if isinstance(frame, list) else {"imputation": ".imp"}
    return call(formula, frame, **OPTIONS | named | options)


def rubin(values, errors):
    count = len(values)
    added = (1 + 1 / count) * np.var(values, 0, ddof=1)
    total = np.mean(np.square(errors), 0) + added
    return np.mean(values, 0), np.sqrt(total), (count - 1) * (total / added) ** 2


@pytest.mark.parametrize(
    "entry", [FITS[0], *(pytest.param(own, marks=pytest.mark.long) for own in FITS[1:])]
)
def test_the_references(entry):
    options = {k: v for k, v in entry.items() if k not in ("expected", "scale")}
    options |= {"family": jaxic.Gaussian(entry["scale"])} if "scale" in entry else {}
    found, expected = pooled(**options), entry["expected"]
    table = found.to_frame().set_index("term")
    assert_allclose((table["estimate"] - pd.Series(expected["params"])) / found.bse, 0, atol=1e-6)
    assert_allclose(table["std_error"], [*expected["bse"].values()], rtol=1e-6)
    assert_allclose(table["df"], [*expected["df"].values()], rtol=1e-6)
    assert_allclose(found.score[1:3], [expected["loss"], expected["penalty"]], rtol=1e-6)
    assert_allclose(table["upper"], stats.t.ppf(0.975, table["df"], found.params, found.bse))


def test_a_selection_and_its_arrays_share_one_scale():
    found, ready = pooled(call=jaxic.select), pooled(call=jaxic.prepare)
    scales = [np.exp(pooled([own, own], call=quietly)._analysis.constants[0]) for own in TABLES]
    family = jaxic.Gaussian(np.sqrt(np.mean(np.square(scales))))
    formulas = [" + ".join(["y ~ a", *terms]) for terms in found.table["terms"]]
    each = [pooled(formula=own, family=family).score.value for own in formulas]
    assert_allclose(found.table["value"], each)
    assert_allclose(np.sort(jaxic.score(ready.model, ready.data, ready.masks).value), each)
    assert_allclose(ready.read(STACK)[3].x, ready.data[3].x)
    alone = [
        [jaxic.fit(f, own, family=family, **OPTIONS).score.value for f in formulas]
        for own in TABLES
    ]
    assert_allclose(found.table["wins"], np.bincount(np.argmin(alone, 1), minlength=3) / 8)
    summary = pickle.loads(pickle.dumps(found)).summary()
    assert f"{len(TABLES[0])} used" in summary and "m = 8" in summary and "Monte Carlo" in summary
    with pytest.raises(jaxic.InputError, match="too narrow"):
        found.bootstrap()


def quietly(*arguments, **options):
    with warnings_ignored():
        return jaxic.fit(*arguments, **options)


def test_results_are_pooled_by_rubins_rules():
    found, each = pooled(), [jaxic.fit("y ~ a * v", own, **OPTIONS) for own in TABLES]
    tables = [own.effects() for own in each]
    mean, error, df = rubin(*([own[name] for own in tables] for name in ("estimate", "std_error")))
    assert_allclose(found.effects()[["estimate", "std_error"]].T, [mean, error])
    assert_allclose(found.effects()["lower"], stats.t.ppf(0.025, df, mean, error))
    for of in (
        lambda f: f.predict(),
        lambda f: f.weights,
        lambda f: f.diagnostics().balance["after"],
    ):
        assert_allclose(of(found), np.mean([of(own) for own in each], 0))
    assert_allclose(
        found.baseline_table()["after 1"],
        np.mean([own.baseline_table()["after 1"] for own in each], 0),
    )
    assert all(
        plot().figure for plot in (found.plot_overlap, found.plot_balance, found.plot_effects)
    )
    shifted = [own.eval("y = y + 5") for own in TABLES]
    ratios = pd.DataFrame(
        jaxic.fit("y ~ a * v", own, **OPTIONS).effects("ratio").iloc[2] for own in shifted
    )
    log, error, _ = rubin(np.log(ratios["estimate"]), ratios["std_error"] / ratios["estimate"])
    ratio = pooled(shifted).effects("ratio").iloc[2]
    assert_allclose([ratio["estimate"], ratio["std_error"]], np.exp(log) * np.array([1, error]))


def as_mlong():
    stack = STACK.rename(columns={".id": "_mi_id"})
    incomplete = stack["_mi_id"][stack.isna().any(axis=1)]
    return stack[(stack[".imp"] == 0) | stack["_mi_id"].isin(incomplete)]


LAYOUTS = {
    "a list, reversed": lambda: TABLES[::-1],
    "shuffled": lambda: STACK.sample(frac=1, random_state=0),
    "SAS, with no original and no id": lambda: STACK[STACK[".imp"] > 0].drop(columns=".id"),
    "numbered from 0": lambda: STACK[STACK[".imp"] > 0].assign(**{".imp": lambda d: d[".imp"] - 1}),
    "SPSS": lambda: STACK.assign(
        **{".imp": STACK[".imp"].astype(str).replace("0", "Original data")}
    ),
    "Stata's mlong": as_mlong,
    "as objects, with an imputed column of distinct whole numbers": lambda: STACK.assign(
        pay=(1e9 * STACK["z"]).round()
    ).astype(object),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stacks_as_other_programs_save_them(layout):
    formula = "y ~ a + bs(v, df=4)"
    found, wanted = pooled(LAYOUTS[layout](), formula), pooled(formula=formula)
    assert_same_fit(found, wanted, 1e-7)
    assert_allclose(np.sort(found.predict()[1]), np.sort(wanted.predict()[1]), rtol=1e-6)


def with_a_stranger():
    is_last = STACK.index == STACK.index[-1]
    return STACK.assign(**{name: STACK[name].mask(is_last, 10**6) for name in (".id", "y")})


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (lambda: STACK[STACK[".imp"] < 2], "two or more imputations"),
        (lambda: dict(enumerate(TABLES)), "dict of tables"),
        (lambda: STACK.iloc[:-1], "same people"),
        (with_a_stranger, "different people"),
        (
            lambda: [lifetimes(99, seed).eval("y = u1\nv = u2\ngroup = old") for seed in (0, 1)],
            "different people",
        ),
        (
            lambda: STACK.assign(v=STACK["v"].mask(STACK[".id"] == 3)),
            "imputation 1: .* missing values \\('v' 1",
        ),
        (lambda: as_mlong().drop(columns="_mi_id"), "mlong"),
        (lambda: STACK.assign(**{".imp": STACK[".imp"].replace(0, np.nan)}), "is blank"),
    ],
)
def test_bad_input_is_named(frame, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        pooled(frame())


def test_a_heavy_row_is_listed_once():
    tables = [own.reset_index(drop=True) for own in TABLES]
    largest = pooled(tables).diagnostics().largest_weights
    each = [jaxic.fit("y ~ a * v", own, **OPTIONS).weights for own in tables]
    assert largest.index.is_unique
    assert_allclose(largest["weight"], pd.concat(each, axis=1).max(axis=1)[largest.index])


def test_warnings():
    assert "identical" in said_by(lambda: pooled([TABLES[0]] * 3))
    apart = [own.eval("y = y + 0.3 * @k * a") for k, own in enumerate(TABLES[:3])]
    assert "3 imputations are too few" in said_by(lambda: pooled(apart))
    said = said_by(lambda: pooled(confounders="z + v + I(2 * z)", cluster="group"))
    assert said.count("only 3 clusters") == said.count("Dropped") == 1 and "(In 8 of 8 imp" in said
    assert "imputation='.imp'" in said_by(lambda: jaxic.prepare("y ~ a", STACK, **OPTIONS))


@pytest.mark.long
@pytest.mark.parametrize("design", STUDIES)
def test_every_design(design):
    study, rng = STUDIES[design], np.random.default_rng(0)
    frame = study.table(0)
    name = "x" if "x" in frame else "x0"
    tables = [
        frame.assign(**{name: frame[name] + 0.2 * rng.normal(size=len(frame))}) for _ in range(3)
    ]
    with warnings_ignored():
        found = study.run(jaxic.select, tables, keep=study.formula.partition("~")[2]).best
        each = [study.run(frame=own) for own in tables]
        effects = [own.effects() for own in (found, *each)]
    mean, error, _ = rubin([own.params for own in each], [own.bse for own in each])
    assert_allclose([found.params, found.bse], [mean, error], rtol=1e-6)
    assert_allclose(
        effects[0]["estimate"], np.mean([own["estimate"] for own in effects[1:]], 0), atol=1e-8
    )
    assert found.nobs == each[0].nobs and len(found.diagnostics().balance)


@pytest.mark.long
def test_imputed_times_families_and_a_search_that_steps():
    frame, rng = lifetimes(300), np.random.default_rng(0)
    moved = [
        np.where((np.arange(300) < 40) & (frame["status"] == 1), rng.uniform(0.5, 1, 300), 1)
        for _ in range(6)
    ]
    tables, formula = (
        [frame.eval("time = time * @own") for own in moved],
        "Surv(time, status) ~ a + old + u1",
    )
    options = {"treatment": "a", "confounders": "z + old"}
    steps = jaxic.fit(formula, tables, **options)
    found = jaxic.select(
        formula, tables, family=["weibull", "exponential"], search="stepwise", **options
    )
    assert found.table["wins"].sum() == pytest.approx(1)
    curves = [own.survival(times=[3])["estimate"][:2] for own in (steps, found.best)]
    observed = steps.kaplan_meier([3])
    assert all(own.between(observed["lower"], observed["upper"]).all() for own in curves)
    assert len(found.plot_survival(until=10)) == 2 and steps.plot_survival(kaplan_meier=True)


def test_the_check_on_dric_allows_for_the_noise_of_imputations():
    """Each table's gap is the complete data's, plus an error that it shares and one of its own."""
    rng, count, found = np.random.default_rng(0), 2000, {0: [], 6: []}
    for shift, p_values in found.items():
        for _ in range(count):
            gaps = (
                shift + rng.normal(size=3) * np.sqrt(1.5) + rng.normal(size=(20, 3)) * np.sqrt(0.5)
            )
            tests = [Agreement(own, 3, np.nan) for own in (gaps**2).sum(1)]
            p_values.append(pooled_agreement(tests).p_value)
    assert np.mean(np.less(found[0], 0.01)) < 0.03 and max(found[6]) < 0.01
