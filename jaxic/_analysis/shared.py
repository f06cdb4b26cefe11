"""An analysis of one table, and the fits that all its candidates share."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import separation
from jaxic._analysis.agreement import Agreement, agreement, gap_and_variance
from jaxic._base.errors import FitError
from jaxic._base.method import Method
from jaxic._base.protocols import Times
from jaxic._criteria.detail import detail
from jaxic._criteria.weighting import Weighting
from jaxic._data.units import Units
from jaxic._designs.checks.table import Findings
from jaxic._designs.design import Design, Lowered, Quantity, Sample
from jaxic._designs.histories.at_risk import BASELINE, step_label
from jaxic._designs.measures import Measure
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.tables import Shown, Weighted
from jaxic._formulas.names import parameter_index
from jaxic._likelihoods.hazard import LifetimeModel
from jaxic._likelihoods.index_model import IndexModel
from jaxic._models.binding import BoundModel, bind
from jaxic._search.job import Job
from jaxic._search.preparation import (
    SharedFits,
    anticipated,
    largest_limit,
    raise_for_failure,
    with_nodes,
)
from jaxic._search.scorer import without_curvature


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A table that is read, checked and lowered, before anything is fitted."""

    sample: Sample
    findings: Findings
    lowered: Lowered
    model: BoundModel
    units: Units

    @staticmethod
    def of(sample: Sample, findings: Findings, lowered: Lowered | None = None) -> "Analysis":
        lowered = lowered or sample.design.estimator.lower(sample)
        bound = bind(lowered.model, lowered.data, sample.design.method)
        return Analysis(sample, findings, lowered, *bound)

    def trained(self) -> "Analysis":
        """With any fits outside the criteria. Those can wait until every limit has been checked."""
        lowered = self.design.estimator.trained(self.sample, self.lowered, self.units)
        return self if lowered is self.lowered else Analysis.of(self.sample, self.findings, lowered)

    @property
    def design(self) -> Design:
        return self.sample.design

    @property
    def reading(self) -> Reading:
        return self.sample.reading

    @property
    def method(self) -> Method:
        return self.design.method

    @property
    def family(self) -> IndexModel:
        assert isinstance(self.model.likelihood, IndexModel)
        return self.model.likelihood

    @property
    def cautions(self) -> list[str]:
        return [*self.reading.kept.cautions, *self.findings.values(), *self.lowered.cautions]

    @property
    def has_the_users_rows(self) -> bool:
        return self.lowered.source is None and self.reading.follow_up is None

    @property
    def has_effects(self) -> bool:
        return self.reading.response.kind.has_mean or self.reading.request.is_timed

    @property
    def every_column(self) -> np.ndarray:
        """The mask of the formula's columns that the largest candidate has."""
        return np.ones(len(self.design.regressors.names), bool)

    def columns(self, masks: np.ndarray) -> np.ndarray:
        """Of masks over theta, the part that covers the formula's columns."""
        return masks[..., self.family.n_steps :][..., : len(self.design.regressors.names)]

    def measure(self, quantity: Quantity = "effects", times: Times = None) -> Measure:
        return self.design.outcome.measure(self.reading, quantity, times)

    def names(self, step_label: Callable[[int, int], str]) -> list[str]:
        """Of theta's entries. `step_label` is given a cause and a step."""
        family, response = self.family, self.reading.response
        labels, extra = response.labels, family.extra.names[: family.n_extra]
        indices: Sequence[Any] = [None]
        if isinstance(family, LifetimeModel):
            indices, extra = family.labels(response.causes)
        elif family.indices > 1:
            indices = response.causes or (labels[1:] if labels else range(family.indices))
        elif labels:
            extra = [f"cut[{a}|{b}]" for a, b in itertools.pairwise(labels[1:])]
        names = []
        for k, index in enumerate(indices):
            steps = [f"{BASELINE}[{step_label(k, step)}]" for step in range(family.n_steps)]
            own = (*steps, *self.design.regressors.names)
            names += [f"{index}: " * (index is not None) + name for name in own]
        return [*names, *extra]


@dataclasses.dataclass(frozen=True)
class FittedAnalysis(Analysis):
    """Holds no padding, and NumPy arrays only: a JAX array would be unpickled as float32."""

    weighting: Weighting
    constants: np.ndarray  # the family's parameters that no candidate estimates
    agreement: Agreement | None
    separations: list[str]
    limit: str | None  # why the largest candidate failed, if its family became a simpler one

    @property
    def weighted(self) -> Weighted:
        return self.lowered.weighted or Weighted(self.units, self.weighting)

    @property
    def shown(self) -> Shown:
        return self.design.exposure.shown(self.sample, self.weighted)

    def estimated(self, masks: np.ndarray) -> np.ndarray:
        """Without the steps of a baseline that have no hazard."""
        return masks & np.asarray(self.family.estimable(self.constants, masks.shape[-1]))

    def reported(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self.family.reported(theta, self.constants))  # type: ignore[arg-type]

    def parameter_names(self, mask: np.ndarray) -> pd.Index:
        names = self.names(functools.partial(step_label, self.reading.follow_up))
        return parameter_index([*itertools.compress(names, mask)], self.reading.coding.clock)


def anticipate(
    job: Job, then: Callable[[SharedFits], object] | None, is_sole: bool, is_pooled: bool
) -> None:
    """Start compiling. `then` is given the shapes of the fits, for the programs that follow.

    Unless its family `is_sole`, another's candidate may be the one to need `detail`.
    """
    if not job.compiles_ahead:
        return
    shapes = anticipated(job)
    if then is not None:
        then(shapes)
    if job.method.criterion == "dric":
        gap_and_variance(shapes.problem)
    if is_sole:
        solution = shapes.largest if is_pooled else without_curvature(shapes.largest)
        detail(shapes.problem, job.method, solution)


def checked_fits(analysis: Analysis, prepared: SharedFits) -> SharedFits:
    """Raises if something that every candidate depends on has failed."""
    _separations(analysis, prepared)
    try:
        raise_for_failure(prepared)
    except FitError as error:
        error._status = int(prepared.problem.status) or int(prepared.largest.status)
        raise
    return prepared


def _separations(analysis: Analysis, prepared: SharedFits) -> tuple[Weighting, list[str]]:
    weighting = prepared.job.data_rows(prepared.weighting)
    given = (analysis.sample, analysis.lowered, prepared.nuisance)
    return weighting, separation.explained(*given, Weighted(analysis.units, weighting))


def fitted_analysis(analysis: Analysis, prepared: SharedFits) -> FittedAnalysis:
    (weighting, separations), model = _separations(analysis, prepared), analysis.model
    if limit := largest_limit(prepared):
        separations.append(f"The largest candidate cannot be fitted: {limit}.")
    is_checked = analysis.method.criterion == "dric"
    test = agreement(gap_and_variance(prepared.problem)) if is_checked else None
    constants = np.asarray(prepared.problem.stack.objective.constants)
    if prepared.job.model.nodes != model.nodes:
        model = with_nodes(model, prepared.job.model.nodes)
    given = (analysis.sample, analysis.findings, analysis.lowered, model, analysis.units)
    return FittedAnalysis(*given, weighting, constants, test, separations, limit)
