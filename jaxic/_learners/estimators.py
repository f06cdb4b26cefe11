"""Fitting one learner: a seeded copy, with sampling weights and groups where it needs them."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import FitError, InputError, JaxicError, first_line
from jaxic._base.optional import require
from jaxic._base.protocols import Learner, Splitter

PURPOSE = "A learner"


class Training(NamedTuple):
    features: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None


def name_of(learner: Learner) -> str:
    return name_of(learner.steps[-1][1]) if hasattr(learner, "steps") else type(learner).__name__


def parts_of(value: Any) -> Iterator[Any]:
    """The object, and every estimator and splitter in its settings, however deep."""
    inner: Any = ()
    if isinstance(value, dict | list | tuple):
        inner = value.values() if isinstance(value, dict) else value
    elif not isinstance(value, type | str) and any(hasattr(value, n) for n in ("fit", "split")):
        yield value
        inner = _settings(value).values()
    for each in inner:
        yield from parts_of(each)


def _settings(learner: Learner) -> dict[str, Any]:
    return learner.get_params(deep=False) if hasattr(learner, "get_params") else {}


def gives_chances(learner: Learner) -> bool:
    """A stack without a final estimator shows its methods only once it is fitted."""
    last = learner.steps[-1][1] if hasattr(learner, "steps") else learner
    return hasattr(
        type(last) if getattr(last, "final_estimator", 0) is None else last, "predict_proba"
    )


def _predicts(learner: Learner) -> bool:
    return hasattr(type(learner), "predict") or hasattr(learner, "predict")


def check_learner(learner: Learner, option: str, needs_chances: bool) -> None:
    """`needs_chances` says that it must be a classifier."""
    name, has_chances = name_of(learner), gives_chances(learner)
    if any(type(part).__name__ == "FrozenEstimator" for part in parts_of(learner)):
        raise InputError(
            f"{option} is frozen, so it cannot be cross-fitted. Pass the estimator itself, or its "
            "out-of-fold predictions as a KnownPropensity or a KnownOutcome."
        )
    if needs_chances and not has_chances:
        raise InputError(f"{option} needs a classifier with predict_proba, which {name} lacks.")
    if not (has_chances or _predicts(learner)):
        raise InputError(f"{option} needs predict or predict_proba, and {name} has neither.")
    kind = getattr(learner, "_estimator_type", None)
    if isinstance(learner, require("sklearn.base", PURPOSE).BaseEstimator) and hasattr(
        learner, "__sklearn_tags__"
    ):
        kind = learner.__sklearn_tags__().estimator_type
    gives_labels = kind not in (None, "regressor") or (
        kind is None and hasattr(learner, "decision_function")
    )
    if gives_labels and not (has_chances and kind in (None, "classifier")):
        raise _labels_are_no_means(learner)


def _labels_are_no_means(learner: Learner) -> InputError:
    return InputError(
        f"{name_of(learner)} predicts labels, not means. Use a regressor, or a classifier with "
        "predict_proba, as voting='soft' and CalibratedClassifierCV give."
    )


def predictions(learner: Learner, training: Training, new: pd.DataFrame, seed: int) -> np.ndarray:
    """A copy's means for the `new` rows, or a classifier's chance of each class."""
    try:
        try:
            found = _fitted_and_applied(learner, training, new, seed)
        except JaxicError:
            raise
        except Exception as error:
            # Some learners index by position, and some refuse names such as C(site)[T.2].
            try:
                plain = training._replace(features=training.features.to_numpy(np.float64))
                found = _fitted_and_applied(learner, plain, new.to_numpy(np.float64), seed)
            except Exception:
                raise error from None
    except JaxicError:
        raise
    except Exception as error:  # a learner may raise anything
        raise FitError(
            f"{name_of(learner)} failed: {type(error).__name__}: {first_line(error)}"
        ) from error
    if not np.isfinite(found).all():
        raise FitError(f"{name_of(learner)} predicted a NaN or an infinity.")
    return found


def _fitted_and_applied(learner: Learner, training: Training, new: Any, seed: int) -> np.ndarray:
    sklearn, fitted = require("sklearn", PURPOSE), seeded(learner, seed)
    _split_by_groups(fitted, training)
    routes, keywords = _metadata(fitted, training)
    with warnings.catch_warnings(), sklearn.config_context(enable_metadata_routing=routes):
        # LightGBM invents names, and then misses them.
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        fitted.fit(training.features, training.y, **keywords)
        if gives_chances(learner):
            return np.asarray(fitted.predict_proba(new), np.float64)
        if hasattr(fitted, "classes_"):
            raise _labels_are_no_means(learner)
        return np.asarray(fitted.predict(new), np.float64)


def seeded(given: Any, seed: int) -> Any:
    """An unfitted copy of a learner or a splitter, with every unset `random_state` set."""
    clone = (
        require("sklearn.base", PURPOSE).clone(given, safe=False)
        if hasattr(given, "fit")
        else copy.deepcopy(given)
    )
    for part in parts_of(clone):
        if _settings(part).get("random_state", 0) is None:
            part.set_params(random_state=seed)
        elif shuffles(part) and part.random_state is None:
            part.random_state = seed
    return clone


def shuffles(splitter: Splitter) -> bool:
    has_seed = hasattr(splitter, "split") and hasattr(splitter, "random_state")
    return has_seed and bool(getattr(splitter, "shuffle", True))


def takes_groups(splitter: Splitter) -> bool:
    """scikit-learn's other splitters warn if they are given any."""
    kind = type(splitter)
    return hasattr(splitter, "split") and (
        "Group" in kind.__name__ or not kind.__module__.startswith("sklearn")
    )


def _split_by_groups(learner: Learner, training: Training) -> None:
    """Inner splitters become lists of splits, which every meta-estimator takes, routed or not."""
    if hasattr(learner, "cv") and not isinstance(learner.cv, str) and takes_groups(learner.cv):
        if training.groups is None and "Group" in type(learner.cv).__name__:
            raise InputError(
                f"{type(learner.cv).__name__} needs groups. Name their column in cluster=."
            )
        learner.cv = list(learner.cv.split(training.features, training.y, training.groups))
    elif not hasattr(learner, "cv"):  # inside another's folds, the rows would be others
        for part in _children(learner):
            _split_by_groups(part, training)


def _children(learner: Learner) -> list[Any]:
    inner = list(parts_of(_settings(learner)))
    deeper = {id(part) for each in inner for part in parts_of(_settings(each))}
    return [part for part in inner if id(part) not in deeper and hasattr(part, "fit")]


def _metadata(learner: Learner, training: Training) -> tuple[bool, dict[str, Any]]:
    """Whether to fit with scikit-learn's metadata routing on, and the keywords of `fit`."""
    sklearn, routing = (
        require("sklearn", PURPOSE),
        require("sklearn.utils.metadata_routing", PURPOSE),
    )
    given = {"sample_weight": training.weights, "groups": training.groups}
    given = {name: values for name, values in given.items() if values is not None}
    requested = set()
    if given and sklearn.get_config()["enable_metadata_routing"]:
        requested = routing.get_routing_for_object(learner).consumes("fit", [*given])
    keywords = {
        name: given[name]
        for name in given
        if name in requested or (name == "groups" and _takes(learner, name))
    }
    if training.weights is None:
        return bool(requested), keywords
    for part in parts_of(learner):
        is_leaf = _predicts(part) and not _children(part)
        if is_leaf and not (_takes(part, "sample_weight") or _takes(part, None)):
            raise InputError(
                f"{name_of(part)} takes no sample_weight, so it cannot use the sampling weights."
            )
    if not requested and (keyword := _weight_keyword(learner)):
        return False, keywords | {keyword: training.weights}
    with sklearn.config_context(enable_metadata_routing=True):
        for part in parts_of(learner):
            _request_weights(part)
    return True, keywords | {"sample_weight": training.weights}


def _takes(learner: Learner, keyword: str | None) -> bool:
    """Whether `fit` names that keyword or, for None, takes any."""
    parameters = inspect.signature(learner.fit).parameters
    if keyword is None:
        return any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return keyword in parameters


def _weight_keyword(learner: Learner) -> str | None:
    """The keyword that reaches every predictor without routing, if one does."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):  # a search passes any on
        return _weight_keyword(learner.estimator)
    return None if any(hasattr(part, "steps") for part in parts_of(learner)) else "sample_weight"


def _request_weights(part: Any) -> None:
    """Where the user has not said, predictors are weighted and transformers are not."""
    for method in ("fit", "score"):
        setter = getattr(part, f"set_{method}_request", None)
        if setter is not None and "sample_weight" in inspect.signature(setter).parameters:
            own = part.get_metadata_routing()
            if getattr(getattr(own, method, None), "requests", {}).get("sample_weight") is None:
                setter(sample_weight=_predicts(part))
    if isinstance(scoring := getattr(part, "scoring", None), str):
        scorer = require("sklearn.metrics", PURPOSE).get_scorer(scoring)
        part.scoring = scorer.set_score_request(sample_weight=True)
