"""How good a learner's out-of-fold predictions are."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxic._base.errors import FitError
from jaxic._base.optional import require
from jaxic._base.protocols import Learner
from jaxic._learners.estimators import PURPOSE, name_of, parts_of

_LEAST_CHANCE = 1e-12  # below any `truncate` in use, which then takes its place
_REWEIGHTING = {
    "class_weight": None,
    "scale_pos_weight": 1,
    "is_unbalance": False,
    "auto_class_weights": None,
}
_SURE = 4.0  # standard errors


def usable_chances(chances: np.ndarray, is_truncated: bool) -> np.ndarray:
    chances = chances / chances.sum(1, keepdims=True)  # some learners work in float32
    certain = ((chances <= 0) | (chances >= 1)).any(1)
    if certain.any() and not is_truncated:
        raise FitError(
            f"The learner predicts a propensity of 0 or 1 in {certain.sum():,} rows, so a weight "
            "would be infinite. Pass truncate=0.01, or use a smoother learner."
        )
    return np.maximum(chances, _LEAST_CHANCE)


def miscalibration(
    learner: Learner,
    chances: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    draws: np.ndarray,
) -> str | None:
    """A warning, if the classes are not as common as `chances` say, overall or at their extremes.

    `draws` numbers the independent units or clusters.
    """
    shares = weights / weights.sum()

    def is_sure(terms: np.ndarray) -> bool:
        sums = np.bincount(draws, shares * terms)
        return bool(abs(sums.sum()) > _SURE * np.linalg.norm(sums))

    for k, chance in reversed(list(enumerate(chances.T))):
        errors, predicted = (classes == k) - chance, shares @ chance
        seen, spread = predicted + shares @ errors, chance - predicted
        if is_sure(errors) and abs(seen - predicted) > 0.1 * min(seen, 1 - seen):
            found = (
                f"its mean for one class is {predicted:.2f}, where {seen:.2f} of the rows are in it"
            )
            return _warning(learner, found, "It may resample the classes, or be stopped too early.")
        slope = 1 + shares @ (errors * spread) / max(shares @ spread**2, 1e-300)
        gap = abs(slope - 1) * np.sqrt(shares @ spread**2)
        if (
            is_sure(errors * spread)
            and not 0.5 < slope < 2
            and gap > 0.1 * np.sqrt(seen * (1 - seen))
        ):
            found = f"the share in a class moves {slope:.2f} times as much as its predicted chance"
            cause = (
                "It overfits: regularise it more."
                if slope < 1
                else "It is shrunk too much: regularise it less."
            )
            return _warning(learner, found, cause)
    return None


def _warning(learner: Learner, found: str, cause: str) -> str:
    for part in parts_of(learner):
        settings = part.get_params(deep=False) if hasattr(part, "get_params") else {}
        for name, neutral in _REWEIGHTING.items():
            if settings.get(name) not in (None, neutral):
                cause = (
                    f"The likely cause is {name}={settings[name]!r}, which changes the chances: "
                    "remove it."
                )
    return (
        f"The propensity from {name_of(learner)} is not calibrated: {found}. The weights are then "
        f"wrong, and the estimate rests on the outcome model alone. {cause} CalibratedClassifierCV "
        "can also mend it."
    )


def plain_loss(kind: str, loss_of: Callable[[Any], float]) -> float:
    """The loss of a linear, logistic or Poisson regression on the same folds, for comparison."""
    linear = require("sklearn.linear_model", PURPOSE)
    # scikit-learn 1.10 replaces C by its reciprocal, alpha.
    slight = {"alpha": 1e-6} if "alpha" in linear.LogisticRegression().get_params() else {"C": 1e6}
    regression = {
        "linear": linear.LinearRegression(),
        "logistic": linear.LogisticRegression(**slight, max_iter=10_000),
        "poisson": linear.PoissonRegressor(alpha=1e-9, max_iter=10_000),
    }[kind]
    steps = (
        require("sklearn.impute", PURPOSE).SimpleImputer(),
        require("sklearn.preprocessing", PURPOSE).StandardScaler(),
    )
    with (
        warnings.catch_warnings()
    ):  # the user did not ask for this fit, so its troubles are not theirs
        warnings.simplefilter("ignore")
        return loss_of(require("sklearn.pipeline", PURPOSE).make_pipeline(*steps, regression))
