"""Every check runs for every design that it applies to, and its advice can be taken."""

import re
from unittest import mock

import pandas as pd
import pytest
from every_design import STUDIES
from helpers import ROOT, said_by, warnings_ignored
from sklearn.linear_model import LinearRegression

import jaxic
from jaxic._designs import building
from jaxic._designs.checks import table

STAGES = ("OF_REQUESTS", "OF_READINGS", "OF_SAMPLES", "OF_FITS")
ALL = {*STUDIES}
TIMED = {name for name in ALL if name.startswith("times")}
AT_ENTRY = {"times", "times, a distribution"}
LONG = {"history", "regimes", "regimes, augmented"}
ROWS_IN_ARMS = {"arms", "arms, augmented"}
REGIMES = {"regimes", "regimes, augmented", "times, augmented", "times, regimes"}
RATIOS = {"dose", "wide", "history", "times, dose", "times, history"}
# Written out here, so that a slip in the table's own conditions shows.
APPLIES = {
    "of_any_design of_the_exposure few_clusters no_treatment arms_on_a_line": ALL,
    "made_from_the_treatment no_intercept disagreement few_carry_the_penalty": ALL,
    "stacked_tables": ALL,
    "check_lengths misfit_at_baseline": LONG,
    "check_widths arms_without_events rows_without_an_id": TIMED,
    "serial_dates coarse_times": TIMED,
    "few_at_risk": TIMED - {"times, a distribution"},
    "check_covariates unknown_start check_gaps": LONG | TIMED,
    "arms_without_outcomes periods_as_a_cluster unequal_trials unequal_offset": ROWS_IN_ARMS,
    "later_covariates lost_between_treatments": {"wide"},
    "unequal_lengths": set(),  # it needs an event in long data
    "improper_hazard": set(),  # it is for a hazard of one's own
    "check_nearly_simpler summed_from_zero lacks_time": (LONG | TIMED) - AT_ENTRY - {"times, dose"},
    "not_normal": {"dose", "times, dose"},
    "drift omitted_past": RATIOS,
    "few_follow weight_lost coinciding too_many": REGIMES,
    "few_effective_rows": RATIOS | {"times"},
    "heavy_tail": RATIOS | {"regimes", "times, regimes"},
    "poor_overlap": ROWS_IN_ARMS | AT_ENTRY | {"times, augmented", "times, regimes"},
    "imbalance": ROWS_IN_ARMS | AT_ENTRY,
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_check_runs_where_it_applies(name, monkeypatch):
    ran, listed = set(), set()

    def recording(check):
        def run(subject):
            check.run(subject)
            ran.add(check.run.__name__)

        listed.add(check.run.__name__)
        return check._replace(run=run)

    for stage in STAGES:
        monkeypatch.setattr(table, stage, [*map(recording, getattr(table, stage))])
    said_by(STUDIES[name].run)
    assert listed == {check for checks in APPLIES for check in checks.split()}
    assert ran == {c for checks, names in APPLIES.items() if name in names for c in checks.split()}


def test_the_studies_cover_every_part():
    with warnings_ignored():
        designs = [study.run(jaxic.prepare)._analysis.design for study in STUDIES.values()]
    used = {type(part) for own in designs for part in (own.outcome, own.exposure, own.estimator)}
    assert used == {*building.OUTCOMES, *building.EXPOSURES, *building.ESTIMATORS}


def prepared(name, **changes):
    return said_by(lambda: STUDIES[name].run(jaxic.prepare, **changes))


@pytest.mark.parametrize("name", STUDIES)
def test_faults_of_the_formula_are_named_in_every_design(name):
    study, treatment = STUDIES[name], "a0" if name == "wide" else "a"
    assert not re.search("does not read|made from|straight line", prepared(name))
    assert "does not read" in prepared(name, formula=re.sub("~.*", "~ old", study.formula))
    frame = study.table(0)
    person = frame.get(study.options.get("id"), frame.index)
    first = frame[treatment].groupby(person).transform("first")
    if name not in (*LONG, "times, history"):  # a product that changes is refused there
        frame = frame.assign(made=first * frame["old"])
        assert "made from the treatment" in prepared(
            name, frame=frame, formula=study.formula + " + made"
        )
    if "dose" not in name:
        frame = frame.assign(**{treatment: frame[treatment] * (1 + person % 2)})
        regimes = {"regimes": {0: 0, 1: 1, 2: 2}} if "regimes" in study.options else {}
        formula = re.sub("~.*", f"~ {treatment}", study.formula)
        assert "straight line" in prepared(name, frame=frame, formula=formula, **regimes)


@pytest.mark.parametrize("name", sorted(ALL - {"dose", "times, dose"}))
def test_poor_overlap_is_named_with_advice_that_can_be_taken(name):
    study = STUDIES[name]
    frame = study.table(0)
    treatment, x = ("a0", "x0") if name == "wide" else ("a", "x")
    frame[x] += (2 if name == "times, augmented" else 2.5) * frame[treatment]
    said = said_by(lambda: study.run(frame=frame))
    assert re.search("Poor overlap|heavy tail|Few follow|nearly impossible", said)
    advised = {
        "`stabilize`": {"stabilize": "1"},
        "`truncate`": {"truncate": 0.01},
        "target='ATO'": {"target": "ATO", "criterion": "ipwic"},
    }
    for words in advised.keys() & re.findall("|".join(advised), said):
        with warnings_ignored():
            assert study.run(jaxic.prepare, frame, **advised[words]).masks.any()


def test_a_mistyped_term_is_refused_before_any_learner_is_fitted():
    with mock.patch.object(LinearRegression, "fit") as fit:
        for name in ("arms, augmented", "regimes, augmented", "times, augmented"):
            assert "'odl'" in prepared(name, outcome_model=LinearRegression(), keep="odl")
    assert not fit.called


@pytest.mark.parametrize("broken", ["numpy.linalg.lstsq", "numpy.lexsort"])
def test_a_fault_of_jaxics_is_not_blamed_on_the_columns(broken):
    with mock.patch(broken, side_effect=ZeroDivisionError), pytest.raises(ZeroDivisionError):
        prepared("regimes, augmented")


@pytest.mark.filterwarnings("ignore::jaxic.JaxicWarning")
def test_the_architecture_pages_new_outcome(monkeypatch):
    code = re.search(r"```py\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(), re.DOTALL)
    exec(code[1], names := {"__name__": __name__})
    monkeypatch.setattr(building, "OUTCOMES", [names["Percentiles"], *building.OUTCOMES])
    for study in (STUDIES["arms, augmented"], STUDIES["dose"]):
        frame = study.table(0)
        found = study.run(formula="percentile(y) ~ a + old")
        by_hand = study.run(frame=frame.assign(y=100 * frame["y"].rank(pct=True)))
        pd.testing.assert_frame_equal(found.effects(), by_hand.effects())
