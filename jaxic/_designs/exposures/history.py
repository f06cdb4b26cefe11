"""A treatment in each period, whose weight is a product over time. This project's own method."""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar, Self

import numpy as np

from jaxic._base.errors import rounded
from jaxic._base.protocols import Treatments
from jaxic._designs.design import Exposed, Sample, Scenarios
from jaxic._designs.exposures.doses import Dosed, shown_ratios
from jaxic._designs.histories.patterns import IN_WORDS
from jaxic._designs.reading import treatments
from jaxic._designs.reading.reading import Reading
from jaxic._designs.scenarios import under
from jaxic._designs.weights.ratio_models import RatioModels
from jaxic._designs.weights.tables import Shown, Weighted
from jaxic._weighting.histories import Histories


@dataclasses.dataclass(frozen=True)
class History:
    own_method: ClassVar[str | None] = Dosed.own_method

    models: RatioModels

    @staticmethod
    def suits(reading: Reading) -> bool:
        request = reading.request
        return request.has_periods and not (request.follows_regimes or reading.is_assigned_once)

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        return cls(RatioModels.infer(reading, stabilize=True))

    def lower(self, reading: Reading) -> Exposed:
        factors, decisions, described, ratios = self.models.lower(reading)
        options = {"propensity": Histories(factors, reading.request.truncate)}
        arrays = {
            "treatment": reading.treatments[0].values,
            "for_weights": decisions,
            "id": reading.periods.person,
            "observed": reading.observed,
        }
        return Exposed(
            options, arrays, described, reading.at_decisions, ratios[0].confounders, ratios
        )

    def scenarios(self, sample: Sample, columns: np.ndarray, at: Treatments) -> Scenarios:
        return static_scenarios(sample, columns, at)

    def shown(self, sample: Sample, weighted: Weighted) -> Shown:
        shown = shown_ratios(sample.reading, sample.exposed, weighted)
        pattern = IN_WORDS[str(sample.reading.treatments[0].course.pattern)]
        return shown._replace(facts=[f"treatment {pattern}", *shown.facts])


def static_scenarios(sample: Sample, columns: np.ndarray, at: Treatments) -> Scenarios:
    """Those in which everybody has the same treatment in each period."""
    periods, (treatment,) = sample.reading.periods, sample.reading.treatments
    regimes = treatments.read_at(at, [treatment] * len(periods.period_labels), None)
    if treatment.arms is None:
        followed = {"all": np.arange(len(periods.person))}
        for label, regime in regimes.items():
            treatments.warn_of_an_extreme_dose(label, regime, treatment)
    else:
        followed = {label: _followed(sample.reading, label, own) for label, own in regimes.items()}
    settings = {treatment.column: treatment.labelled(np.array([*regimes.values()]))}
    return under(sample, columns, [*regimes], settings)._replace(
        axis=treatment.axis(at), followers=lambda: {k: (own, own) for k, own in followed.items()}
    )


def _followed(reading: Reading, label: Hashable, regime: np.ndarray) -> np.ndarray:
    """The rows that keep to it, with a warning if they end early."""
    periods = reading.periods
    rows = np.flatnonzero(~periods.so_far(reading.treatments[0].values != regime[periods.index]))
    reached = periods.index[rows].max(initial=-1) + 1
    # Late in follow-up, few are left to follow anything.
    if reached < len(regime) and (not reached or (periods.index == reached).sum() >= 10):
        until = f" beyond {reading.coding.clock} {rounded(periods.period_labels[reached - 1])}"
        treatments.warn_that_nobody_followed(label, until if reached else "")
    return rows
