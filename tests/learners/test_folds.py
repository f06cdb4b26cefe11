"""Cross-fitted nuisance models."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, confounded, warnings_ignored
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier

import jaxic

FRAME = confounded().assign(fold=lambda frame: frame.index % 5)
LINEAR = {"propensity": LogisticRegression(), "outcome_model": LinearRegression()}


def fit(frame=FRAME, formula="y ~ t", call=jaxic.fit, **options):
    return call(formula, frame, **{"treatment": "t", "confounders": "a + b"} | LINEAR | options)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("target", ["ATE", "ATT"])
def test_against_doubleml(target):
    boosting = {"n_estimators": 10, "num_leaves": 4, "verbose": -1, "n_jobs": 1}
    regressor, classifier = LGBMRegressor(**boosting), LGBMClassifier(**boosting)
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(FRAME, "y", "t", ["a", "b"]), regressor, classifier,
        score={"ATE": "ATE", "ATT": "ATTE"}[target], draw_sample_splitting=False,
    )  # fmt: skip
    rows = [
        (np.flatnonzero(FRAME["fold"] != k), np.flatnonzero(FRAME["fold"] == k)) for k in range(5)
    ]
    peer.set_sample_splitting(rows).fit()
    found = fit(propensity=classifier, outcome_model=regressor, folds="fold", target=target)
    assert found.criterion == "adric"
    assert_allclose([found.params["t"], found.bse["t"]], [*peer.coef, *peer.se], rtol=1e-9)
    assert not classifier.__sklearn_is_fitted__()


def test_known_predictions_and_sampling_weights():
    frame, z = FRAME.assign(w=1.0 + FRAME.index % 3, e=0.0, m0=0.0, m1=0.0), FRAME[["a", "b"]]
    for k in range(5):
        rest, held = frame[frame["fold"] != k], frame["fold"] == k
        w = rest["w"] / frame["w"].mean()
        logit = LogisticRegression().fit(z[~held], rest["t"], sample_weight=w)
        frame.loc[held, "e"] = logit.predict_proba(z[held])[:, 1]
        for arm, rows in rest.groupby("t"):
            line = LinearRegression().fit(rows[["a", "b"]], rows["y"], sample_weight=rows["w"])
            frame.loc[held, f"m{arm}"] = line.predict(z[held])
    known = {
        "propensity": jaxic.KnownPropensity("e"),
        "outcome_model": jaxic.KnownOutcome({0: "m0", 1: "m1"}),
    }
    piped = make_pipeline(StandardScaler(), LinearRegression())
    found = fit(frame, weights="w", folds="fold", outcome_model=piped)
    assert_same_fit(found, fit(frame, weights="w", **known), rtol=1e-7)
    assert "LogisticRegression" in str(found.summary())


def test_folds_repeat_and_keep_clusters_whole():
    """Each cluster is one row twice, so a nearest neighbour would be exact if folds split any."""
    twice = pd.concat([FRAME[:120]] * 2).reset_index(names="pair")
    first, again = (fit(twice, cluster="pair", outcome_model=KNeighborsRegressor(1)) for _ in "12")
    assert_same_fit(first, again, rtol=1e-14)
    assert first._analysis.lowered.losses.iloc[1, 3] > 1


@pytest.mark.long
def test_intervals_cover_under_nonlinear_confounding():
    def covers(seed, **models):
        rng = np.random.default_rng(seed)
        a, b = rng.uniform(-2, 2, (2, 250))
        t = 1 * (rng.logistic(size=250) < np.cos(2 * a))
        frame = pd.DataFrame(
            {"a": a, "b": b, "t": t, "y": t + 2 * np.cos(2 * a) + rng.normal(size=250)}
        )
        with warnings_ignored():
            low, high = fit(frame, folds=3, **models).conf_int().loc["t"]
        return low < 1 < high

    flexible = {name: make_pipeline(SplineTransformer(6), each) for name, each in LINEAR.items()}
    assert np.mean([covers(seed, **flexible) for seed in range(60)]) > 0.95 - 3 * 0.028
    assert np.mean([covers(seed) for seed in range(10)]) < 0.5


def test_the_bootstrap_says_that_it_does_not_refit():
    stability = fit(formula="y ~ t * group", call=jaxic.select, keep="t + group").bootstrap(20)
    assert "not refit" in str(stability.summary())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"propensity": DecisionTreeClassifier()}, "truncate"),
        ({"criterion": "dric"}, "ADRIC|adric"),
        ({"criterion": "ipwic", "outcome_model": None}, "ADRIC|adric"),
        ({"family": "student_t"}, "linear in"),
        ({"outcome_model": KNeighborsRegressor(), "weights": "fold"}, "sample_weight"),
        ({"propensity": LinearRegression()}, "predict_proba"),
        ({"folds": "t"}, "Arm 0 lies in one fold"),
        ({"propensity": "logit", "outcome_model": None, "folds": 3}, "folds"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_refusals(options, cause):
    with pytest.raises(jaxic.JaxicError, match=cause):
        fit(**options)
