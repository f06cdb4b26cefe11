"""The fits that every candidate of an analysis shares, and what they give cause to warn of."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxic._base.errors import FitError, listing, warn
from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._criteria.agreement import LEVEL, agreement, gap_and_variance
from jaxic._criteria.detail import detail
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.weighting import Weighting
from jaxic._data.units import Units
from jaxic._frames import diagnostics
from jaxic._frames.sample import Sample
from jaxic._models.binding import BoundModel
from jaxic._search.job import Job
from jaxic._search.preparation import (
    Prepared,
    anticipated,
    fit_shared,
    raise_for_failure,
    separated_blocks,
    with_nodes_of,
)


@dataclasses.dataclass(frozen=True)
class Shared:
    """Holds no padding, and NumPy arrays only: a JAX array would be unpickled as float32."""

    sample: Sample
    method: Method
    model: BoundModel
    units: Units
    weighting: Weighting
    constants: np.ndarray  # the family's parameters that no candidate estimates
    agreement_p_value: float | None

    @property
    def parameter_names(self) -> list[str]:
        return [*self.sample.design.names, *self.model.likelihood._extra_names]


def fit_what_is_shared(
    sample: Sample, model: BoundModel, units: Units, job: Job, then: Callable[[Prepared], object]
) -> tuple[Shared, Prepared]:
    """`then` is given the shapes of the fits, to start on the programs that follow."""
    method, shapes = job.method, anticipated(job)
    if method.criterion == "dric":
        gap_and_variance.ahead(shapes.problem, effort=job.effort)
    then(shapes)
    detail.ahead(shapes.problem, method, shapes.largest, effort=job.effort)

    prepared = fit_shared(job)
    _check_separation(sample, prepared.nuisance, model, units)
    raise_for_failure(prepared.nuisance, prepared.problem)
    for caution in sample.cautions:
        warn(caution)
    weighting = job.data_rows(prepared.weighting)
    if concern := diagnostics.overlap_concern(sample, units, weighting):
        warn(concern)
    p_value = None
    if method.criterion == "dric" and (
        test := agreement(gap_and_variance(prepared.problem, effort=job.effort))
    ):
        p_value = test.p_value
        if p_value < LEVEL:
            warn(
                "The IPW and doubly robust estimates of the largest candidate differ by more than "
                f"chance (chi-squared {test.statistic:.1f} on {test.df} df, p = {p_value:.1g}), so "
                "a nuisance model looks wrong, most likely the propensity's. DRIC then scores in "
                "the wrong population: revise it, or use criterion='adric' (ADRIC)."
            )
    constants = np.asarray(prepared.problem.stack.objective.constants)
    model = with_nodes_of(prepared.job.model, model)
    return Shared(sample, method, model, units, weighting, constants, p_value), prepared


def _check_separation(sample: Sample, nuisance: Nuisance, model: BoundModel, units: Units) -> None:
    for name in separated_blocks(nuisance):
        cause = ""
        if getattr(model, name)._is_regression:
            cause = _separating_columns(sample, name, nuisance.blocks[name].params, units)
        subject = {
            "propensity": f"The treatment {sample.arms.column!r}",
            "censoring": f"Whether {sample.response!r} is missing",
            "outcome": f"In the outcome model, {sample.response!r}",
        }[name]
        found = f"{subject} is separated (predicted perfectly for some rows){cause}"
        status = Status(int(nuisance.statuses[name]))
        if status == Status.NO_OVERLAP:
            raise FitError(f"{found}, so overlap fails: {status.message}.")
        if name == "propensity" and status and model.propensity._balances:
            raise FitError(f"{found}, so no weights balance the arms. Use propensity='logit'.")
        if not status:
            outside = " Those rows lie outside the target population." * (name == "propensity")
            warn(f"{found}.{outside} The limit of the fit is used, and the result is usable.")


def _separating_columns(sample: Sample, name: str, params: Any, unit: Units) -> str:
    """The columns that move a built-in model's linear index furthest."""
    z = np.asarray({"propensity": unit.z, "outcome": unit.outcome_z}.get(name, unit.censoring_z))
    coefficients = np.asarray(params)[:, : z.shape[1]]
    # A skewed income has a vast range, and must not outrank the indicator that is to blame.
    is_indicator = ((z == z.min(0)) | (z == z.max(0))).all(0)
    reach = np.abs(coefficients) * np.where(is_indicator, np.ptp(z, axis=0), 2 * z.std(0))
    blamed = (reach > max(5, reach.max() / 3)).any(0)
    names = [sample.block_names[name][j] for j in np.argsort(-reach.max(0)) if blamed[j]]
    where = ""
    if name == "outcome":
        arm = np.argmax(np.abs(z @ coefficients.T).max(0))
        where = f" in arm {sample.arms.labels[arm]!r}"
    return where + (f" by {listing(names, 4)}" if names else "")
