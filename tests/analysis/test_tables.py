"""Tables for a paper, against lifelines and by hand, and the figures that show them."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from every_design import STUDIES
from helpers import confounded, ipw, warnings_ignored
from numpy.testing import assert_allclose
from oracle import jacobian

import jaxic
from examples.lifetimes import lifetimes
from jaxic._analysis.observed import Curve, Spells

OPTIONS = {"treatment": "a", "confounders": "z + old"}


def test_the_baseline_table_by_hand():
    frame = confounded().assign(
        site=list("xyz") * 83 + ["x"], rare=lambda d: d["b"].mask(d["b"] > 1)
    )
    fit = ipw("y ~ t", frame)
    table = fit.baseline_table(["a", "group", "site", "rare"]).set_index(["variable", "statistic"])
    treated, weights = frame[frame["t"] == 1], fit.weights[frame["t"] == 1]
    wanted = {
        ("people", "n"): (len(treated), weights.sum() ** 2 / (weights**2).sum()),
        ("a", "mean"): (treated["a"].mean(), np.average(treated["a"], weights=weights)),
        ("a", "SD"): (treated["a"].std(), np.cov(treated["a"], aweights=weights) ** 0.5),
    }
    shares = {("group", "%"): treated["group"], ("site", "y, %"): treated["site"] == "y"}
    for row, flags in (shares | {("rare", "missing, %"): treated["rare"].isna()}).items():
        wanted[row] = (100 * flags.mean(), 100 * np.average(flags, weights=weights))
    assert_allclose(table.loc[[*wanted], ["before 1", "after 1"]], [*wanted.values()])
    balance = fit.diagnostics().balance.set_index("confounder").loc["a", ["before", "after"]]
    assert_allclose(table.loc[("a", "mean"), ["before smd", "after smd"]], balance.astype(float))
    assert fit.baseline_table()["variable"].unique().tolist() == ["people", "a", "b"]


def test_kaplan_meier_against_lifelines(lifelines):
    frame, times = lifetimes(200, censored=True, late=True), [0.5, 2, 4]
    fit = jaxic.fit("Surv(entry, time, status) ~ a", frame, **OPTIONS)
    table, own = (
        fit.kaplan_meier(times).query("arm == 1"),
        frame.assign(w=fit.weights).query("a == 1"),
    )
    theirs = lifelines.KaplanMeierFitter().fit(
        own["time"], own["status"], entry=own["entry"], weights=own["w"]
    )
    assert_allclose(table["estimate"], theirs.predict(times))
    assert table["at_risk"].tolist() == [
        ((own["entry"] < t) & (own["time"] >= t)).sum() for t in times
    ]
    assert table["events"].tolist() == [own["status"][own["time"] <= t].sum() for t in times]


def test_the_error_of_an_observed_curve_is_that_of_refits():
    """With ties, late entry, a competing event and clusters."""
    frame = lifetimes(90, censored=True, competing=True, late=True)
    draw, weight = np.arange(len(frame)) // 3, np.exp(0.3 * frame["z"].to_numpy())
    rows = (
        frame["entry"].to_numpy(),
        np.ceil(4 * frame["time"].to_numpy()) / 4,
        np.eye(3)[frame["status"], 1:],
    )

    def curve(change):
        return Curve(Spells(*rows, weight * (1 + change[draw]), draw, 0 * draw))

    none, times = np.zeros(draw.max() + 1), np.array([1, 3.1])
    influence = jacobian(lambda change: curve(change).at(times), none)
    assert_allclose([*map(curve(none).error, times)], np.linalg.norm(influence, axis=1), rtol=1e-6)


def test_events_by_period_have_observed_curves_and_adherence():
    rows = jaxic.datasets.visits(2000, 4)
    options = {"treatment": "drug", "confounders": "cd4", "id": "patient", "time": "visit"}
    regimes = {"never": 0, "low": "cum(cd4 < 350) > 0"}
    with warnings_ignored():
        fit = jaxic.fit(
            "event ~ regime * C(visit)", rows, family="binomial", regimes=regimes, **options
        )
    # A model with a hazard for every regime and period is the weighted Kaplan-Meier curve.
    saturated = fit.survival().query("quantity == 'survival'")
    assert_allclose(fit.kaplan_meier()["estimate"], saturated["estimate"], rtol=1e-6)
    told = rows.query("visit == visit.min() and cd4 < 350")
    first = fit.diagnostics().periods.loc["low"].iloc[0]
    assert (first["told_to_change"], first["changed"]) == (len(told), told["drug"].sum())
    assert first["weight_left"] == pytest.approx(first["n"] * first["mean"] / 2000)


def test_subgroups_are_compared():
    fit = ipw("y ~ t * group", confounded())
    table = fit.effects(by="group", compare=True).query("quantity == 'difference_vs_first'")
    assert table["subgroup"].tolist() == [1]
    assert_allclose(table[["estimate", "std_error"]], [[fit.params["t:group"], fit.bse["t:group"]]])
    odds = ipw("event ~ t * group", confounded(), family="binomial")
    ratio = odds.effects("odds_ratio", by="group", compare=True).iloc[-1]
    assert_allclose(ratio[["lower", "upper"]].astype(float), np.exp(odds.conf_int().loc["t:group"]))
    with pytest.raises(jaxic.InputError, match="needs by="):
        fit.effects(compare=True)


@pytest.mark.long
@pytest.mark.parametrize("design", STUDIES)
def test_every_design_has_the_tables_that_mean_something(design):
    with warnings_ignored():
        fit = STUDIES[design].run()
    if "dose" in design:
        for call in (fit.baseline_table, fit.kaplan_meier):
            with pytest.raises(jaxic.InputError):
                call()
        return
    table = fit.baseline_table().query("statistic == 'mean'")
    assert np.isfinite(table.iloc[:, 2:]).all(axis=None) and len(table)
    if "times" in design:
        modelled = fit.survival(times=[2]).query("quantity == 'survival'")
        observed = fit.kaplan_meier([2])
        assert (
            np.abs(observed["estimate"] - modelled["estimate"]) < 2 * observed["std_error"]
        ).all()


@pytest.fixture(scope="module")
def by_receptor():
    frame = lifetimes(200, censored=True).rename(columns={"a": "tamoxifen"})
    frame["receptor"] = frame["old"].map({0: "negative", 1: "positive"})
    formula, options = (
        "Surv(time, status) ~ tamoxifen * receptor",
        OPTIONS | {"treatment": "tamoxifen"},
    )
    return frame, jaxic.fit(formula, frame, **options)


def texts(figure):
    figure.canvas.draw()
    return {own.get_text().replace("\n", " ") for own in figure.findobj(matplotlib.text.Text)}


def test_curves_by_subgroup_have_their_own_numbers_and_room(by_receptor):
    frame, fit = by_receptor
    ax = fit.plot_survival(by="receptor", kaplan_meier=True)
    assert {*map(str, frame.groupby(["receptor", "tamoxifen"]).size())} <= texts(ax.figure)
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert ax.get_window_extent().width > 4.5 * ax.figure.dpi
    assert "status" not in ax.get_ylabel()


def test_a_forest_plot_has_a_tick_at_one_its_counts_and_its_horizon(by_receptor):
    frame, fit = by_receptor
    ax = fit.plot_effects("ratio", by="receptor")
    shown = " ".join(texts(ax.figure))
    assert 1 in ax.get_xticks() and "by time 5" in shown
    assert all(f"{count})" in shown for count in frame["receptor"].value_counts())


def test_long_levels_are_rounded_only_for_display():
    frame = confounded().assign(dose=lambda d: np.where(d["group"], 2 / 3, 0.1))
    fit = ipw("y ~ t + C(dose)", frame)
    assert "C(dose)[T.0.6667]" in fit.summary()
    assert "C(dose)[T.0.6666666666666666]" in pd.Index(fit.to_frame()["term"])
