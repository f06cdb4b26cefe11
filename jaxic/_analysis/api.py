"""`fit`, `select` and `prepare`: the data-frame interface."""

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np

from jaxic._analysis import ranking
from jaxic._analysis.failures import failure
from jaxic._analysis.fit import Fit, chosen
from jaxic._analysis.prepared import Prepared, formula_of
from jaxic._analysis.selection import Selection
from jaxic._analysis.shared import Analysis, fit_what_is_shared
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
from jaxic._base.documentation import with_options
from jaxic._base.errors import (
    FitError,
    InputError,
    callers_variables,
    check_choice,
    spell_checked,
    warn,
)
from jaxic._base.options import OF_CRITERIA, OF_FRAMES, OF_SEARCHES
from jaxic._base.protocols import Learner, Optimizer, Splitter
from jaxic._base.status import Status
from jaxic._designs import building
from jaxic._designs import candidates as spaces
from jaxic._designs.request import DEFAULT_FOLDS, Request
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.outcome import Outcome
from jaxic._runtime.precision import in_float64
from jaxic._search.job import job_for
from jaxic._search.scorer import Scorer, negative_penalties
from jaxic._search.strategies import Plan, plan_for
from jaxic._weighting.classes import Propensity
from jaxic._weighting.factors import Density
from jaxic._weighting.known import KnownPropensity

Side: TypeAlias = str | Iterable[str]  # a right-hand side, or column names


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_FRAMES)
def fit(
    formula: str,
    frame: Any,
    *,
    treatment: str | Sequence[str],
    confounders: Side | Mapping[str, Side] | None = None,
    criterion: Criterion | None = None,
    target: str | Mapping[Any, float] = "ATE",
    treated: Hashable | None = None,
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
    optimizer: Optimizer | None = None,
) -> Fit:
    """Fit and score one causal model.

    The standard errors and the criterion's penalty allow for the estimation of the weights.

    Returns
    -------
    Fit
        The estimates and the criterion, with methods for effects, diagnostics and plots.

    Raises
    ------
    InputError
        If the data or an option cannot be used as given.
    FitError
        If a model cannot be fitted.

    Examples
    --------
    >>> import jaxic
    >>> frame = jaxic.datasets.lalonde()
    >>> model = jaxic.fit("re78 ~ treat", frame, treatment="treat", confounders="age + educ + re75")
    >>> print(f"{model.params['treat']:.0f} ({model.bse['treat']:.0f})")
    1606 (642)
    """
    analysis = _read(Request.of(locals()), frame).trained()
    job = job_for(analysis.model, analysis.units, analysis.method, 0)
    fitted, prepared = fit_what_is_shared(analysis, job, lambda _: None)
    mask = fitted.family.over_theta(np.ones(len(fitted.design.regressors.names), bool))
    candidate = chosen(fitted, prepared, mask, prepared.largest, formula)
    if caution := negative_penalties(np.array([candidate.score.penalty]), analysis.method):
        warn(caution)
    return Fit(candidate, formula, spaces.optional_names(fitted.sample))


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_FRAMES, OF_SEARCHES)
def select(
    formula: str,
    frame: Any,
    *,
    treatment: str | Sequence[str],
    confounders: Side | Mapping[str, Side] | None = None,
    criterion: Criterion | None = None,
    target: str | Mapping[Any, float] = "ATE",
    treated: Hashable | None = None,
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
    optimizer: Optimizer | None = None,
    keep: str | Sequence[str] | None = None,
    candidates: Sequence[str] | None = None,
    search: Search = "auto",
) -> Selection:
    """Rank the causal models within a formula, which is the largest that you would accept.

    The weights are fitted once, and every candidate shares them. The confounders are never
    selected.

    Returns
    -------
    Selection
        The ranking, and the best candidate's `Fit`.

    Raises
    ------
    InputError
        If the data or an option cannot be used as given.
    FitError
        If a model cannot be fitted.

    Examples
    --------
    >>> import jaxic
    >>> terms = "age + educ + black + marr"
    >>> frame = jaxic.datasets.lalonde()
    >>> options = {"treatment": "treat", "confounders": terms}
    >>> result = jaxic.select(f"re78 ~ treat + {terms}", frame, **options)
    >>> len(result.table), result.best.terms
    (16, ('age', 'educ', 'black'))
    """
    analysis, plan = _planned(Request.of(locals()), frame, keep, search)
    plan, analysis = ranking.settled(plan, analysis), analysis.trained()
    job = job_for(analysis.model, analysis.units, analysis.method, plan.expected)
    scorer_for = functools.partial(Scorer, fields=ranking.FIELDS, batch=plan.batch)
    fitted, prepared = fit_what_is_shared(analysis, job, scorer_for)
    scorer = scorer_for(prepared)
    table, mask = ranking.run(plan, fitted, scorer)
    if status := Status(table["status"].iloc[0]):
        raise FitError(f"Every candidate failed. In the smallest, {failure(fitted, mask, status)}.")
    best = formula_of(fitted, plan, mask)
    candidate = chosen(fitted, prepared, mask, scorer.solution(mask), best)
    if caution := negative_penalties(table["penalty"].to_numpy(), analysis.method):
        warn(caution)
    if unfinished := (table["status"] == Status.NOT_CONVERGED).sum():
        warn(f"{unfinished:,} candidates are unranked: {Status.NOT_CONVERGED.message}.")
    return Selection(table, Fit(candidate, best, table["terms"].iloc[0]), plan, fitted)


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_FRAMES, OF_SEARCHES)
def prepare(
    formula: str,
    frame: Any,
    *,
    treatment: str | Sequence[str],
    confounders: Side | Mapping[str, Side] | None = None,
    criterion: Criterion | None = None,
    target: str | Mapping[Any, float] = "ATE",
    treated: Hashable | None = None,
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
    optimizer: Optimizer | None = None,
    keep: str | Sequence[str] | None = None,
    candidates: Sequence[str] | None = None,
    search: Search = "auto",
) -> Prepared:
    """Read a table as `select` does, and give the arrays that it would score.

    Arms, levels, knots and candidates are learnt from this table, and then serve any other.

    Returns
    -------
    Prepared
        A model, data and masks for `score` and the pure criteria, and a way to read other tables.

    Raises
    ------
    InputError
        If the data or an option cannot be used as given.

    Examples
    --------
    >>> import jaxic
    >>> frame = jaxic.datasets.lalonde()
    >>> ready = jaxic.prepare("re78 ~ treat + age", frame, treatment="treat", confounders="age")
    >>> ready.formulas[jaxic.score(ready.model, ready.data, ready.masks).value.argmin()]
    're78 ~ treat + age'
    """
    analysis, plan = _planned(Request.of(locals()), frame, keep, search)
    return Prepared(analysis.trained(), plan)


def _read(request: Request, frame: Any) -> Analysis:
    return Analysis.of(*building.infer(request, frame, callers_variables()))


def _planned(request: Request, frame: Any, keep: Any, search: str) -> tuple[Analysis, Plan]:
    check_choice("search", search, SEARCHES)
    if request.candidates is not None and (
        keep is not None or search not in ("auto", "exhaustive")
    ):
        raise InputError("Listed candidates are all scored as written, so omit keep and search.")
    analysis = _read(request, frame)
    if request.candidates:
        return analysis, plan_for(spaces.from_list(analysis.sample), search)
    space = spaces.from_formula(analysis.sample, analysis.lowered.factor, keep)
    return analysis, plan_for(space, search)
