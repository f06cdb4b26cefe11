"""What a call of `fit` or `select` asks for, with the defaults that follow from its design."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxic._base.choices import MISSING
from jaxic._base.errors import InputError, check_choice
from jaxic._base.method import Method, checked_method
from jaxic._frames.formulas import is_name
from jaxic._likelihoods.known import KnownOutcome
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
    folds: int | str
    missing: str
    optimizer: Any
    candidates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("value of missing", self.missing, MISSING)
        for role in _COLUMN_ROLES:
            if (name := getattr(self, role)) is not None:
                vars(self)[role] = _name(name, role)
        names = self.treatment if self.is_wide else [self.treatment]
        names = tuple(_name(name, "treatment") for name in names)
        vars(self)["treatment"] = names if self.is_wide else names[0]
        if self.stabilize is None:
            vars(self)["stabilize"] = self.weighs_by_ratios
        for reason, applies in self._conflicts().items():
            if applies:
                raise InputError(reason)

    @property
    def is_wide(self) -> bool:
        return isinstance(self.treatment, list | tuple)

    @property
    def is_long(self) -> bool:
        return self.id is not None

    @property
    def is_dose(self) -> bool:
        return isinstance(self.propensity, str) and self.propensity == "normal"

    @property
    def weighs_by_ratios(self) -> bool:
        """Whether the treatment is a dose or a history, and not arms at one time."""
        return self.is_wide or self.is_long or self.is_dose

    @property
    def treatments(self) -> tuple[str, ...]:
        return self.treatment if self.is_wide else (self.treatment,)

    @property
    def learners(self) -> dict[str, Any]:
        given = {"propensity": self.propensity, "outcome": self.outcome_model}
        return {role: part for role, part in given.items() if hasattr(part, "fit")}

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

    def method(self) -> Method:
        is_learned = bool(self.learners) or isinstance(self.outcome_model, KnownOutcome)
        usual = "ipwic" if self.weighs_by_ratios else "adric" if is_learned else "dric"
        criterion = usual if self.criterion is None else self.criterion
        small_sample = self.small_sample
        if small_sample is None:
            small_sample = "loo" if self.is_dose and criterion != "qicw" else False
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

    def _conflicts(self) -> dict[str, Any]:
        ratios, is_logit = (
            self.weighs_by_ratios,
            isinstance(self.propensity, str) and self.propensity == "logit",
        )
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
            "frequency counts rows, so it cannot be used with id=. Pass weights=.": (
                self.is_long and self.frequency is not None
            ),
            "For a history, propensity must be 'logit', or 'normal' for a dose. For a model of "
            "your own, use jaxic.Density with jaxic.score.": (
                ratios and not (is_logit or self.is_dose)
            ),
            "Learners and outcome models are for arms at one time, not for a dose or a history.": (
                ratios and self.outcome_model is not None
            ),
            "For arms at one time, stabilize is True or False. A numerator model is for a dose or "
            "a history.": not ratios
            and (isinstance(self.stabilize, str) or self.stabilize not in (0, 1)),
            "A dose has no arms, so it has no treated one.": self.is_dose
            and self.treated is not None,
            "folds is for learners, given as propensity= or outcome_model=.": (
                not self.learners and self.folds != DEFAULT_FOLDS
            ),
        }


def is_given(option: Any) -> bool:
    """For an option that is a switch or a right-hand side."""
    return option is not None and not (isinstance(option, int) and not option)


def _name(name: Any, role: str) -> str:
    if not is_name(name):
        raise InputError(f"{role} must be a column's name, not {type(name).__name__}.")
    return str(name)
