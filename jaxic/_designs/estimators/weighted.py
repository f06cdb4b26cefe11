"""The inverse-probability-weighted estimator."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxic._base.method import Method
from jaxic._data.data import ReadData
from jaxic._data.units import Units
from jaxic._designs.design import Exposed, Lowered, Sample
from jaxic._designs.reading.reading import Reading
from jaxic._engine import rank
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.totals import Totals
from jaxic._models.model import ReadModel


@dataclasses.dataclass(frozen=True)
class InverseWeighted:
    @staticmethod
    def suits(exposed: Exposed, method: Method) -> bool:
        return True

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        return cls()

    def lower(self, sample: Sample) -> Lowered:
        reading, exposed, step = sample.reading, sample.exposed, sample.reading.step
        data = ReadData(y=reading.y, x=sample.x, step=step, **exposed.arrays | reading.per_row)
        family, factor = identified(
            sample, reading.response.family, own_x(sample), reading.observed, step
        )
        model = model_of(sample, family, **exposed.options)
        return Lowered(model, data, factor, reading.members, exposed.nuisance_models)

    def trained(self, sample: Sample, lowered: Lowered, units: Units) -> Lowered:
        return lowered


def model_of(sample: Sample, family: Family, **options: Any) -> ReadModel:
    request, method = sample.reading.request, sample.design.method
    return ReadModel(
        family,
        optimizer=request.optimizer,
        method=method,
        is_learned=bool(request.learners),
        **options,
    )


def own_x(sample: Sample) -> np.ndarray:
    """Each row's design under its own treatment."""
    x = sample.x
    return x if x.ndim == 2 else x[np.arange(len(x)), sample.exposed.arrays["treatment"]]


def identified(
    sample: Sample, family: Family, x: np.ndarray, is_scored: np.ndarray, step: np.ndarray | None
) -> tuple[Family, np.ndarray]:
    """The family, and `rank.triangle` of the scored rows beyond what a baseline's steps explain.

    A factor in time has a level for periods in which a cause has no hazard. The family holds as
    many of that cause's coefficients at zero, which changes no fitted hazard.
    """
    if step is None:
        return family, rank.triangle(x, is_scored)
    reading, regressors = sample.reading, sample.regressors
    if not reading.coding.has_a_factor_in_time:
        return family, rank.within(x, np.where(is_scored, step[:, 0], -1))
    assert isinstance(family, Totals) and reading.step is not None
    in_time, factors = regressors.reading([str(reading.coding.clock)]), []
    everywhere = rank.within(x, np.where(is_scored, np.maximum(step[:, 0], 0), -1))
    idle = np.zeros((step.shape[1], x.shape[1]), bool)
    for k, own in enumerate(step.T):
        has_hazard = np.isin(own, reading.step[reading.y[:, k] > 0, k])
        factors.append(rank.within(x, np.where(is_scored & has_hazard, own, -1)))
        for columns in (np.flatnonzero(regressors.columns_of(e)) for e in regressors.encodings):
            repeated = rank.aliases(factors[k][:, columns]).keys()
            idle[k, columns[[*repeated - rank.aliases(everywhere[:, columns]).keys()]]] = True
    idle &= in_time
    return family.holding(idle), np.vstack([factors[0] * ~idle[0], np.diag(1.0 * idle[0])])
