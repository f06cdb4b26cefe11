"""The doubly robust estimator for arms at one time."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxic._base.method import Method
from jaxic._data.units import Units
from jaxic._designs.design import Exposed, Lowered, Sample
from jaxic._designs.estimators.weighted import InverseWeighted
from jaxic._designs.nuisance import outcome_model
from jaxic._designs.nuisance.learned import cross_fitted
from jaxic._designs.reading.columns import Columns
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.arm_options import by_arm_values
from jaxic._designs.weights.ratio_models import NuisanceModel
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.outcome import Outcome
from jaxic._weighting.arms import target_factors


@dataclasses.dataclass(frozen=True)
class Augmented:
    columns: Columns | None  # of `outcome_model`, if that is a right-hand side

    @staticmethod
    def suits(exposed: Exposed, method: Method) -> bool:
        is_one_row = exposed.arms is not None and not exposed.decided_on.request.has_periods
        return method.doubly_robust and is_one_row

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        terms = reading.parsed.outcome
        return cls(None if terms is None else Columns.independent(terms, reading, "outcome_model"))

    def lower(self, sample: Sample) -> Lowered:
        reading, arms, lowered = (
            sample.reading,
            sample.exposed.arms,
            InverseWeighted().lower(sample),
        )
        assert arms is not None
        given, subject = (
            reading.request.outcome_model,
            f"In the outcome model, {reading.response.name!r}",
        )
        if isinstance(given, KnownOutcome):
            means = by_arm_values(given.means, reading, arms, "The known outcome")
            return _with(lowered, KnownOutcome(None), [], for_outcome=means)
        if "outcome" in reading.request.learners:
            return _with(lowered, KnownOutcome(None), [], for_outcome=np.zeros(sample.x.shape[:2]))
        if isinstance(given, Outcome):
            return _with(lowered, given, [NuisanceModel("outcome", subject, None)])

        arm, d = lowered.data.treatment, target_factors(lowered.model.target, len(arms.labels))
        is_member = np.ones(len(arm), bool) if d is None else d[arm] > 0
        rows = outcome_model.Rows(arms, arm, reading.frequency * reading.observed, is_member)
        if self.columns is not None:
            matrix = self.columns.at(reading)
        else:
            confounders, names = sample.exposed.confounders, sample.regressors.names
            matrix = outcome_model.default_columns(confounders, sample.x, names, rows)
        cautions = outcome_model.check_columns(matrix, rows, reading.frame.index)
        described = NuisanceModel("outcome", subject, outcome_model.as_fitted(matrix, arm))
        return _with(lowered, "regression", [described], outcome_z=matrix.values)._replace(
            cautions=(*filter(None, cautions),),
            facts=(("Outcome", outcome_model.POOLED),) * (matrix.values.ndim == 3),
        )

    def trained(self, sample: Sample, lowered: Lowered, units: Units) -> Lowered:
        if sample.exposed.features is None:
            return lowered
        predictions, losses, cautions = cross_fitted(sample, units)
        data = dataclasses.replace(lowered.data, **predictions)
        return lowered._replace(data=data, losses=losses, cautions=(*lowered.cautions, *cautions))


def _with(lowered: Lowered, outcome: Any, described: list[NuisanceModel], **arrays: Any) -> Lowered:
    return lowered._replace(
        model=dataclasses.replace(lowered.model, outcome=outcome),
        data=dataclasses.replace(lowered.data, **arrays),
        nuisance_models=[*lowered.nuisance_models, *described],
    )
