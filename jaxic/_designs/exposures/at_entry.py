"""Arms or a dose that are fixed when a time to an event starts. This project's own method."""

import dataclasses
from typing import ClassVar, Self

import jax
import numpy as np
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._base.memory import taken
from jaxic._base.protocols import Treatments
from jaxic._data.units import Units
from jaxic._designs.design import Exposed, Sample, Scenarios
from jaxic._designs.exposures.arms import Arms, has_arms_at_one_time
from jaxic._designs.exposures.doses import Dosed
from jaxic._designs.exposures.history import static_scenarios
from jaxic._designs.reading import treatments
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.ratio_models import RatioModels
from jaxic._designs.weights.tables import ByPeriod, Shown, Weighted
from jaxic._formulas.aliases import called
from jaxic._formulas.terms import calls, label, variables
from jaxic._models.binding import weighting_for
from jaxic._models.model import Model
from jaxic._runtime.trees import one_row
from jaxic._weighting.at_entry import AtEntry, FromEntry
from jaxic._weighting.histories import Histories


@dataclasses.dataclass(frozen=True)
class FixedAtEntry:
    own_method: ClassVar[str | None] = None

    entry: Arms | Dosed  # on people's first rows
    staying: RatioModels

    @staticmethod
    def suits(reading: Reading) -> bool:
        return reading.request.has_periods and reading.is_assigned_once

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        for term in [*reading.parsed.confounders[0], *(reading.parsed.numerator or ())]:
            if changes_with_time(term, reading):
                raise InputError(
                    f"{reading.request.treatment!r} is fixed at entry, so {label(term)!r}, which "
                    "changes with the time that follows, cannot be in its model."
                )
        has_arms = has_arms_at_one_time(reading)
        entry = (Arms if has_arms else Dosed).infer(reading.entrants)
        return cls(entry, RatioModels.infer(reading, not has_arms, of_treatments=False))

    def lower(self, reading: Reading) -> Exposed:
        entry, staying = self.entry.lower(reading.entrants), self.staying.lower(reading)
        person, n_arms = reading.periods.person, len(entry.arms.labels) if entry.arms else 1
        arm = entry.arrays["treatment"] if entry.arms else np.zeros(person[-1] + 1, np.int32)
        own = (arm, entry.arrays.get("z"), entry.arrays["for_weights"])
        arm, z, for_treatment = jax.tree.map(lambda values: taken(values, person), own)
        unit = Units.having(x=np.zeros((n_arms, 0)), z=one_row(z))
        of_treatment = weighting_for(Model(reading.response.family, **entry.options), unit)
        weighting = AtEntry(of_treatment, n_arms, Histories(staying.factors, None))
        rows = FromEntry(reading.periods.is_first, arm, for_treatment, staying.decisions)
        arrays = {
            "treatment": reading.treatments[0].values,
            "z": z,
            "for_weights": rows,
            "id": person,
        }
        return entry._replace(
            options={"propensity": weighting},
            arrays=arrays,
            nuisance_models=[*entry.nuisance_models, *staying.described],
        )

    def scenarios(self, sample: Sample, columns: np.ndarray, at: Treatments) -> Scenarios:
        if at is not None:
            return static_scenarios(sample, columns, at)
        if (arms := sample.exposed.arms) is None:
            doses = treatments.read_at(None, sample.reading.entrants.treatments, None)
            return static_scenarios(sample, columns, [*doses])
        return static_scenarios(sample, columns, [*arms.labels])._replace(reference=arms.reference)

    def shown(self, sample: Sample, weighted: Weighted) -> Shown:
        units, first = weighted.units, sample.reading.members
        arms = sample.exposed.arms
        entrants = Units.having(
            y=units.y[first],
            arm=units.for_weights.arm[first],
            x=np.zeros((len(first), len(arms.labels) if arms else 1, 0)),
            weight=units.weight[first],
            cluster=units.cluster[first],
        )
        at_entry = Weighted(entrants, jax.tree.map(lambda part: part[first], weighted.weighting))
        shown = self.entry.shown(sample, at_entry)
        by_row = Weighted.of(units.weight, weighted.weighting.weights / units.weight)
        return shown._replace(
            by_period=ByPeriod.of(sample.reading, by_row),
            facts=["treatment fixed at entry", *shown.facts],
        )


def changes_with_time(term: Term, reading: Reading) -> bool:
    runs = any(called(call) in ("lag", "cum") for call in calls([term]))
    return runs or reading.coding.clock in variables([term], reading.coding.scope.columns)
