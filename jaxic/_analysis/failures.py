"""Why a candidate could not be fitted, in terms of the analyst's own data."""

import jax
import numpy as np
import pandas as pd

from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.errors import listing
from jaxic._base.method import checked_method
from jaxic._base.status import Status
from jaxic._designs.exposures.arms import balanced
from jaxic._engine import rank
from jaxic._runtime.dataflow import branches_on
from jaxic._runtime.trees import one_row
from jaxic._search.job import job_for
from jaxic._search.preparation import fit_shared
from jaxic._search.scorer import Scorer

_UNBOUNDED = (Status.SEPARATED, Status.NOT_CONVERGED)
OUT_OF_RANGE = (
    "a few large weights drive the doubly robust estimate of a mean outside the outcome's range; "
    "check the overlap, `truncate` the weights, or use criterion='ipwic'"
)


def failure(analysis: FittedAnalysis, mask: np.ndarray, status: Status) -> str | None:
    """None if the candidate is sound."""
    names = analysis.design.regressors.names
    free = np.flatnonzero(analysis.columns(mask))
    if found := rank.aliases(analysis.lowered.factor[:, free]):
        cause = rank.describe(found, [names[j] for j in free])
        return f"{cause}, so {Status.NOT_IDENTIFIED.message}"
    if not status:
        return None
    if analysis.limit:
        return analysis.limit
    if status in _UNBOUNDED and (limit := _why_infinite(analysis)):
        return limit
    if status in _UNBOUNDED and analysis.method.doubly_robust and _fits_by_weights(analysis, mask):
        return OUT_OF_RANGE
    if status in (*_UNBOUNDED, Status.NOT_IDENTIFIED) and _branches(analysis):
        return (
            f"{status.message}. {analysis.family.title} branches on the parameters: if it has a "
            "kink, as abs() has, its curvature is lost, so make it smooth, as Huber's loss is"
        )
    if status in _UNBOUNDED and analysis.reading.response.family.name.startswith("binomial("):
        return "a fitted risk would leave the range from 0 to 1; use fewer terms, or the logit link"
    return status.message


def _why_infinite(analysis: FittedAnalysis) -> str | None:
    """Why the data give an infinite estimate, if that is plain."""
    reading, arms = analysis.reading, analysis.sample.exposed.arms
    if analysis.lowered.weighted is not None:
        return (
            "under some regime, the doubly robust totals give a mean outside the outcome's range, "
            "as a few large weights or rare events can; use fewer terms, or criterion='ipwic'"
        )
    if cell := _period_without_events(analysis):
        return cell
    limits = reading.response.kind.limits
    for code, label in enumerate(arms.labels if arms and reading.y.ndim == 1 else ()):
        y = (reading.y / reading.per_row.get("trials", 1))[reading.treatments[0].values == code]
        if (least := np.nanmin(y)) == np.nanmax(y) and least in (
            limits if np.isfinite(limits).any() else (0, 1)
        ):
            return (
                f"arm {label!r} has {'only' if least else 'no'} events, so its mean is at the "
                "limit and an estimate is infinite. No ratio exists; for a difference, use "
                "family='gaussian'"
            )
    return None


def _period_without_events(analysis: FittedAnalysis) -> str | None:
    """Where each arm has its own hazard in each period."""
    reading, own, (treatment, *_) = (
        analysis.reading,
        analysis.reading.follow_up,
        analysis.reading.treatments,
    )
    if not (own and treatment.arms and reading.coding.has_a_factor_in_time):
        return None
    events = (
        pd.DataFrame(reading.y[:, : len(reading.response.causes)])
        .groupby([treatment.values, own.period])
        .sum()
    )
    period = events.index.get_level_values(1)
    has_hazard = events.groupby(period).transform("sum") > 0
    for k, steps in enumerate(() if own.steps is None else own.steps.T):
        has_hazard[k] = events[k].groupby(steps[period]).transform("sum") > 0
    is_empty = (events == 0) & has_hazard
    for arm, k in is_empty.index[is_empty.any(axis=1)][:1]:
        kind = "events" if is_empty.loc[(arm, k), 0] else "competing events"
        return (
            f"arm {treatment.arms.labels[int(arm)]!r} has no {kind} from {own.cuts[k]:g} to "
            f"{own.cuts[k + 1]:g}, so its own hazard ratio there is infinite; list wider periods, "
            f"or write a smooth term such as {treatment.column}:log({reading.coding.clock})"
        )
    return None


def rare_levels(analysis: FittedAnalysis) -> str:
    """A level with k rows in an arm is missing there in a share exp(-k) of resamples."""
    exposed, fewest = analysis.sample.exposed, {}
    if exposed.arms is None:
        return ""
    matrix, rows = balanced(exposed), exposed.decided_on
    for name, values in zip(matrix.names, matrix.values.T, strict=True):
        if len(distinct := np.unique(values)) == 2:
            rarer = min((values == value for value in distinct), key=np.sum)
            arm = rows.treatments[0].values.astype(int)
            fewest[name] = np.bincount(arm, rarer * rows.frequency).min()
    if not (rare := sorted((name for name in fewest if fewest[name] <= 5), key=fewest.__getitem__)):
        return ""
    return f" Some arm has five rows or fewer with {listing(rare, 4)}: merge or drop such a level."


def _fits_by_weights(analysis: FittedAnalysis, mask: np.ndarray) -> bool:
    units = analysis.units._replace(outcome_z=None, for_outcome=None)
    job = job_for(analysis.model._replace(outcome=None), units, checked_method("ipwic"), 1)
    return not Scorer(fit_shared(job), ("status",), 1).scores(mask[None]).status[0]


def _branches(analysis: FittedAnalysis) -> bool:
    family = analysis.family

    def loss(index: tuple[jax.Array, jax.Array], y: jax.Array, trials: jax.Array) -> jax.Array:
        return family.log_density(y, *index, trials)

    index = (np.zeros(() if family.indices == 1 else family.indices), np.array(family.extra.init))
    return not family.is_smooth and branches_on(
        loss, index, *one_row((analysis.units.y, analysis.units.trials))
    )
