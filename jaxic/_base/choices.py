"""The names that options take, for the library and the command line alike."""

import re
from typing import Literal, get_args

Criterion = Literal["dric", "ipwic", "adric", "qicw"]
Estimator = Literal["ipw", "dr"]
SmallSample = bool | Literal["loo"]
Risk = Literal["target", "observed"]
Search = Literal["auto", "exhaustive", "forward", "backward", "stepwise"]
Missing = Literal["drop", "raise", "keep"]
OutcomeKind = Literal["event", "repeated", "final"]
Pattern = Literal["fixed", "started", "switching"]
Contrast = Literal["difference", "ratio", "odds_ratio"]

CRITERIA = get_args(Criterion)
ESTIMATORS = get_args(Estimator)
RISKS = get_args(Risk)
SEARCHES = get_args(Search)
MISSING = get_args(Missing)
OUTCOME_KINDS = get_args(OutcomeKind)
PATTERNS = get_args(Pattern)
CONTRASTS = get_args(Contrast)
TARGETS = ("ATE", "ATT", "ATU", "ATO")
PROPENSITIES = ("logit", "probit", "balance")
FAMILIES = (
    "gaussian",
    "binomial",
    "poisson",
    "probit",
    "cloglog",
    "logit_normal",
    "gamma",
    "negative_binomial",
    "student_t",
    "beta",
    "quasi_poisson",
    "quasi_binomial",
    "ordinal",
    "multinomial",
)
LIFETIMES = ("exponential", "weibull", "gompertz", "lognormal", "loglogistic", "generalized_gamma")


def is_timed(formula: object) -> bool:
    """Whether a formula chooses a time to an event, by writing its outcome as Surv(...)."""
    return isinstance(formula, str) and bool(re.match(r"\s*Surv\s*\(", formula))
