"""Learners as people build them: pipelines, searches, splitters and raw columns."""

import numpy as np
import pytest
import sklearn
from helpers import assert_same_fit, confounded, said_by
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor, VotingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import jaxic

FRAME = confounded(600).assign(w=1 + np.arange(600) % 3, family=np.arange(600) // 3)


def fit(frame=FRAME, formula="y ~ t", **options):
    usual = {"propensity": LogisticRegression(), "outcome_model": Ridge(), "confounders": "a + b"}
    return jaxic.fit(formula, frame, treatment="t", **usual | options)


def test_a_learner_gets_named_columns_and_none_is_dropped():
    by_name = make_pipeline(
        make_column_transformer(("passthrough", ["twice", "b"])), LinearRegression()
    )
    frame = FRAME.assign(twice=2 * FRAME["a"])
    options = {"frame": frame, "confounders": "a + twice + b"}
    assert_same_fit(
        fit(outcome_model=by_name, **options), fit(outcome_model=LinearRegression(), **options)
    )


def test_features_are_handed_over_as_they_are():
    frame = FRAME.assign(site=np.where(FRAME["group"], "north", "south"))
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["site"]), remainder="passthrough"
    )
    found = fit(
        frame,
        confounders=None,
        features=["a", "b", "site"],
        propensity=make_pipeline(encode, LogisticRegression(tol=1e-10)),
        outcome_model=make_pipeline(encode, Ridge()),
    )
    expected = fit(
        frame, confounders="a + b + I(1 - group)", propensity=LogisticRegression(tol=1e-10)
    )
    assert_same_fit(found, expected, 1e-6)


def test_rows_that_lack_a_confounder_can_be_kept():
    frame = FRAME.assign(b=FRAME["b"].mask(np.arange(600) % 10 == 0))
    learners = {
        "propensity": make_pipeline(SimpleImputer(), LogisticRegression()),
        "outcome_model": HistGradientBoostingRegressor(max_iter=20, max_depth=2, learning_rate=0.2),
    }
    assert len(fit(frame, missing="keep", **learners).weights) == 600
    with pytest.raises(jaxic.InputError, match="learner"):
        fit(frame, missing="keep", propensity="logit")


@pytest.mark.parametrize("routing", [False, True])
def test_meta_estimators_get_weights_and_groups(routing):
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1.0]}, cv=GroupKFold(3))
    options = {"weights": "w", "cluster": "family"}
    expected = fit(**options)
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_same_fit(fit(outcome_model=search, **options), expected)


def test_the_same_call_gives_the_same_answer():
    options = {"outcome_model": RandomForestRegressor(10, min_samples_leaf=30), "repeats": 2}
    options["folds"] = KFold(3, shuffle=True)
    values = [fit(seed=seed, **options).params["t"] for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_balanced_classes_are_named_as_the_cause_of_a_wrong_propensity():
    frame = FRAME[(FRAME["t"] == 0) | (np.arange(600) % 4 == 0)]
    said = said_by(lambda: fit(frame, propensity=LogisticRegression(class_weight="balanced")))
    assert "class_weight='balanced'" in said
    assert "calibrated" not in said_by(lambda: fit(frame))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"propensity": LogisticRegression}, "instance"),
        ({"propensity": Ridge()}, "predict_proba"),
        ({"outcome_model": VotingClassifier([("one", LogisticRegression())])}, "labels"),
    ],
)
def test_the_usual_mistakes_are_named(options, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        fit(formula="event ~ t", family="binomial", **options)
