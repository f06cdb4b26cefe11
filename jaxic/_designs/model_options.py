"""Which options of `fit` and `select` take which model objects. Any other is refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxic._base.errors import InputError
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.hazard import Hazard
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.outcome import Outcome
from jaxic._runtime.trees import Node
from jaxic._weighting.classes import Propensity
from jaxic._weighting.factors import Density
from jaxic._weighting.known import KnownPropensity

# For each option: jaxic's classes that it takes, whether it takes a learner, and all that in words.
_TAKEN: dict[str, tuple[tuple[type, ...], bool, str]] = {
    "propensity": (
        (Propensity, KnownPropensity, Density),
        True,
        "a name such as 'logit', a Propensity, a KnownPropensity, a Density or a classifier",
    ),
    "outcome_model": (
        (Outcome, KnownOutcome),
        True,
        "a right-hand side, an Outcome, a KnownOutcome or a learner",
    ),
    "stabilize": ((Density,), False, "True, False, a right-hand side or a Density"),
    "censoring": (
        (Propensity, Density),
        True,
        "True, False, a right-hand side, a Propensity, a Density or, for ADRIC in a history, a "
        "classifier",
    ),
    "family": ((Family, Hazard), False, "a name, a Hazard, or a Family such as jaxic.Gaussian()"),
}


def is_learner(given: Any) -> bool:
    # A series of names answers to any of them as an attribute, so the class is asked first.
    return hasattr(type(given), "fit") or callable(getattr(given, "fit", None))


def check_model_options(options: Mapping[str, Any]) -> None:
    for name, given in options.items():
        classes, takes_a_learner, wanted = _TAKEN.get(name, ((), False, "no model"))
        if isinstance(given, type):
            # Most analyses take no learner for censoring, so its message lists what they do take.
            if (takes_a_learner and name != "censoring") or (
                name in _TAKEN and issubclass(given, classes)
            ):
                raise InputError(
                    f"{name} is the class {given.__name__}, not an instance of it. Write "
                    f"{given.__name__}(...), with brackets."
                )
        elif isinstance(given, classes) or (takes_a_learner and is_learner(given)):
            continue
        is_switch = name == "outcome_model" and isinstance(given, int | np.bool_) and given
        is_model = isinstance(given, Node | Hazard | type) or is_learner(given) or callable(given)
        if is_switch or (is_model and name != "optimizer"):
            kind = getattr(given, "__name__", type(given).__name__)
            raise InputError(f"{name} takes {wanted}, so it cannot use this {kind}.")
