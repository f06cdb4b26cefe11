"""The fits that every candidate of an analysis shares."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxic._analysis import learners, separation
from jaxic._base.errors import callers_variables
from jaxic._base.method import Method
from jaxic._criteria.agreement import Agreement, agreement, gap_and_variance
from jaxic._criteria.detail import detail
from jaxic._criteria.weighting import Weighting
from jaxic._data.units import Units
from jaxic._frames.reading import read_sample
from jaxic._frames.request import Request
from jaxic._frames.sample import Sample
from jaxic._likelihoods.index_model import IndexModel
from jaxic._models.binding import BoundModel, bind
from jaxic._search.job import Job
from jaxic._search.preparation import (
    Prepared,
    anticipated,
    fit_shared,
    raise_for_failure,
    with_nodes,
)


class Analysis(NamedTuple):
    """A request, read and checked, before anything is fitted."""

    sample: Sample
    method: Method
    model: BoundModel
    units: Units


def read_analysis(request: Request, frame: Any) -> tuple[Analysis, Callable[[], Analysis]]:
    """The second part trains any learners, which can wait until every limit has been checked."""
    method = request.method()
    sample, model, data = read_sample(request, frame, method.doubly_robust, callers_variables())
    checked = Analysis(sample, method, *bind(model, data, method))

    def trained() -> Analysis:
        if not request.learners:
            return checked
        family: Any = checked.model.likelihood
        learned, losses = learners.cross_fitted(sample, model, family, checked.units)
        return Analysis(
            dataclasses.replace(sample, losses=losses), method, *bind(learned, data, method)
        )

    return checked, trained


@dataclasses.dataclass(frozen=True)
class Shared:
    """Holds no padding, and NumPy arrays only: a JAX array would be unpickled as float32."""

    sample: Sample
    method: Method
    model: BoundModel
    units: Units
    weighting: Weighting
    constants: np.ndarray  # the family's parameters that no candidate estimates
    agreement: Agreement | None
    separations: list[str]

    @property
    def family(self) -> IndexModel:
        assert isinstance(self.model.likelihood, IndexModel)
        return self.model.likelihood

    @property
    def counts(self) -> np.ndarray:
        """How many units each row stands for."""
        return np.ones(len(self.units.y)) if self.units.frequency is None else self.units.frequency

    @property
    def parameter_names(self) -> list[str]:
        family, names, categories = self.family, self.sample.design.names, self.sample.categories
        extra = family.extra.names[: family.n_extra]
        if family.indices > 1:
            indices = categories[1:] if categories else range(family.indices)
            names = [f"{index}: {name}" for index in indices for name in names]
        elif categories:
            extra = [f"cut[{a}|{b}]" for a, b in itertools.pairwise(categories[1:])]
        return [*names, *extra]


def fit_what_is_shared(
    analysis: Analysis, job: Job, then: Callable[[Prepared], object]
) -> tuple[Shared, Prepared]:
    """`then` is given the shapes of the fits, to start on the programs that follow."""
    sample, method, model, units = analysis
    is_checked = method.criterion == "dric"
    if job.compiles_ahead:
        then(shapes := anticipated(job))
        if is_checked:
            gap_and_variance.ahead(shapes.problem, effort=job.effort)
        detail.ahead(shapes.problem, method, shapes.largest, effort=job.effort)

    prepared = fit_shared(job)
    weighting = job.data_rows(prepared.weighting)
    separations = separation.explained(sample, model, units, prepared.nuisance, weighting.report)
    raise_for_failure(prepared)
    test = agreement(gap_and_variance(prepared.problem, effort=job.effort)) if is_checked else None
    constants = np.asarray(prepared.problem.stack.objective.constants)
    if prepared.job is not job:
        model = with_nodes(model, prepared.job.model.nodes)
    return Shared(sample, method, model, units, weighting, constants, test, separations), prepared
