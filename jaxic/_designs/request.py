"""What a call of `fit` or `select` asks for, with the defaults that follow from its design."""

import copy
import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxic._base.choices import MISSING, OUTCOME_KINDS, PATTERNS
from jaxic._base.errors import InputError, check_choice, check_count
from jaxic._base.method import Method, checked_method
from jaxic._designs.model_options import check_model_options, is_learner
from jaxic._likelihoods.known import KnownOutcome
from jaxic._runtime.trees import Node
from jaxic._tables.columns import is_name
from jaxic._weighting.factors import Density
from jaxic._weighting.known import KnownPropensity

_COLUMN_ROLES = ("cluster", "weights", "offset", "trials", "frequency", "id", "time", "dropout")
DEFAULT_FOLDS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """`jaxic.fit` describes the arguments."""

    formula: str
    treatment: Any
    confounders: Any
    criterion: str | None
    target: Any
    treated: Any
    family: Any
    propensity: Any
    outcome_model: Any
    estimator: str | None
    risk: str
    small_sample: Any
    cluster: str | None
    weights: str | None
    offset: str | None
    trials: str | None
    frequency: str | None
    id: str | None
    time: str | None
    dropout: str | None
    censoring: Any
    stabilize: Any
    truncate: float | None
    outcome_kind: str | None
    pattern: str | None
    periods: Any
    baseline: bool
    regimes: Mapping[Any, Any] | None
    folds: Any
    features: Sequence[str] | None
    repeats: int
    seed: int
    missing: str
    optimizer: Any
    candidates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_model_options(vars(self))
        check_choice("value of missing", self.missing, MISSING)
        for name, known in (("outcome_kind", OUTCOME_KINDS), ("pattern", PATTERNS)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), known)
        check_count("repeats", self.repeats)
        check_count("seed", self.seed, 0)
        if self.features is not None:
            vars(self)["features"] = _names(self.features, "features")
        for role in _COLUMN_ROLES:
            if (name := getattr(self, role)) is not None:
                vars(self)[role] = _name(name, role)
        names = self.treatment if self.is_wide else [self.treatment]
        names = tuple(_name(name, "treatment") for name in names)
        vars(self)["treatment"] = names if self.is_wide else names[0]
        conflicts = self._conflicts_of_follow_up()
        # The rest depends on whether a treatment changes, which the rows of Surv() have yet to
        # show.
        if not self.is_timed:
            if self.stabilize is None:
                vars(self)["stabilize"] = self.weighs_by_ratios and not self.follows_regimes
            vars(self)["family"] = "gaussian" if self.family is None else self.family
            conflicts |= self._conflicts()
        for reason, applies in conflicts.items():
            if applies:
                raise InputError(reason)

    def unchecked(self, **changes: Any) -> "Request":
        """A copy in which a design names columns of its own making."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def is_timed(self) -> bool:
        """Whether the outcome is written as Surv(...)."""
        return isinstance(self.formula, str) and bool(re.match(r"\s*Surv\s*\(", self.formula))

    @property
    def follows_regimes(self) -> bool:
        is_robust = self.criterion == "adric" or (self.criterion is None and bool(self.learners))
        return self.regimes is not None or (is_robust and (self.is_long or self.is_timed))

    @property
    def is_wide(self) -> bool:
        return isinstance(self.treatment, list | tuple)

    @property
    def is_long(self) -> bool:
        return self.id is not None

    @property
    def is_normal(self) -> bool:
        return isinstance(self.propensity, str) and self.propensity == "normal"

    @property
    def weighs_by_ratios(self) -> bool:
        """Whether the treatment is a dose or a history, and not arms at one time."""
        return (
            self.is_wide or self.is_long or self.is_normal or isinstance(self.propensity, Density)
        )

    @property
    def treatments(self) -> tuple[str, ...]:
        return self.treatment if self.is_wide else (self.treatment,)

    @property
    def learners(self) -> dict[str, Any]:
        given = {"propensity": self.propensity, "outcome": self.outcome_model}
        given["censoring"] = self.censoring
        return {role: part for role, part in given.items() if is_learner(part)}

    @property
    def has_only_learners(self) -> bool:
        """Whether learners alone read the confounders."""
        given = (self.propensity, self.outcome_model)
        known = [
            is_learner(part) or isinstance(part, KnownPropensity | KnownOutcome) for part in given
        ]
        by_default = self.dropout is not None and not is_given(self.censoring)
        return (
            bool(self.learners)
            and all(known)
            and not (_is_switched_on(self.censoring) or by_default)
        )

    @property
    def role_columns(self) -> list[str]:
        """Those that options name, other than the treatment."""
        named = [*(getattr(self, role) for role in _COLUMN_ROLES), self.folds]
        for source in (
            self.propensity.probabilities if isinstance(self.propensity, KnownPropensity) else None,
            self.outcome_model.means if isinstance(self.outcome_model, KnownOutcome) else None,
        ):
            named += source.values() if isinstance(source, Mapping) else [source]
        return [name for name in named if isinstance(name, str)]

    def method(self, is_dose: bool = False) -> Method:
        is_learned = bool(self.learners) or isinstance(self.outcome_model, KnownOutcome)
        usual = "ipwic" if self.weighs_by_ratios or self.is_timed else "dric"
        usual = "adric" if is_learned and (usual == "dric" or self.follows_regimes) else usual
        criterion = usual if self.criterion is None else self.criterion
        small_sample = self.small_sample
        if small_sample is None:
            small_sample = "loo" if is_dose and criterion != "qicw" else False
        method = checked_method(criterion, self.estimator, self.risk, small_sample)
        if self.learners and not method.augmented:
            raise InputError(
                f"{method.label} scores with a weighted loss, which a learner's errors would bias. "
                "Only the doubly robust objective is protected: use criterion='adric'."
            )
        if self.outcome_model is not None and not method.doubly_robust:
            raise InputError(
                "outcome_model is used only by the doubly robust estimator: dric or adric."
            )
        return method

    def _conflicts_of_follow_up(self) -> dict[str, Any]:
        names = ("family", "time", "dropout", "outcome_kind", "offset", "trials")
        idle = next((name for name in names if getattr(self, name) is not None), None)
        regimes, is_robust = self.follows_regimes, self.criterion == "adric" or bool(self.learners)
        return {
            f"Surv() gives the times, the events and their likelihood, so omit {idle}=.": (
                self.is_timed and idle
            ),
            "Surv() takes one treatment column. For one that changes, give start-stop rows and "
            "id=.": self.is_timed and self.is_wide,
            "baseline must be True or False.": not isinstance(self.baseline, bool | np.bool_),
            "periods and baseline are for an outcome that is written as Surv(time, event).": (
                not self.is_timed and (self.periods is not None or self.baseline is False)
            ),
            "regimes must map each label to a constant, a list or a rule, as {'never': 0} does.": (
                self.regimes is not None
                and not (isinstance(self.regimes, Mapping) and self.regimes)
            ),
            "Regimes need long data, with id= and time=, or an outcome written as Surv(...).": (
                regimes and not (self.is_long or self.is_timed)
            ),
            "The weights of regimes have no numerator, since who follows a regime depends on the "
            "confounders. Omit stabilize.": regimes and is_given(self.stabilize),
            "For a history, ADRIC takes no truncate: its corrections need the whole weights.": (
                regimes and is_robust and self.truncate is not None
            ),
            "For a history, outcome_model is a right-hand side or a scikit-learn regressor.": (
                regimes and isinstance(self.outcome_model, Node)
            ),
            "censoring takes True, False or a right-hand side. It takes a classifier only for a "
            "history, with criterion='adric'.": "censoring" in self.learners and not regimes,
            "missing='keep' is for arms at one time.": regimes and self.missing == "keep",
            "frequency counts rows, so it cannot be used with id=. Pass weights=.": (
                self.is_long and self.frequency is not None
            ),
        }

    def _conflicts(self) -> dict[str, Any]:
        ratios, is_logit = (
            self.weighs_by_ratios,
            isinstance(self.propensity, str) and self.propensity == "logit",
        )
        is_built_in = is_logit or self.is_normal
        is_learned = self.follows_regimes and "propensity" in self.learners
        return {
            "Long data need both id= and time=.": (self.id is None) != (self.time is None),
            "treatment must name one or more columns, each of them once.": (
                len(set(self.treatments)) < max(1, len(self.treatments))
            ),
            "Long data have one treatment column. Wide data have several, and no id or time.": (
                self.is_wide and self.is_long
            ),
            "dropout marks a person's last row in long data, so it needs id= and time=. For "
            "missing outcomes in other data, pass censoring=True.": (
                self.dropout is not None and not self.is_long
            ),
            "In long data, censoring= models dropout, so name that column in dropout=.": (
                self.is_long and self.dropout is None and is_given(self.censoring)
            ),
            "For a history, propensity must be 'logit', 'normal' for a dose, or a jaxic.Density. "
            "With criterion='adric' in long data, it may be a classifier.": (
                ratios and not (is_built_in or isinstance(self.propensity, Density) or is_learned)
            ),
            "Learners and outcome models are for arms at one time, or in long data for "
            "criterion='adric'.": ratios
            and self.outcome_model is not None
            and not self.follows_regimes,
            "For arms at one time, stabilize is True or False. A numerator model is for a dose or "
            "a history.": not ratios
            and not (isinstance(self.stabilize, int | np.bool_) and self.stabilize in (0, 1)),
            "outcome_kind and pattern describe long data, so they need id= and time=.": (
                not self.is_long and (self.outcome_kind or self.pattern)
            ),
            "folds, features, repeats and seed are for learners, given as propensity= or "
            "outcome_model=.": not self.learners
            and (self.folds, self.features, self.repeats, self.seed) != (DEFAULT_FOLDS, None, 1, 0),
            "missing='keep' hands missing confounders to learners, so every nuisance model must be "
            "one. Pass learners as propensity= and outcome_model=, and no censoring=True.": (
                self.missing == "keep" and not self.has_only_learners
            ),
        }


def is_given(option: Any) -> bool:
    """For an option that is a switch or a right-hand side."""
    return option is not None and not (isinstance(option, int | np.bool_) and not option)


def _name(name: Hashable, role: str) -> str:
    if not is_name(name):
        raise InputError(f"{role} must be a column's name, not {type(name).__name__}.")
    return str(name)


def _names(given: Any, role: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names:
        raise InputError(f"{role} must name at least one column.")
    names = sorted(names, key=str) if isinstance(given, set | frozenset) else names
    return tuple(dict.fromkeys(_name(name, f"Each of {role}") for name in names))


def _is_switched_on(option: Any) -> bool:
    return isinstance(option, int | np.bool_) and bool(option)
