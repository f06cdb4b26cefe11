"""What a call of `fit` or `select` asks for, parsed once."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxic._base.choices import LIFETIMES, MISSING, OUTCOME_KINDS, PATTERNS, is_timed
from jaxic._base.errors import InputError, check_choice, check_count
from jaxic._base.method import Method, checked_method
from jaxic._designs.model_options import check_model_options, is_learner
from jaxic._likelihoods.distributions import HAZARDS
from jaxic._likelihoods.hazard import Hazard
from jaxic._likelihoods.known import KnownOutcome
from jaxic._models.model import check_learners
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
    imputation: str | None = None
    candidates: Sequence[str] | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """From the arguments of a call, each checked by itself."""
        given = {name: arguments[name] for name in cls.__annotations__ if name in arguments}
        check_model_options(given)
        check_choice("value of missing", given["missing"], MISSING)
        for name, known in (("outcome_kind", OUTCOME_KINDS), ("pattern", PATTERNS)):
            if given[name] is not None:
                check_choice(name, given[name], known)
        check_count("repeats", given["repeats"])
        check_count("seed", given["seed"], 0)
        if given["features"] is not None:
            given["features"] = _names(given["features"], "features")
        given |= {r: _name(given[r], r) for r in _COLUMN_ROLES if given[r] is not None}
        if given.get("imputation") is not None:
            given["imputation"] = _name(given["imputation"], "imputation")
        if isinstance(treatment := given["treatment"], list | tuple):
            given["treatment"] = tuple(_name(name, "treatment") for name in treatment)
        else:
            given["treatment"] = _name(treatment, "treatment")
        return cls(**given)

    @property
    def is_timed(self) -> bool:
        return is_timed(self.formula)

    @property
    def hazard(self) -> Hazard | None:
        """The family, if it is a distribution of a lifetime."""
        if isinstance(self.family, str) and self.family in LIFETIMES:
            return HAZARDS[self.family]
        return self.family if isinstance(self.family, Hazard) else None

    @property
    def has_steps(self) -> bool:
        """Whether a hazard is constant within periods."""
        return self.is_timed and self.hazard is None

    @property
    def follows_regimes(self) -> bool:
        is_robust = self.criterion == "adric" or (self.criterion is None and bool(self.learners))
        return self.regimes is not None or (is_robust and self.has_periods)

    @property
    def is_wide(self) -> bool:
        return isinstance(self.treatment, list | tuple)

    @property
    def is_long(self) -> bool:
        return self.id is not None

    @property
    def has_periods(self) -> bool:
        return self.is_long or self.is_timed

    @property
    def models_a_density(self) -> bool:
        return self.is_normal or isinstance(self.propensity, Density)

    @property
    def is_normal(self) -> bool:
        return isinstance(self.propensity, str) and self.propensity == "normal"

    @property
    def weighs_by_ratios(self) -> bool:
        """Whether it is anything but arms at one time."""
        return self.is_wide or self.has_periods or self.models_a_density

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
        reads_them = _is_switched_on(self.censoring) or isinstance(self.censoring, Node)
        return bool(self.learners) and all(known) and not (reads_them or by_default)

    @property
    def role_columns(self) -> list[str]:
        """Those that options name, other than the treatment."""
        named = [*(getattr(self, role) for role in _COLUMN_ROLES), self.folds, *self.known_values]
        return [name for name in named if isinstance(name, str)]

    @property
    def known_values(self) -> list[Any]:
        """The columns, numbers or arrays of a known propensity or outcome."""
        found: list[Any] = []
        for source in (
            self.propensity.probabilities if isinstance(self.propensity, KnownPropensity) else None,
            self.outcome_model.means if isinstance(self.outcome_model, KnownOutcome) else None,
        ):
            found += source.values() if isinstance(source, Mapping) else [source]
        return found

    def method(self, is_dose: bool = False) -> Method:
        is_learned = bool(self.learners) or isinstance(self.outcome_model, KnownOutcome)
        usual = "ipwic" if self.weighs_by_ratios else "dric"
        usual = "adric" if is_learned and (usual == "dric" or self.follows_regimes) else usual
        criterion = usual if self.criterion is None else self.criterion
        small_sample = self.small_sample
        if small_sample is None:
            small_sample = "loo" if is_dose and criterion != "qicw" else False
        method = checked_method(criterion, self.estimator, self.risk, small_sample)
        check_learners(bool(self.learners), method)
        if self.outcome_model is not None and not method.doubly_robust:
            raise InputError(
                "outcome_model is used only by the doubly robust estimator: dric or adric."
            )
        return method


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
