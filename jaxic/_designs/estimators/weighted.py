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
        factor = factor_of(own_x(sample), reading.observed, step)
        model = model_of(sample, reading.response.family, **exposed.options)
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


def factor_of(x: np.ndarray, is_scored: np.ndarray, step: np.ndarray | None) -> np.ndarray:
    """`rank.triangle` of the scored rows, beyond what any steps of a baseline explain."""
    if step is None:
        return rank.triangle(x, is_scored)
    return rank.within(x, np.where(is_scored, step[:, 0], -1))
