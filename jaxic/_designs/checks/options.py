"""The combinations of options that are refused."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxic._base.choices import LIFETIMES
from jaxic._base.errors import InputError, check_between, listing
from jaxic._designs.exposures.arms import has_arms_at_one_time
from jaxic._designs.reading.reading import Reading
from jaxic._designs.request import DEFAULT_FOLDS, Request, is_given
from jaxic._models.binding import ONLY_THE_ATE
from jaxic._runtime.trees import Node

MAX_TREATMENTS = 24
AS_LONG_DATA = "Reshape them to long data, as pandas.wide_to_long does, and pass id= and time="


def of_any_design(request: Request) -> None:
    _refuse(_conflicts_of_follow_up(request) | _conflicts(request))


def of_the_exposure(reading: Reading) -> None:
    """With `Surv`, only the rows show which it is."""
    (_of_arms if has_arms_at_one_time(reading) else _of_ratios)(reading.request)


def accepts(reading: Reading, **changes: Any) -> bool:
    """Whether the design would take those options, so that a message may advise them."""
    request = dataclasses.replace(reading.request, **changes)
    try:
        of_any_design(request)
        of_the_exposure(reading.changed(coding=reading.coding._replace(request=request)))
        request.method()
    except InputError:
        return False
    return True


def _of_arms(request: Request) -> None:
    if not (
        isinstance(request.stabilize, int | np.bool_ | None) and request.stabilize in (0, 1, None)
    ):
        raise InputError(
            "For arms at one time, stabilize is True or False. A numerator model is for a dose or "
            "a history."
        )


def _of_ratios(request: Request) -> None:
    """For a dose or a history."""
    is_logit = isinstance(request.propensity, str) and request.propensity == "logit"
    is_learned = request.follows_regimes and "propensity" in request.learners
    _refuse(
        {
            "For a history, propensity must be 'logit', 'normal' for a dose, or a jaxic.Density. "
            "With criterion='adric' in long data, it may be a classifier.": not (
                is_logit or request.models_a_density or is_learned
            ),
            "Learners and outcome models are for arms at one time, or in long data for "
            "criterion='adric'.": request.outcome_model is not None and not request.follows_regimes,
            ONLY_THE_ATE: not (isinstance(request.target, str) and request.target == "ATE"),
        }
    )
    if request.truncate is not None:
        check_between("truncate", request.truncate, 0, 0.5)


def _refuse(conflicts: Mapping[str, Any]) -> None:
    for reason, applies in conflicts.items():
        if applies:
            raise InputError(reason)


def _conflicts_of_follow_up(request: Request) -> dict[str, Any]:
    names = ("time", "dropout", "outcome_kind", "offset", "trials")
    idle = next((name for name in names if getattr(request, name) is not None), None)
    regimes, is_robust = (
        request.follows_regimes,
        request.criterion == "adric" or bool(request.learners),
    )
    or_adric = " or, for arms, the doubly robust criterion='adric'"
    return {
        f"Surv() gives the times, the events and their likelihood, so omit {idle}=.": (
            request.is_timed and idle
        ),
        f"With Surv(), omit family= for a baseline of steps, or give a jaxic.Hazard or one of "
        f"{listing(LIFETIMES)}.": request.has_steps and request.family is not None,
        "A distribution of a lifetime has no baseline of steps, so omit baseline=.": (
            request.is_timed and request.hazard and request.baseline is False
        ),
        "ADRIC and learners need a hazard that is constant within periods. With a distribution of "
        "a lifetime, use criterion='ipwic'.": request.is_timed and request.hazard and is_robust,
        "With Surv(), DRIC would need a model of the whole lifetime in every arm. Use "
        f"criterion='ipwic'{'' if request.hazard else or_adric}.": (
            request.is_timed and request.criterion == "dric"
        ),
        "Surv() takes one treatment column. For one that changes, give start-stop rows and "
        "id=.": request.is_timed and request.is_wide,
        "baseline must be True or False.": not isinstance(request.baseline, bool | np.bool_),
        "periods and baseline are for an outcome that is written as Surv(time, event).": (
            not request.is_timed and (request.periods is not None or request.baseline is False)
        ),
        "regimes must map each label to a constant, a list or a rule, as {'never': 0} does.": (
            request.regimes is not None
            and not (isinstance(request.regimes, Mapping) and request.regimes)
        ),
        "Regimes need long data, with id= and time=, or an outcome written as Surv(...).": (
            regimes and not request.has_periods
        ),
        "The weights of regimes have no numerator, since who follows a regime depends on the "
        "confounders. Omit stabilize.": regimes and is_given(request.stabilize),
        "For a history, ADRIC takes no truncate: its corrections need the whole weights.": (
            regimes and is_robust and request.truncate is not None
        ),
        "For a history, outcome_model is a right-hand side or a scikit-learn regressor.": (
            regimes and isinstance(request.outcome_model, Node)
        ),
        "censoring takes True, False, a right-hand side or your own model. It takes a classifier "
        "only for a history, with criterion='adric'.": "censoring" in request.learners
        and not regimes,
        "missing='keep' is for arms at one time.": regimes and request.missing == "keep",
        "frequency counts rows, so it cannot be used with id=. Pass weights=.": (
            request.is_long and request.frequency is not None
        ),
    }


def _conflicts(request: Request) -> dict[str, Any]:
    return {
        "Long data need both id= and time=.": (
            not request.is_timed and (request.id is None) != (request.time is None)
        ),
        "treatment must name one or more columns, each of them once.": (
            len(set(request.treatments)) < max(1, len(request.treatments))
        ),
        "Long data have one treatment column. Wide data have several, and no id or time.": (
            request.is_wide and request.is_long
        ),
        "dropout marks a person's last row in long data, so it needs id= and time=. For "
        "missing outcomes in other data, pass censoring=True.": (
            request.dropout is not None and not request.is_long
        ),
        "In long data, censoring= models dropout, so name that column in dropout=.": (
            request.time is not None and request.dropout is None and is_given(request.censoring)
        ),
        f"There are {len(request.treatments)} treatments, each with models of its own; the limit "
        f"for wide data is {MAX_TREATMENTS}. {AS_LONG_DATA}: one pooled model then serves all.": (
            len(request.treatments) > MAX_TREATMENTS
        ),
        "outcome_kind and pattern describe long data, so they need id= and time=.": (
            not request.has_periods and (request.outcome_kind or request.pattern)
        ),
        "folds, features, repeats and seed are for learners, given as propensity= or "
        "outcome_model=.": not request.learners
        and (request.folds, request.features, request.repeats, request.seed)
        != (DEFAULT_FOLDS, None, 1, 0),
        "missing='keep' hands missing confounders to learners, so every nuisance model must be "
        "one. Pass learners as propensity= and outcome_model=, and no censoring=True.": (
            request.missing == "keep" and not request.has_only_learners
        ),
    }
