"""Regimes, by IPWIC and by ADRIC: references, known truths, identities and bad input."""

import pickle

import numpy as np
import pytest
from cohorts import at_the_end, cohort, fit, quiet_fit, truth
from helpers import (
    assert_same_fit,
    check_history_reference,
    confounded,
    history_references,
    said_by,
    warnings_ignored,
)
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxic
from examples import threshold
from jaxic._designs.exposures import regimes

RULES = {"never": 0, "when ill": "x > 0", "late": [0, 0, 1]}
TRUE_RULES = {"never": lambda t, x: 0, "when ill": lambda t, x: x > 0, "late": lambda t, x: t == 2}
ROWS = cohort(n=600)
BOTH = pytest.mark.parametrize("criterion", ["ipwic", "adric"])


@pytest.mark.parametrize("entry", history_references(timed=False), ids=lambda e: e["criterion"])
def test_references(entry):
    check_history_reference(entry)


def errors(kind, dropout=None, **options):
    """Each regime's distance from the truth, in standard errors."""
    formula = "y ~ regime" if kind == "final" else "y ~ regime * C(t)"
    options |= {"family": "binomial"} if kind == "event" else {}
    options |= {"dropout": "lost"} if dropout else {}
    result = quiet_fit(formula, cohort(kind, dropout=dropout, n=8000), regimes=RULES, **options)
    table = at_the_end(result)
    expected = [truth(kind, TRUE_RULES[label]) for label in table["arm"]]
    return np.abs(table["estimate"] - expected) / table["std_error"]


@pytest.mark.long
@BOTH
@pytest.mark.parametrize(
    ("kind", "dropout"), [("repeated", "after"), ("event", "after"), ("final", "before")]
)
def test_known_truths(kind, dropout, criterion):
    assert errors(kind, dropout, criterion=criterion).max() < 3


@pytest.mark.long
def test_adric_needs_only_one_of_its_models_to_be_right():
    assert errors("repeated", confounders="old").max() > 6
    assert (
        errors("repeated", criterion="adric", confounders="old", outcome_model="x + old").max() < 3
    )
    assert errors("repeated", criterion="adric", outcome_model="old").max() < 3


@pytest.mark.long
def test_learners_are_cross_fitted_by_person():
    learners = {"propensity": LogisticRegression(), "censoring": LogisticRegression()}
    assert errors("repeated", "after", outcome_model=LinearRegression(), **learners).max() < 3


@BOTH
def test_the_natural_course_gives_the_observed_mean(criterion):
    result = quiet_fit(
        "y ~ regime * C(t)", ROWS, regimes={"as it was": np.nan, "never": 0}, criterion=criterion
    )
    found = result.effects().query("quantity == 'mean' and arm == 'as it was'")["estimate"]
    assert_allclose(found, ROWS.groupby("t")["y"].mean(), atol=1e-9)


def test_with_one_period_adric_is_the_augmented_estimate():
    frame, options = confounded(), {"treatment": "t", "confounders": "a + b", "criterion": "adric"}
    long = jaxic.fit(
        "y ~ t", frame.assign(who=frame.index, when=0), id="who", time="when", **options
    )
    assert_allclose(long.params, jaxic.fit("y ~ t", frame, **options).params, rtol=1e-8)


@pytest.mark.long
def test_the_penalty_against_refits_under_perturbed_case_weights():
    rows, formula = cohort(dropout="after", n=60), "y ~ regime + t"
    options = {"regimes": RULES, "dropout": "lost", "weights": "w", "family": jaxic.Gaussian(1.0)}
    result, penalty = quiet_fit(formula, rows.assign(w=1.0), **options), 0.0
    units, weights = result._analysis.units, result._analysis.weighting.weights
    scores = (weights * (units.y - units.x[:, 0] @ result.params))[:, None] * units.x[:, 0]
    for person in range(60):
        up, down = (
            quiet_fit(
                formula, rows.assign(w=1 + step * (rows["person"] == person)), **options
            ).params
            for step in (1e-4, -1e-4)
        )
        penalty += 2 * scores[units.cluster == person].sum(0) @ (up - down) / 2e-4
    assert_allclose(result.score.penalty, penalty, rtol=1e-5)


@BOTH
def test_nothing_changes_with_order_or_with_how_arms_and_rules_are_written(criterion):
    formula, options = "y ~ regime * t + old", {"criterion": criterion}
    expected = quiet_fit(formula, ROWS, regimes=RULES, **options)
    named = ROWS.assign(a=ROWS["a"].map({0: "rest", 1: "drug"})).sample(frac=1, random_state=0)
    written = {"never": "rest", "when ill": "np.where(x > 0, 'drug', 'rest')", "late": "t == 2"}
    assert_same_fit(
        quiet_fit(formula, named, regimes=written, treated="drug", **options), expected, 1e-7
    )


@BOTH
def test_fixed_regimes_let_the_formula_use_the_treatment(criterion):
    options = {"regimes": {"never": 0, "always": 1}, "criterion": criterion}
    by_arm, by_label = (
        quiet_fit(f"y ~ {name} * C(t)", ROWS, **options) for name in ("a", "regime")
    )
    assert_allclose(by_arm.effects()["estimate"], by_label.effects()["estimate"], atol=1e-9)


@BOTH
def test_selection_reports_and_diagnostics(criterion):
    rows, cuts = (
        cohort("event", "started", n=900),
        {cut: f"cum(x > {cut}) > 0" for cut in (-0.5, 0, 0.5)},
    )
    options = {"regimes": cuts, "family": "binomial", "confounders": "x", "criterion": criterion}
    selection = quiet_fit("y ~ regime * t + old", rows, jaxic.select, **options)
    best = pickle.loads(pickle.dumps(selection.best))
    assert_same_fit(quiet_fit(best.formula, rows, **options), best, 1e-7)
    first, periods = rows[rows["t"] == 0], best.diagnostics().periods
    assert periods.loc[(0.5, 0), "n"] == (first["a"] == (first["x"] > 0.5)).sum()
    assert periods["largest"].max() == pytest.approx(best.weights.max())
    free = best.survival().query("quantity == 'survival' and arm == 0")["estimate"].sum()
    assert_allclose(best.restricted_mean(2)["estimate"][1], free)
    assert best.plot_effects().get_xlabel() == "regime"
    assert "3 regimes" in str(best.summary())
    with warnings_ignored():
        assert best.effects(by="old")["subgroup"].nunique() == 2
    assert best.plot_weights().get_xlabel() == "t"
    drawn = {label.get_text() for label in best.plot_balance().get_yticklabels()}
    assert drawn == {*best.diagnostics().balance["confounder"]}


@pytest.mark.long
@BOTH
def test_the_bootstrap_agrees_with_the_delta_method(criterion):
    options = {"regimes": RULES, "criterion": criterion, "keep": "regime + t"}
    selection = quiet_fit("y ~ regime + t", ROWS, jaxic.select, **options)
    found = selection.bootstrap(200).effects()["std_error"]
    assert_allclose(found, selection.best.effects()["std_error"], rtol=0.25)


@pytest.mark.long
@BOTH
def test_regimes_for_a_time_to_an_event(criterion):
    options = {"criterion": criterion}
    frame = jaxic.datasets.visits(4000).eval("stop = visit + 1 - 0.5 * event")
    options |= {"id": "patient", "periods": 1, "censoring": "cd4", "confounders": "cd4"}
    options["regimes"] = {cut: f"cum(cd4 < {cut}) > 0" for cut in (250, 400)}
    with warnings_ignored():
        result = jaxic.fit(
            "Surv(visit, stop, event) ~ C(regime) + C(regime):C(stop)",
            frame,
            treatment="drug",
            **options,
        )
    table = result.effects().query("quantity == 'mean'")
    cohorts = (jaxic.datasets.visits(200_000, start_below=cut) for cut in (250, 400))
    expected = [rows.groupby("patient")["event"].max().mean() for rows in cohorts]
    assert_allclose((table["estimate"] - expected) / table["std_error"], 0, atol=3)
    assert result.plot_survival(kaplan_meier=True).texts


def test_a_regime_that_few_follow_is_warned_of():
    options = {"regimes": {"never": 0, "perverse": "x < 0"}}
    assert "Few follow the regime 'perverse'" in said_by(
        lambda: fit("y ~ regime", ROWS[:450], **options)
    )
    assert "Few follow" not in said_by(lambda: fit("y ~ regime", cohort(n=2000), regimes=RULES))


STARTED = cohort(pattern="started")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"regimes": {"r": "y > 0"}}, "reads 'y' in its own period"),
        ({"regimes": {"r": "cum(a) > 0"}}, "reads 'a' in its own period"),
        ({"regimes": {"r": 2}}, "gives 2, an arm that nobody has"),
        ({"regimes": {"r": "drug"}}, "an arm that nobody has"),
        ({"regimes": {"r": [0, 1]}}, "each of the 3 periods"),
        ({"frame": STARTED}, "stops a treatment that nobody stops"),
        ({"frame": ROWS[1:]}, "start in a later period"),
        ({"frame": ROWS.eval("a = a + x"), "propensity": "normal"}, "not for a dose"),
        ({"stabilize": True}, "no numerator"),
        ({"formula": "y ~ a"}, "cannot be in the formula"),
        ({"frame": ROWS.assign(regime=1)}, "rename that column"),
        ({"regimes": None, "criterion": "adric", "formula": "y ~ a"}, "needs the regimes"),
        ({"criterion": "adric", "family": "student_t"}, "canonical link"),
        ({"criterion": "adric", "truncate": 0.01}, "no truncate"),
        ({"criterion": "dric"}, "criterion='adric'"),
        ({"outcome_model": "x"}, "doubly robust"),
        ({"id": None, "time": None}, "Regimes need long data"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        quiet_fit(**{"formula": "y ~ regime", "frame": ROWS, "regimes": RULES} | options)


def test_a_size_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(regimes, "MOST_ROWS", 1000)
    with pytest.raises(jaxic.InputError, match="the limit is 1,000"):
        fit("y ~ regime", ROWS, regimes=RULES)


def test_a_rule_may_read_the_last_outcome():
    rows = ROWS.assign(before=ROWS.groupby("person")["y"].shift())
    rules = [{"never": 0, "react": text} for text in ("lag(y) > 0", "before.fillna(0) > 0")]
    assert_same_fit(*(quiet_fit("y ~ regime", rows, regimes=each) for each in rules))


@pytest.mark.long
def test_the_example_chooses_a_threshold_that_is_nearly_the_best():
    risks = threshold.main()
    assert risks["truth"][risks["estimate"].idxmin()] < risks["truth"].min() + 0.01
