"""A dose, or several treatments in turn, on a person's only row. This project's own method."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.protocols import Treatments
from jaxic._designs import missing
from jaxic._designs.design import Exposed, Sample, Scenarios
from jaxic._designs.reading import treatments
from jaxic._designs.reading.columns import Columns
from jaxic._designs.reading.reading import Reading
from jaxic._designs.scenarios import under
from jaxic._designs.weights import balance
from jaxic._designs.weights.ratio_models import RatioModels
from jaxic._designs.weights.tables import ByPeriod, Shown, Weighted
from jaxic._weighting.doses import Doses


@dataclasses.dataclass(frozen=True)
class Dosed:
    own_method: ClassVar[str | None] = "The criterion for a dose or a history"

    models: RatioModels
    censoring: Columns | None

    @staticmethod
    def suits(reading: Reading) -> bool:
        return reading.kept.periods is None and reading.request.weighs_by_ratios

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        if not reading.request.is_wide and reading.treatments[0].arms is not None:
            raise InputError(
                "As propensity=, a Density is for a dose or a history, and "
                f"{reading.request.treatment!r} has arms at one time. For your own model of them, "
                "pass a jaxic.Propensity."
            )
        models = RatioModels.infer(reading, stabilize=True)
        return cls(models, missing.infer_columns(reading, [own for own, _ in models.treatments]))

    def lower(self, reading: Reading) -> Exposed:
        factors, decisions, described, ratios = self.models.lower(reading)
        options = {"propensity": Doses(factors, reading.request.truncate)}
        arrays = {"treatment": reading.treatments[-1].values, "for_weights": decisions}
        exposed = Exposed(options, arrays, described, reading, ratios[0].confounders, ratios)
        confounders = [own for own, _ in self.models.treatments]
        return missing.with_model(exposed, self.censoring, confounders)

    def scenarios(self, sample: Sample, columns: np.ndarray, at: Treatments) -> Scenarios:
        given, first = sample.reading.treatments, sample.reading.treatments[0]
        regimes = treatments.read_at(at, given, sample.reading.per_row.get("frequency"))
        for label, regime in regimes.items():
            pairs = list(zip(regime, given, strict=True))
            if first.arms is None:
                for dose, treatment in pairs:
                    treatments.warn_of_an_extreme_dose(label, dose, treatment)
            elif not np.all([treatment.values == code for code, treatment in pairs], axis=0).any():
                treatments.warn_that_nobody_followed(label)
        codes = np.array([*regimes.values()])
        settings = {own.column: own.labelled(codes[:, [k]]) for k, own in enumerate(given)}
        return under(sample, columns, [*regimes], settings)._replace(axis=first.axis(at))

    def shown(self, sample: Sample, weighted: Weighted) -> Shown:
        return shown_ratios(sample.exposed.decided_on, sample.exposed, weighted)


def shown_ratios(reading: Reading, exposed: Exposed, weighted: Weighted) -> Shown:
    """For any weights that are products of ratios, one for each row of the reading."""
    facts, cut = [], reading.request.truncate
    if cut is not None:
        count = weighted.frequency[weighted.weighting.report.truncated].sum()
        facts.append(f"truncated at the {cut:g} and {1 - cut:g} quantiles in {count:,.0f} rows")
    if (numerator := exposed.ratios[-1].numerator) is not None:
        given = [name for name in numerator.names if name != "Intercept"]
        facts.append("stabilised" + f" on {' + '.join(given)}" * bool(given))
    return Shown(
        weighted,
        lambda: reading.index,
        reading.kept.positions,
        None,
        lambda: balance.of_ratios(reading, exposed.ratios, weighted),
        ByPeriod.of(reading, weighted),
        facts,
    )
