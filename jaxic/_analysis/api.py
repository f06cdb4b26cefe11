"""`fit` and `select`: the data-frame interface."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Protocol, TypeAlias

import numpy as np

from jaxic._analysis import ranking
from jaxic._analysis.failures import failure
from jaxic._analysis.fit import Fit, chosen
from jaxic._analysis.selection import Selection
from jaxic._analysis.shared import fit_what_is_shared, read_analysis
from jaxic._base.choices import (
    SEARCHES,
    Criterion,
    Estimator,
    Missing,
    OutcomeKind,
    Pattern,
    Risk,
    Search,
    SmallSample,
)
from jaxic._base.errors import FitError, InputError, check_choice, spell_checked, warn
from jaxic._base.status import Status
from jaxic._designs import candidates as spaces
from jaxic._designs.design import Design
from jaxic._designs.request import DEFAULT_FOLDS, Request
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.outcome import Outcome
from jaxic._runtime.precision import in_float64
from jaxic._search.job import job_for
from jaxic._search.scorer import Scorer
from jaxic._search.strategies import Listed, Plan, plan_for
from jaxic._weighting.classes import Propensity
from jaxic._weighting.factors import Density
from jaxic._weighting.known import KnownPropensity

Side: TypeAlias = str | Iterable[str]  # a right-hand side, or column names


class Learner(Protocol):
    """Anything with scikit-learn's `fit`, and `predict` or `predict_proba`."""

    def fit(self, z: Any, y: Any, /) -> Any: ...


class Splitter(Protocol):
    """Anything with scikit-learn's `split`, which yields training rows and held-out rows."""

    def split(self, z: Any, y: Any, groups: Any, /) -> Iterable[tuple[Any, Any]]: ...


@spell_checked
@in_float64
def fit(
    formula: str,
    frame: Any,
    *,
    treatment: str | Sequence[str],
    confounders: Side | Mapping[str, Side] | None = None,
    criterion: Criterion | None = None,
    target: str | Mapping[Any, float] = "ATE",
    treated: Any = None,
    family: str | Family | None = None,
    propensity: str | Propensity | KnownPropensity | Density | Learner = "logit",
    outcome_model: Side | Outcome | KnownOutcome | Learner | None = None,
    estimator: Estimator | None = None,
    risk: Risk = "target",
    small_sample: SmallSample | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    trials: str | None = None,
    frequency: str | None = None,
    id: str | None = None,
    time: str | None = None,
    dropout: str | None = None,
    outcome_kind: OutcomeKind | None = None,
    pattern: Pattern | None = None,
    periods: float | str | timedelta | Sequence[float] | None = None,
    baseline: bool = True,
    regimes: Mapping[Any, Any] | None = None,
    censoring: bool | Side | Learner = False,
    stabilize: bool | Side | Density | None = None,
    truncate: float | None = None,
    folds: int | str | Splitter = DEFAULT_FOLDS,
    features: Sequence[str] | None = None,
    repeats: int = 1,
    seed: int = 0,
    missing: Missing = "drop",
    optimizer: Any = None,
) -> Fit:
    """Fit and score one model of the potential outcomes.

    Args:
        formula: Such as `"y ~ treat * age"`. A formula is Python code: never run an untrusted one.
        frame: A pandas or Polars data frame.
        treatment: The column that gives each row's arm or dose. For wide data, a list of them in
            time order.
        confounders: A right-hand side, or a sequence of column names; for wide data, a mapping from
            each treatment to its own. Optional if the propensity is known.
        criterion: `"dric"`, `"ipwic"`, `"adric"` or `"qicw"`. By default DRIC for arms at one time,
            ADRIC with a learner or a `KnownOutcome`, and IPWIC for a dose or a history.
        target: `"ATE"`, `"ATT"`, `"ATU"`, `"ATO"`, or `{arm label: d}`.
        treated: The arm that ATT means. Required unless the arms are 0 and 1, or False and True.
        family: A name such as `"binomial"`, or a `Family`.
        propensity: `"logit"`, `"probit"`, `"balance"`, or `"normal"` for a dose; a
            `KnownPropensity`; a `Propensity`, or for a dose or a history a `Density`, whose `z` is
            the confounders' design row, intercept first; or a scikit-learn classifier, to be
            cross-fitted.
        outcome_model: A right-hand side to fit in each arm, an `Outcome`, a `KnownOutcome`, or a
            scikit-learn estimator. By default, the confounders and the formula's covariates.
        estimator: For QICw, `"ipw"` (the default) or `"dr"`.
        risk: `"target"`, or `"observed"` to score on the observed assignments.
        small_sample: `"loo"` for the leave-one-out penalty, which is the default for a dose, or
            True to correct the penalty for leverage.
        cluster: The column that groups dependent rows, or people.
        weights: The column of sampling weights. A row of weight zero counts as absent.
        offset: The column added to the linear index, such as the log of an exposure.
        trials: The column of binomial trials.
        frequency: The column that says how many independent units each row stands for.
        id: For long data, the column that names each row's person.
        time: For long data, the column of numbers or dates that orders a person's rows.
        dropout: For long data, the 0/1 column that marks a person's last row before loss.
        outcome_kind: For long data, `"event"`, `"repeated"` or `"final"`. By default it is
            inferred.
        pattern: For long data, whether the treatment is `"fixed"`, `"started"` and never stopped,
            or `"switching"`. By default it is inferred.
        censoring: Weight for missing outcomes instead of dropping them. True models them on the
            confounders and the treatment; a right-hand side replaces those. In long data, it is
            the model of `dropout`.
        stabilize: For arms at one time, multiply each weight by its arm's share of the rows. A dose
            or a history is stabilised by default, and a right-hand side or a `Density` gives the
            numerator.
        truncate: Hold every propensity between this and one minus this. For a dose or a history,
            hold the weights between those quantiles of theirs.
        folds: For learners, how many folds, a scikit-learn splitter, or the column of folds.
        features: For learners, columns to hand over as they are, in place of the confounders'.
        repeats: For learners, how many random splits to average the predictions over.
        seed: For learners, the seed of the splits and of every unset `random_state`.
        missing: `"drop"` incomplete rows with a warning, or `"raise"`. If every nuisance model is
            a learner, `"keep"` hands them the rows that lack a confounder.
        optimizer: An optax optimiser to run before Newton's method.
    """
    analysis = read_analysis(_request(locals()), frame).trained()
    job = job_for(analysis.model, analysis.units, analysis.method, 0)
    fitted, prepared = fit_what_is_shared(analysis, job, lambda _: None)
    mask = np.ones(len(fitted.parameter_names()), bool)
    candidate = chosen(fitted, prepared, mask, prepared.largest, formula)
    return Fit(candidate, formula, spaces.optional_names(fitted.design))


@spell_checked
@in_float64
def select(
    formula: str,
    frame: Any,
    *,
    treatment: str | Sequence[str],
    confounders: Side | Mapping[str, Side] | None = None,
    criterion: Criterion | None = None,
    target: str | Mapping[Any, float] = "ATE",
    treated: Any = None,
    family: str | Family | None = None,
    propensity: str | Propensity | KnownPropensity | Density | Learner = "logit",
    outcome_model: Side | Outcome | KnownOutcome | Learner | None = None,
    estimator: Estimator | None = None,
    risk: Risk = "target",
    small_sample: SmallSample | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    trials: str | None = None,
    frequency: str | None = None,
    id: str | None = None,
    time: str | None = None,
    dropout: str | None = None,
    outcome_kind: OutcomeKind | None = None,
    pattern: Pattern | None = None,
    periods: float | str | timedelta | Sequence[float] | None = None,
    baseline: bool = True,
    regimes: Mapping[Any, Any] | None = None,
    censoring: bool | Side | Learner = False,
    stabilize: bool | Side | Density | None = None,
    truncate: float | None = None,
    folds: int | str | Splitter = DEFAULT_FOLDS,
    features: Sequence[str] | None = None,
    repeats: int = 1,
    seed: int = 0,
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
    request = _request(locals())
    check_choice("search", search, SEARCHES)
    if candidates is not None and (keep is not None or search not in ("auto", "exhaustive")):
        raise InputError("Listed candidates are all scored as written, so omit keep and search.")
    analysis = read_analysis(request, frame)
    design, over_theta = analysis.design, analysis.model.likelihood.over_theta
    space = (
        spaces.from_list(design, over_theta)
        if candidates
        else spaces.from_formula(design, keep, over_theta)
    )
    plan = ranking.settled(plan_for(space, search), analysis)

    analysis = analysis.trained()
    job = job_for(analysis.model, analysis.units, analysis.method, plan.expected)
    scorer_for = functools.partial(Scorer, fields=ranking.FIELDS, batch=plan.batch)
    fitted, prepared = fit_what_is_shared(analysis, job, scorer_for)
    scorer = scorer_for(prepared)
    table, mask = ranking.run(plan, fitted, scorer)
    if status := Status(table["status"].iloc[0]):
        raise FitError(f"Every candidate failed. In the smallest, {failure(fitted, mask, status)}.")
    best = _formula_of(design, plan, mask)
    candidate = chosen(fitted, prepared, mask, scorer.solution(mask), best)
    if unfinished := (table["status"] == Status.NOT_CONVERGED).sum():
        warn(f"{unfinished:,} candidates are unranked: {Status.NOT_CONVERGED.message}.")
    return Selection(table, Fit(candidate, best, table["terms"].iloc[0]), plan, fitted)


def _request(arguments: Mapping[str, Any]) -> Request:
    return Request(
        **{name: arguments[name] for name in Request.__annotations__ if name in arguments}
    )


def _formula_of(design: Design, plan: Plan, mask: np.ndarray) -> str:
    regressors, position = design.regressors, 0
    if isinstance(plan.space, Listed):
        position = 1 + int(np.argmax((plan.space.listed == mask).all(1)))
    encoding, present = regressors.encodings[position], regressors.terms_of(mask)
    return design.formula_of([term for term in encoding.terms if term in present])
