"""Why a candidate could not be fitted, in terms of the analyst's own data."""

import jax
import numpy as np

from jaxic._analysis.shared import Shared
from jaxic._base.method import checked_method
from jaxic._base.status import Status
from jaxic._frames import rank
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


def failure(shared: Shared, mask: np.ndarray, status: Status) -> str | None:
    """None if the candidate is sound."""
    names = shared.sample.design.names
    free = np.flatnonzero(mask[: len(names)])
    if found := rank.aliases(shared.sample.factor[:, free]):
        cause = rank.describe(found, [names[j] for j in free])
        return f"{cause}, so {Status.NOT_IDENTIFIED.message}"
    if not status:
        return None
    if status in _UNBOUNDED and (limit := _arm_at_a_limit(shared)):
        return limit
    if status in _UNBOUNDED and shared.method.doubly_robust and _fits_by_weights(shared, mask):
        return OUT_OF_RANGE
    if status in (*_UNBOUNDED, Status.NOT_IDENTIFIED) and _branches(shared):
        return (
            f"{status.message}. {shared.family.title} branches on the parameters: if it has a "
            "kink, as abs() has, its curvature is lost, so make it smooth, as Huber's loss is"
        )
    if status in _UNBOUNDED and shared.sample.family_name.startswith("binomial("):
        return "a fitted risk would leave the range from 0 to 1; use fewer terms, or the logit link"
    return status.message


def _arm_at_a_limit(shared: Shared) -> str | None:
    units, arms = shared.units, shared.sample.arms
    for position, label in enumerate(arms.labels if arms and units.y.ndim == 1 else ()):
        rows = (units.arm == position) & (units.observed_weight > 0)
        y = units.y[rows] / (1 if units.trials is None else units.trials[rows])
        if not np.ptp(y) and y[0] in (shared.family.traits.mean_range or (0, 1)):
            return (
                f"arm {label!r} has {'only' if y[0] else 'no'} events, so its mean is at the limit "
                "and an estimate is infinite. No ratio exists; for a difference, use "
                "family='gaussian'"
            )
    return None


def _fits_by_weights(shared: Shared, mask: np.ndarray) -> bool:
    units = shared.units._replace(outcome_z=None, for_outcome=None)
    job = job_for(shared.model._replace(outcome=None), units, checked_method("ipwic"), 1)
    return not Scorer(fit_shared(job), ("status",), 1).scores(mask[None]).status[0]


def _branches(shared: Shared) -> bool:
    family = shared.family

    def loss(index: tuple[jax.Array, jax.Array], y: jax.Array, trials: jax.Array) -> jax.Array:
        return family.log_density(y, *index, trials)

    index = (np.zeros(() if family.indices == 1 else family.indices), np.array(family.extra.init))
    return not family.is_smooth and branches_on(
        loss, index, *one_row((shared.units.y, shared.units.trials))
    )
