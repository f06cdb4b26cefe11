"""`fit` and `select`: the data-frame interface."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxic._analysis import ranking
from jaxic._analysis.fit import Fit, failure
from jaxic._analysis.selection import Selection
from jaxic._analysis.shared import fit_what_is_shared
from jaxic._base.choices import SEARCHES, Criterion, Estimator, Missing, Risk, Search
from jaxic._base.errors import FitError, InputError, check_choice, spell_checked, warn
from jaxic._base.method import Method, checked_method
from jaxic._base.status import Status
from jaxic._frames import formulas, terms
from jaxic._frames.request import Request
from jaxic._frames.sample import Sample, read_sample
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.outcome import Outcome
from jaxic._models.binding import bind
from jaxic._runtime.precision import in_float64
from jaxic._search.job import job_for
from jaxic._search.scorer import Scorer
from jaxic._search.strategies import Listed, Plan, plan_for
from jaxic._weighting.classes import Propensity
from jaxic._weighting.known import KnownPropensity


@spell_checked
@in_float64
def fit(
    formula: str,
    frame: Any,
    *,
    treatment: str,
    confounders: str | Sequence[str] | None = None,
    criterion: Criterion = "dric",
    target: str | Mapping[Any, float] = "ATE",
    treated: Any = None,
    family: str | Family = "gaussian",
    propensity: str | Propensity | KnownPropensity = "logit",
    outcome_model: str | Sequence[str] | Outcome | None = None,
    estimator: Estimator | None = None,
    risk: Risk = "target",
    small_sample: bool = False,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    trials: str | None = None,
    censoring: bool | str | Sequence[str] = False,
    stabilize: bool = False,
    truncate: float | None = None,
    missing: Missing = "drop",
    optimizer: Any = None,
) -> Fit:
    """Fit and score one model of the potential outcomes.

    Args:
        formula: Such as `"y ~ treat * age"`. A formula is Python code: never run an untrusted one.
        frame: A pandas or Polars data frame.
        treatment: The name of the column that gives each row's arm.
        confounders: A right-hand side, or a list of column names. Optional if the propensity is
            known.
        criterion: `"dric"`, `"ipwic"`, `"adric"` or `"qicw"`.
        target: `"ATE"`, `"ATT"`, `"ATU"`, `"ATO"`, or `{arm label: d}`.
        treated: The arm that ATT means. Required unless the arms are 0 and 1, or False and True.
        family: A name such as `"binomial"`, or a `Family`.
        propensity: `"logit"`, `"probit"`, `"balance"`, a `KnownPropensity`, or a `Propensity`
            whose `z` is the confounders' design row, intercept first.
        outcome_model: A right-hand side to fit in each arm, or an `Outcome`. By default, the
            confounders and the formula's covariates.
        estimator: For QICw, `"ipw"` (the default) or `"dr"`.
        risk: `"target"`, or `"observed"` to score on the observed assignments.
        small_sample: Correct the penalty for leverage.
        cluster: The column that groups dependent rows.
        weights: The column of sampling weights.
        offset: The column added to the linear index, such as the log of an exposure.
        trials: The column of binomial trials.
        censoring: Weight for missing outcomes instead of dropping them. True models them on the
            confounders and the treatment; a right-hand side replaces those.
        stabilize: Multiply each weight by its arm's share of the rows.
        truncate: Hold every propensity between this and one minus this.
        missing: `"drop"` incomplete rows with a warning, or `"raise"`.
        optimizer: An optax optimiser to run before Newton's method.
    """
    request, method = _understood(locals())
    sample, model, data = read_sample(request, frame, method.doubly_robust)
    model, units = bind(model, data, method)
    job = job_for(model, units, method, 0)
    shared, prepared = fit_what_is_shared(sample, model, units, job, lambda _: None)
    mask = np.ones(len(shared.parameter_names), bool)
    optional = terms.optional_names(sample.design)
    return Fit(shared, prepared, mask, prepared.largest, formula, optional)


@spell_checked
@in_float64
def select(
    formula: str,
    frame: Any,
    *,
    treatment: str,
    confounders: str | Sequence[str] | None = None,
    criterion: Criterion = "dric",
    target: str | Mapping[Any, float] = "ATE",
    treated: Any = None,
    family: str | Family = "gaussian",
    propensity: str | Propensity | KnownPropensity = "logit",
    outcome_model: str | Sequence[str] | Outcome | None = None,
    estimator: Estimator | None = None,
    risk: Risk = "target",
    small_sample: bool = False,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    trials: str | None = None,
    censoring: bool | str | Sequence[str] = False,
    stabilize: bool = False,
    truncate: float | None = None,
    missing: Missing = "drop",
    optimizer: Any = None,
    keep: str | Sequence[str] | None = None,
    candidates: Sequence[str] | None = None,
    search: Search = "auto",
) -> Selection:
    """Rank the models within `formula`. It takes the arguments of `fit`, and three more.

    Args:
        keep: The terms in every candidate, with the intercept and their own margins. By default,
            the treatment's main effect.
        candidates: A list of formulas to rank. By default, every subset of the formula's terms in
            which an interaction comes with its margins.
        search: `"exhaustive"`, `"forward"`, `"backward"` or `"stepwise"`. `"auto"` is exhaustive
            while that is quick, and otherwise stepwise.
    """
    request, method = _understood(locals())
    check_choice("search", search, SEARCHES)
    if candidates is not None and (keep is not None or search not in ("auto", "exhaustive")):
        raise InputError("Listed candidates are all scored as written, so omit keep and search.")
    sample, model, data = read_sample(request, frame, method.doubly_robust)
    n_extra = model.likelihood._n_free_extra
    if candidates is None:
        plan = plan_for(terms.from_formula(sample.design, keep, sample.factor, n_extra), search)
    else:
        plan = plan_for(terms.from_list(sample.design, n_extra), search)
    model, units = bind(model, data, method)
    plan = ranking.settled(plan, model, units, method)
    job = job_for(model, units, method, plan.expected)
    scorer_for = functools.partial(Scorer, fields=ranking.FIELDS, batch=plan.batch)
    shared, prepared = fit_what_is_shared(sample, model, units, job, scorer_for)
    scorer = scorer_for(prepared)
    table, mask = ranking.run(plan, shared, scorer)
    if status := Status(table["status"].iloc[0]):
        raise FitError(f"Every candidate failed. In the smallest, {failure(shared, mask, status)}.")
    if unfinished := (table["status"] == Status.NOT_CONVERGED).sum():
        warn(f"{unfinished:,} candidates are unranked: {Status.NOT_CONVERGED.message}.")
    chosen = _formula_of(sample, plan, mask)
    best = Fit(shared, prepared, mask, scorer.solution(mask), chosen, table["terms"].iloc[0])
    return Selection(table, best, plan)


def _understood(arguments: dict[str, Any]) -> tuple[Request, Method]:
    names = {field.name for field in dataclasses.fields(Request)} & arguments.keys()
    options = (arguments[name] for name in ("criterion", "estimator", "risk", "small_sample"))
    return Request(**{name: arguments[name] for name in names}), checked_method(*options)


def _formula_of(sample: Sample, plan: Plan, mask: np.ndarray) -> str:
    design, spec = sample.design, sample.design.specs[0]
    if isinstance(plan.space, Listed):
        spec = design.specs[1 + int(np.argmax((plan.space.listed == mask).all(1)))]
    free = mask[: len(design.names)]
    present = [term for term in spec.formula if (design.columns_of(spec, term) & free).any()]
    return f"{sample.response} ~ {formulas.written(present)}"
