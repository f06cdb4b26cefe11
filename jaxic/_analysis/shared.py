"""The fits that every candidate of an analysis shares."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import separation
from jaxic._analysis.agreement import Agreement, agreement, gap_and_variance
from jaxic._base.errors import callers_variables
from jaxic._base.method import Method
from jaxic._criteria.detail import detail
from jaxic._criteria.weighting import Weighting
from jaxic._data.units import Units
from jaxic._designs.choice import read_design
from jaxic._designs.design import Design, Learned, Weighted
from jaxic._designs.request import Request
from jaxic._formulas.names import parameter_index
from jaxic._likelihoods.index_model import IndexModel
from jaxic._models.binding import BoundModel, bind
from jaxic._search.job import Job
from jaxic._search.preparation import (
    Prepared,
    anticipated,
    fit_shared,
    largest_limit,
    raise_for_failure,
    with_nodes,
)


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A request, read and checked, before anything is fitted."""

    design: Design
    method: Method
    model: BoundModel
    units: Units
    learned: Learned | None

    @property
    def family(self) -> IndexModel:
        assert isinstance(self.model.likelihood, IndexModel)
        return self.model.likelihood

    def trained(self) -> "Analysis":
        """With any learners' predictions. Those can wait until every limit has been checked."""
        if (learned := self.design.learned(self.units, self.family.traits.mean_range)) is None:
            return self
        return Analysis(
            self.design, self.method, *bind(learned.model, self.design.data, self.method), learned
        )


def read_analysis(request: Request, frame: Any) -> Analysis:
    design, method = read_design(request, frame, callers_variables())
    return Analysis(design, method, *bind(design.model, design.data, method), None)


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
        return Weighted(self.units, self.weighting)

    @property
    def frequency(self) -> np.ndarray:
        return self.weighted.frequency

    def parameter_names(self, mask: np.ndarray | None = None) -> pd.Index:
        family, names, categories = (
            self.family,
            self.design.regressors.names,
            self.design.response.labels,
        )
        extra = family.extra.names[: family.n_extra]
        if family.indices > 1:
            indices = self.design.index_labels(family.indices)
            names = [
                f"{index}: " * (index is not None) + name for index in indices for name in names
            ]
        elif categories:
            extra = [f"cut[{a}|{b}]" for a, b in itertools.pairwise(categories[1:])]
        names = [*names, *extra]
        return parameter_index(
            names if mask is None else [*itertools.compress(names, mask)], self.design.time
        )


def fit_what_is_shared(
    analysis: Analysis, job: Job, then: Callable[[Prepared], object]
) -> tuple[FittedAnalysis, Prepared]:
    """`then` is given the shapes of the fits, to start on the programs that follow."""
    method, model = analysis.method, analysis.model
    is_checked = method.criterion == "dric"
    if job.compiles_ahead:
        then(shapes := anticipated(job))
        if is_checked:
            gap_and_variance(shapes.problem)
        detail(shapes.problem, method, shapes.largest)

    prepared = fit_shared(job)
    weighting = job.data_rows(prepared.weighting)
    separations = separation.explained(
        analysis.design, prepared.nuisance, Weighted(analysis.units, weighting)
    )
    raise_for_failure(prepared)
    if limit := largest_limit(prepared):
        separations.append(f"The largest candidate cannot be fitted: {limit}.")
    test = agreement(gap_and_variance(prepared.problem)) if is_checked else None
    constants = np.asarray(prepared.problem.stack.objective.constants)
    if prepared.job is not job:
        model = with_nodes(model, prepared.job.model.nodes)
    given = (analysis.design, method, model, analysis.units, analysis.learned)
    return FittedAnalysis(*given, weighting, constants, test, separations, limit), prepared
