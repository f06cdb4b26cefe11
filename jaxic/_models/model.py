"""The parts of a causal model, put together."""

import dataclasses
from typing import Any

from jaxic._base.choices import PROPENSITIES, TARGETS
from jaxic._base.errors import InputError, check_between, check_choice
from jaxic._engine.optimizers import check_optimizer
from jaxic._models.likelihood import Family, check_likelihood
from jaxic._models.outcome import Outcome
from jaxic._models.propensity import KnownPropensity, Propensity
from jaxic._runtime.trees import Node


@dataclasses.dataclass(frozen=True, eq=False)
class Model(Node):
    """A likelihood to select within, and the nuisance models that remove confounding.

    Attributes:
        likelihood: A `Likelihood` or a `Family`.
        propensity: A `Propensity` or `KnownPropensity`, or `"logit"`, `"probit"` or `"balance"`
            on an intercept and `z`.
        outcome: An `Outcome`, or `"regression"` for a `Family`'s own regression in each arm on an
            intercept, `z` and `x`. Only the doubly robust estimator uses it.
        target: `"ATE"`, `"ATT"` (arm 1), `"ATU"` (the other arms), `"ATO"`, or d, the factor by
            which each arm is scaled in the target population.
        censoring: A model of `Data.observed`: `"logit"`, `"probit"`, or a `Propensity` over
            (missing, observed).
        stabilize: Multiply each weight by the share of units observed in its arm.
        truncate: Hold every propensity between this and one minus this.
        optimizer: An optax optimiser, or `"lbfgs"`, to run before Newton's method.
    """

    likelihood: Any
    propensity: Any = "logit"
    outcome: Any = None
    target: Any = "ATE"
    _: dataclasses.KW_ONLY
    censoring: Any = None
    stabilize: bool = False
    truncate: float | None = None
    optimizer: Any = None

    _traced = ("likelihood", "propensity", "outcome", "target", "censoring")

    def __post_init__(self) -> None:
        check_likelihood(self.likelihood)
        check_optimizer(self.optimizer)
        if not isinstance(self.propensity, Propensity | KnownPropensity):
            check_choice("propensity", self.propensity, PROPENSITIES)
        if not isinstance(self.censoring, Propensity | None):
            check_choice("censoring model", self.censoring, ("logit", "probit"))
        if not isinstance(self.outcome, Outcome | None):
            check_choice("outcome model", self.outcome, ["regression"])
            if not isinstance(self.likelihood, Family):
                raise InputError("outcome='regression' needs a Family. Give a jaxic.Outcome.")
        if isinstance(self.target, str):
            check_choice("target", self.target, TARGETS)
        if self.truncate is not None:
            check_between("truncate", self.truncate, 0, 0.5)
