"""The parts of a causal model, put together."""

import dataclasses
from typing import Any

from jaxic._base.choices import PROPENSITIES, TARGETS
from jaxic._base.errors import InputError, check_between, check_choice
from jaxic._base.method import Method, checked_method
from jaxic._engine.optimizers import check_optimizer
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.hazard import Hazard, needs_surv
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.likelihood import Likelihood
from jaxic._likelihoods.outcome import Outcome
from jaxic._runtime.trees import Node
from jaxic._weighting.classes import OnDesign, Propensity
from jaxic._weighting.factors import Density
from jaxic._weighting.known import KnownPropensity
from jaxic._weighting.protocol import AbstractWeighting


@dataclasses.dataclass(frozen=True, eq=False)
class Model(Node):
    """A likelihood to select within, and the nuisance models that remove confounding.

    Parameters
    ----------
    likelihood
        A `Likelihood` or a `Family`.
    propensity
        A `Propensity`, a `KnownPropensity`, or `"logit"`, `"probit"` or `"balance"` on an intercept
        and `z`. For a dose or a history, a `Density`.
    outcome
        An `Outcome`, a `KnownOutcome`, or `"regression"` for a `Family`'s own regression in each
        arm on an intercept, `z` and `x`. Only the doubly robust estimator uses it.
    target
        `"ATE"`, `"ATT"` (arm 1), `"ATU"` (the other arms), `"ATO"`, or a vector that says how many
        times each arm's members count in the target population.
    censoring
        A model of `Data.observed`: `"logit"`, `"probit"`, or a `Propensity` over the two classes
        missing and observed.
    stabilize
        Whether to multiply each weight by the share of units that are observed in its arm. With a
        `Density`, it is the numerator's `Density`.
    truncate
        Hold every propensity between this and one minus this. With a `Density`, hold the weights
        between those quantiles of theirs.
    optimizer
        An optax optimiser, or `"lbfgs"`, to run before Newton's method.
    """

    likelihood: Likelihood | Family
    propensity: str | Propensity | KnownPropensity | Density | AbstractWeighting = "logit"
    outcome: str | Outcome | KnownOutcome | None = None
    target: Any = "ATE"
    _: dataclasses.KW_ONLY
    censoring: str | Propensity | None = None
    stabilize: bool | Density = False
    truncate: float | None = None
    optimizer: Any = None

    _traced = ("likelihood", "propensity", "outcome", "target", "censoring", "stabilize")

    def __post_init__(self) -> None:
        if isinstance(self.likelihood, Hazard):
            raise needs_surv(self.likelihood.name)
        if not isinstance(self.likelihood, Likelihood | Family):
            raise InputError(
                f"likelihood must be a jaxic.Likelihood or a jaxic.Family, not {self.likelihood!r}."
            )
        check_optimizer(self.optimizer)
        if not isinstance(
            self.propensity, Propensity | KnownPropensity | Density | OnDesign | AbstractWeighting
        ):
            check_choice("propensity", self.propensity, PROPENSITIES)
        if not isinstance(self.stabilize, Density):
            if self.stabilize not in (True, False, None):
                raise InputError(
                    f"stabilize must be True, False or a Density, not {self.stabilize!r}."
                )
            vars(self)["stabilize"] = bool(self.stabilize)
        if not isinstance(self.censoring, Propensity | None):
            check_choice("censoring model", self.censoring, ("logit", "probit"))
        if not isinstance(self.outcome, Outcome | KnownOutcome | None):
            check_choice("outcome model", self.outcome, ["regression"])
            if not isinstance(self.likelihood, Family):
                raise InputError("outcome='regression' needs a Family. Give a jaxic.Outcome.")
        if isinstance(self.target, str):
            check_choice("target", self.target, TARGETS)
        if self.truncate is not None:
            check_between("truncate", self.truncate, 0, 0.5)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ReadModel(Model):
    """The `Model` of a prepared analysis. It needs `ReadData`, and remembers its `method`."""

    method: Method
    is_learned: bool = False  # whether the data hold learners' predictions


def method_for(
    model: Any, criterion: str | None, estimator: str | None, risk: str | None, small_sample: Any
) -> Method:
    """An option that is None is as the model was prepared, wherever this criterion can take it."""
    own = model.method if isinstance(model, ReadModel) else checked_method("dric")
    criterion = own.criterion if criterion is None else criterion
    if estimator is None and criterion == own.criterion:
        estimator = own.estimator
    if risk is None:
        risk = "target" if criterion == "adric" else own.risk
    if small_sample is None:
        small_sample = criterion != "qicw" and own.small_sample
    method = checked_method(criterion, estimator, risk, small_sample)
    check_learners(isinstance(model, ReadModel) and model.is_learned, method)
    return method


def check_learners(are_used: bool, method: Method) -> None:
    if are_used and not method.augmented:
        raise InputError(
            f"{method.label} scores with a weighted loss, which a learner's errors would bias. "
            "Only the doubly robust objective is protected: use criterion='adric'."
        )
