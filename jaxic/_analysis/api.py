"""`fit`, `select` and `prepare`: the data-frame interface."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

from jaxic._analysis import inputs, searching
from jaxic._analysis.fit import Fit
from jaxic._analysis.prepared import Prepared
from jaxic._analysis.selection import Selection, selection_of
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
    InputError,
    Tally,
    callers_variables,
    check_choice,
    spell_checked,
)
from jaxic._base.options import OF_CRITERIA, OF_FRAMES, OF_SEARCHES
from jaxic._base.protocols import Learner, Optimizer, Splitter
from jaxic._designs import candidates as spaces
from jaxic._designs.request import DEFAULT_FOLDS, Request
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.hazard import Hazard
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.outcome import Outcome
from jaxic._runtime.precision import in_float64
from jaxic._search.strategies import Plan, plan_for
from jaxic._weighting.classes import Propensity
from jaxic._weighting.factors import Density
from jaxic._weighting.known import KnownPropensity

Side: TypeAlias = str | Iterable[str]  # a right-hand side, or column names
AnyFamily: TypeAlias = str | Family | Hazard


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
    family: AnyFamily | None = None,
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
    censoring: bool | Side | Propensity | Density | Learner = False,
    stabilize: bool | Side | Density | None = None,
    truncate: float | None = None,
    folds: int | str | Splitter = DEFAULT_FOLDS,
    features: Sequence[str] | None = None,
    repeats: int = 1,
    seed: int = 0,
    missing: Missing = "drop",
    optimizer: Optimizer | None = None,
    imputation: str | None = None,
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
    request = _of_one_family(locals())
    tables = inputs.trained(inputs.read_tables(request, frame, callers_variables()))
    terms = spaces.optional_names(next(iter(tables.values())).sample)
    return searching.largest_fit(searching.started(tables, None)(), formula, terms)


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
    family: AnyFamily | Sequence[AnyFamily] | Mapping[Any, AnyFamily] | None = None,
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
    censoring: bool | Side | Propensity | Density | Learner = False,
    stabilize: bool | Side | Density | None = None,
    truncate: float | None = None,
    folds: int | str | Splitter = DEFAULT_FOLDS,
    features: Sequence[str] | None = None,
    repeats: int = 1,
    seed: int = 0,
    missing: Missing = "drop",
    optimizer: Optimizer | None = None,
    imputation: str | None = None,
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
    arguments, families = dict(locals()), inputs.families_of(family)
    tally, each = Tally(None if families else 1), {}
    for label, own in (families or {None: family}).items():
        with tally.of(None):
            each[label] = _planned(Request.of(arguments | {"family": own}), frame, keep, search)
    tally.report()
    if len(each) > 1:
        inputs.check_families({label: next(iter(own.values())) for label, (own, _) in each.items()})
    return selection_of(each)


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
    family: AnyFamily | None = None,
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
    censoring: bool | Side | Propensity | Density | Learner = False,
    stabilize: bool | Side | Density | None = None,
    truncate: float | None = None,
    folds: int | str | Splitter = DEFAULT_FOLDS,
    features: Sequence[str] | None = None,
    repeats: int = 1,
    seed: int = 0,
    missing: Missing = "drop",
    optimizer: Optimizer | None = None,
    imputation: str | None = None,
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
    tables, plan = _planned(_of_one_family(locals()), frame, keep, search)
    return Prepared(inputs.trained(tables), plan, frame)


def _of_one_family(arguments: Mapping[str, Any]) -> Request:
    if inputs.families_of(arguments["family"]) is not None:
        raise InputError("Only select() ranks several families. Give one here.")
    return Request.of(arguments)


def _planned(request: Request, frame: Any, keep: Any, search: str) -> tuple[inputs.Tables, Plan]:
    check_choice("search", search, SEARCHES)
    if request.candidates is not None and (
        keep is not None or search not in ("auto", "exhaustive")
    ):
        raise InputError("Listed candidates are all scored as written, so omit keep and search.")
    tables = inputs.read_tables(request, frame, callers_variables())
    first = next(iter(tables.values()))
    if request.candidates:
        return tables, plan_for(spaces.from_list(first.sample), search)
    return tables, plan_for(spaces.from_formula(first.sample, first.lowered.factor, keep), search)
