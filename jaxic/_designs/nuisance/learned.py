"""Learners as the nuisance models of arms at one time, cross-fitted once for all candidates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._base.optional import require
from jaxic._base.protocols import Learner
from jaxic._data.units import Units
from jaxic._designs.design import Sample
from jaxic._designs.reading.features import as_numbers
from jaxic._formulas.algebra import MAX_COLUMNS
from jaxic._learners import quality
from jaxic._learners.estimators import PURPOSE, check_learner, gives_chances, name_of
from jaxic._learners.folds import CrossFitting, read_splits
from jaxic._tables import columns


class _Task(NamedTuple):
    fitting: CrossFitting
    units: Units
    features: pd.DataFrame

    def chances(self, learner: Learner) -> np.ndarray:
        return self.fitting.predicted(
            learner, self.features, self.units.arm, np.ones(len(self.features), bool)
        )

    def means(self, learner: Learner) -> np.ndarray:
        """In each arm, from that arm's rows."""
        units, seen = self.units, self.units.observed_weight > 0
        each = (
            self.fitting.predicted(learner, self.features, units.y, seen & (units.arm == h))
            for h in range(units.n_arms)
        )
        return np.column_stack([means[:, -1] for means in each])

    def log_loss(self, chances: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            logs = np.log(chances[np.arange(len(chances)), self.units.arm] / chances.sum(1))
        return float(-np.average(logs, weights=self.units.weight))

    def squared_error(self, means: np.ndarray) -> float:
        residuals = self.units.y - means[np.arange(len(means)), self.units.arm]
        return float(np.average(residuals**2, weights=self.units.observed_weight))


def cross_fitted(sample: Sample, units: Units) -> tuple[dict[str, Any], pd.DataFrame, list[str]]:
    """The predictions as keywords of the data, each learner's loss, and any cautions."""
    require("sklearn", PURPOSE)
    request, response, features = (
        sample.reading.request,
        sample.reading.response,
        sample.exposed.features,
    )
    assert features is not None
    limits, predictions, losses, cautions = response.kind.family.traits.mean_range, {}, [], []
    for role, learner in request.learners.items():
        check_learner(learner, role.replace("outcome", "outcome_model"), role == "propensity")
    task = _Task(_cross_fitting(sample, units), units, features)
    numbers = as_numbers(features).values[:, 1:]
    plain = task._replace(features=pd.DataFrame(numbers))
    has_plain = 0 < numbers.shape[1] <= min(MAX_COLUMNS, len(numbers) / 2)

    if (learner := request.learners.get("propensity")) is not None:
        chances = task.chances(learner)
        usual = (
            quality.plain_loss("logistic", lambda m: plain.log_loss(plain.chances(m)))
            if has_plain
            else np.nan
        )
        losses.append(("propensity", name_of(learner), "log loss", task.log_loss(chances), usual))
        chances = quality.usable_chances(chances, request.truncate is not None)
        draws = np.arange(len(chances)) if units.cluster is None else units.cluster
        cautions.append(quality.miscalibration(learner, chances, units.arm, units.weight, draws))
        predictions["for_weights"] = chances
    if (learner := request.learners.get("outcome")) is not None:
        is_binary = np.isin(units.y, (0, 1)).all()
        if units.keywords:
            raise InputError(
                f"A learner cannot allow for {min(units.keywords)}=. Make the predictions "
                "yourself, and pass them as jaxic.KnownOutcome."
            )
        if gives_chances(learner) and not is_binary:
            raise InputError(f"{name_of(learner)} is a classifier, but the outcome is not 0 or 1.")
        means = task.means(learner)
        cautions.append(_check_means(learner, means, limits, response.family.name))
        kind = "logistic" if limits and is_binary else "linear"
        kind = "poisson" if limits and limits[1] > 1 else kind
        usual = (
            quality.plain_loss(kind, lambda m: plain.squared_error(plain.means(m)))
            if has_plain
            else np.nan
        )
        losses.append(
            ("outcome", name_of(learner), "squared error", task.squared_error(means), usual)
        )
        predictions["for_outcome"] = means
    table = pd.DataFrame(losses, columns=["model", "learner", "loss", "out_of_fold", "built_in"])
    return predictions, table, [*filter(None, cautions)]


def _check_means(
    learner: Learner, means: np.ndarray, limits: tuple[float, float] | None, family: str
) -> str | None:
    if limits is not None and not limits[0] <= means.min() <= means.max() <= limits[1]:
        raise InputError(
            f"{name_of(learner)} predicts from {means.min():.3g} to {means.max():.3g}, outside the "
            f"range of a {family} mean. Use a classifier for a 0/1 outcome, or a learner with a "
            "log link for counts and amounts."
        )
    if not np.isin(means, (0, 1)).all():
        return None
    return (
        f"{name_of(learner)} predicts only 0 or 1, as labels are, and no means between them. Use a "
        "classifier with predict_proba, or a smoother learner."
    )


def _cross_fitting(sample: Sample, units: Units) -> CrossFitting:
    assert sample.exposed.arms is not None
    request, labels, seen = (
        sample.reading.request,
        sample.exposed.arms.labels,
        units.observed_weight > 0,
    )
    folds = (
        columns.column(sample.reading.frame, request.folds)
        if isinstance(request.folds, str)
        else request.folds
    )
    draws = np.arange(len(seen)) if units.cluster is None else units.cluster
    for position, label in enumerate(labels if isinstance(folds, int) else ()):
        if (count := len(np.unique(draws[seen & (units.arm == position)]))) < folds:
            raise InputError(
                f"Arm {label!r} has {count} units or clusters, too few for {folds} folds."
            )
    splits = read_splits(folds, units.arm, units.cluster, request.repeats, request.seed)
    for position, label in enumerate(labels):
        if not all((split.train & seen & (units.arm == position)).any() for split in splits):
            raise InputError(f"Arm {label!r} lies in one fold, so nothing could predict it there.")
    is_weighted = request.weights is not None or request.frequency is not None
    return CrossFitting(splits, units.weight if is_weighted else None, units.cluster)
