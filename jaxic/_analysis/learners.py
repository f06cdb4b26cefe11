"""Cross-fitting scikit-learn's estimators as nuisance models, once for all candidates."""

import dataclasses
import inspect
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import FitError, InputError, check_count, first_line
from jaxic._base.optional import require
from jaxic._data.units import Units
from jaxic._frames import columns
from jaxic._frames.sample import Sample
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.known import KnownOutcome
from jaxic._models.model import Model
from jaxic._weighting.known import KnownPropensity

_PURPOSE = "A learner"
_LEAST_CHANCE = 1e-12  # below any `truncate` in use, which then takes its place


def cross_fitted(
    sample: Sample, model: Model, family: IndexModel, units: Units
) -> tuple[Model, pd.DataFrame]:
    """The model with predictions in place of its learners, and each one's out-of-fold loss."""
    require("sklearn", _PURPOSE)
    request, names = sample.request, sample.block_names["propensity"]
    z = units.z[:, [name != "Intercept" for name in names]]
    if not z.shape[1]:
        raise InputError("A learner needs at least one confounder.")
    if "outcome" in request.learners and units.keywords:
        raise InputError(
            f"A learner cannot allow for {min(units.keywords)}=. Make the predictions yourself, "
            "and pass them as jaxic.KnownOutcome."
        )
    is_weighted = request.weights is not None or request.frequency is not None
    folds = _Folds(_fold_of_each_row(sample, units), z, units.weight if is_weighted else None)
    losses = []
    if (learner := request.learners.get("propensity")) is not None:
        e, plain = (_propensities(each, folds, units) for each in (learner, _plain("logistic")))
        losses.append(
            ("propensity", _name(learner), "log loss", *(_log_loss(p, units) for p in (e, plain)))
        )
        model = dataclasses.replace(model, propensity=KnownPropensity(_usable(e, sample)))
    if (learner := request.learners.get("outcome")) is not None:
        limits = family.traits.mean_range
        kind = "linear" if limits is None else "poisson" if limits[1] > 1 else "logistic"
        kind = "linear" if kind == "logistic" and not np.isin(units.y, (0, 1)).all() else kind
        means, plain = (_means(each, folds, units) for each in (learner, _plain(kind)))
        if limits is not None and not limits[0] <= means.min() <= means.max() <= limits[1]:
            raise InputError(
                f"{_name(learner)} predicts from {means.min():.3g} to {means.max():.3g}, outside "
                f"the range of a {sample.family_name} mean. Use a classifier for a 0/1 outcome, or "
                "a learner with a log link for counts and amounts."
            )
        losses.append(
            (
                "outcome",
                _name(learner),
                "squared error",
                *(_error(m, units) for m in (means, plain)),
            )
        )
        model = dataclasses.replace(model, outcome=KnownOutcome(means))
    return model, pd.DataFrame(
        losses, columns=["model", "learner", "loss", "out_of_fold", "built_in"]
    )


@dataclasses.dataclass(frozen=True)
class _Folds:
    fold: np.ndarray
    z: np.ndarray
    weights: np.ndarray | None

    def predictions(self, learner: Any, method: str, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For every row, from a clone that was trained on those `rows` outside its fold."""
        parts = []
        for k in range(self.fold.max() + 1):
            train, held = rows & (self.fold != k), self.fold == k
            if method == "predict_proba" and not np.ptp(y[train]):
                raise FitError(
                    "In some arm, a fold's training rows all have one outcome, so no classifier "
                    "can be fitted. Use more folds, or the built-in outcome model."
                )
            keyword = (
                {} if self.weights is None else {_weight_keyword(learner): self.weights[train]}
            )
            try:
                with warnings.catch_warnings():  # LightGBM invents names, and then misses them
                    warnings.filterwarnings("ignore", "X does not have valid feature names")
                    (clone := _seeded_clone(learner)).fit(self.z[train], y[train], **keyword)
                    parts.append(np.asarray(getattr(clone, method)(self.z[held]), np.float64))
            except Exception as error:  # a learner may raise anything
                raise FitError(
                    f"{_name(learner)} failed: {type(error).__name__}: {first_line(error)}"
                ) from error
        predicted = np.concatenate(parts)[np.argsort(np.argsort(self.fold, kind="stable"))]
        if not np.isfinite(predicted).all():
            raise FitError(f"{_name(learner)} predicted a NaN or an infinity.")
        return predicted


def _fold_of_each_row(sample: Sample, units: Units) -> np.ndarray:
    given, arms, seen = sample.request.folds, sample.arms, units.observed_weight > 0
    assert arms is not None
    if isinstance(given, str):
        fold = pd.factorize(columns.column(sample.frame, given))[0]
        if not 2 <= fold.max() + 1 <= len(fold) // 2:
            raise InputError(
                f"The folds {given!r} must take two or more values, each in several rows."
            )
        if units.cluster is not None and pd.Series(fold).groupby(units.cluster).nunique().max() > 1:
            raise InputError(f"The folds {given!r} split a cluster. Keep each cluster in one fold.")
    else:
        check_count("folds", given, 2)
        draws = np.arange(len(seen)) if units.cluster is None else units.cluster
        for position, label in enumerate(arms.labels):
            if (count := len(np.unique(draws[seen & (units.arm == position)]))) < given:
                raise InputError(
                    f"Arm {label!r} has {count} units or clusters, too few for {given} folds."
                )
        selection, fold = require("sklearn.model_selection", _PURPOSE), np.empty(len(seen), int)
        kind = (
            selection.StratifiedKFold if units.cluster is None else selection.StratifiedGroupKFold
        )
        splits = kind(given, shuffle=True, random_state=0).split(seen, units.arm, units.cluster)
        for k, (_, held) in enumerate(splits):
            fold[held] = k
    for position, label in enumerate(arms.labels):
        if len(np.unique(fold[seen & (units.arm == position)])) < 2:
            raise InputError(f"Arm {label!r} lies in one fold, so nothing could predict it there.")
    return fold


def _propensities(learner: Any, folds: _Folds, units: Units) -> np.ndarray:
    if not hasattr(learner, "predict_proba"):
        raise InputError(
            f"The propensity needs a classifier with predict_proba, which {_name(learner)} lacks."
        )
    e = folds.predictions(learner, "predict_proba", units.arm, np.ones(len(units.y), bool))
    return e / e.sum(1, keepdims=True)  # some learners work in float32


def _usable(e: np.ndarray, sample: Sample) -> np.ndarray:
    certain = ((e <= 0) | (e >= 1)).any(1)
    if certain.any() and sample.request.truncate is None:
        raise FitError(
            f"The learner predicts a propensity of 0 or 1 in {certain.sum():,} rows, so a weight "
            "would be infinite. Pass truncate=0.01, or use a smoother learner."
        )
    return np.maximum(e, _LEAST_CHANCE)


def _means(learner: Any, folds: _Folds, units: Units) -> np.ndarray:
    is_classifier = hasattr(learner, "predict_proba")
    if is_classifier and not np.isin(units.y, (0, 1)).all():
        raise InputError(f"{_name(learner)} is a classifier, but the outcome is not 0 or 1.")
    if not is_classifier and getattr(learner, "decision_function", None):
        raise InputError(f"{_name(learner)} predicts classes, not means. It needs predict_proba.")
    method, seen = "predict_proba" if is_classifier else "predict", units.observed_weight > 0
    each = (
        folds.predictions(learner, method, units.y, seen & (units.arm == h))
        for h in range(units.n_arms)
    )
    return np.column_stack([means.reshape(len(seen), -1)[:, -1] for means in each])


def _plain(kind: str) -> Any:
    """The built-in model, for comparison on the same folds."""
    linear = require("sklearn.linear_model", _PURPOSE)
    # scikit-learn 1.10 replaces C by its reciprocal, alpha.
    slight = {"alpha": 1e-6} if "alpha" in linear.LogisticRegression().get_params() else {"C": 1e6}
    regression = {
        "linear": linear.LinearRegression(),
        "logistic": linear.LogisticRegression(**slight, max_iter=10_000),
        "poisson": linear.PoissonRegressor(alpha=1e-9, max_iter=10_000),
    }[kind]
    scaler = require("sklearn.preprocessing", _PURPOSE).StandardScaler()
    return require("sklearn.pipeline", _PURPOSE).make_pipeline(scaler, regression)


def _seeded_clone(learner: Any) -> Any:
    clone = require("sklearn.base", _PURPOSE).clone(learner, safe=False)
    settings = clone.get_params() if hasattr(clone, "get_params") else {}
    unset = [
        name for name, value in settings.items() if name.endswith("random_state") and value is None
    ]
    return clone.set_params(**dict.fromkeys(unset, 0)) if unset else clone


def _weight_keyword(learner: Any) -> str:
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if "sample_weight" in inspect.signature(learner.fit).parameters:
        return "sample_weight"
    if hasattr(learner, "cv") and hasattr(learner, "estimator"):  # a search passes them on
        return _weight_keyword(learner.estimator)
    raise InputError(
        f"{_name(learner)} takes no sample_weight, so it cannot use the sampling weights."
    )


def _name(learner: Any) -> str:
    return _name(learner.steps[-1][1]) if hasattr(learner, "steps") else type(learner).__name__


def _log_loss(e: np.ndarray, units: Units) -> float:
    with np.errstate(divide="ignore"):
        return float(-np.average(np.log(e[np.arange(len(e)), units.arm]), weights=units.weight))


def _error(means: np.ndarray, units: Units) -> float:
    residuals = units.y - means[np.arange(len(means)), units.arm]
    return float(np.average(residuals**2, weights=units.observed_weight))
