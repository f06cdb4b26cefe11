"""Arms that are assigned at one time: the paper's design."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.protocols import Treatments
from jaxic._designs import missing
from jaxic._designs.design import Exposed, Sample, Scenarios
from jaxic._designs.reading.columns import Columns, with_every_level
from jaxic._designs.reading.features import as_numbers, read_features
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights import arm_options, balance
from jaxic._designs.weights.ratio_models import NuisanceModel
from jaxic._designs.weights.tables import Shown, Weighted
from jaxic._formulas import matrices
from jaxic._formulas.algebra import INTERCEPT
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.terms import Use, calls, uses
from jaxic._tables.arms import ArmLabels
from jaxic._weighting.classes import on_columns

_OUTSIDE_THE_TARGET = " Those rows lie outside the target population."


@dataclasses.dataclass(frozen=True)
class Arms:
    own_method: ClassVar[str | None] = None

    arms: ArmLabels
    confounders: Columns  # of the built-in models, which is an intercept if there are only learners
    censoring: Columns | None

    @staticmethod
    def suits(reading: Reading) -> bool:
        return reading.kept.periods is None and has_arms_at_one_time(reading)

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        terms = [INTERCEPT] if reading.request.has_only_learners else reading.parsed.confounders[0]
        confounders = Columns.independent(terms, reading, "the confounders")
        arms = reading.treatments[0].arms
        assert arms is not None
        arms = arms._replace(base=_base_level(reading))
        return cls(arms, confounders, missing.infer_columns(reading, [confounders]))

    def lower(self, reading: Reading) -> Exposed:
        request, confounders = reading.request, self.confounders.at(reading)
        propensity, known = arm_options.propensity_of(reading, self.arms)
        options = {
            "propensity": on_columns(propensity, confounders.names),
            "target": arm_options.target_of(request.target, self.arms),
            "stabilize": bool(request.stabilize),
            "truncate": request.truncate,
        }
        arm = reading.treatments[0].values.astype(np.int32)
        arrays = {"treatment": arm, "z": confounders.values, "for_weights": known}
        matrix = confounders if isinstance(request.propensity, str) else None
        subject = f"The treatment {request.treatment!r}"
        described = NuisanceModel("propensity", subject, matrix, _OUTSIDE_THE_TARGET)
        features = read_features(reading) if request.learners else None
        exposed = Exposed(
            options, arrays, [described], reading, confounders, arms=self.arms, features=features
        )
        return missing.with_model(exposed, self.censoring, [self.confounders])

    def scenarios(self, sample: Sample, columns: np.ndarray, at: Treatments) -> Scenarios:
        if at is not None:
            raise InputError("at= sets doses or regimes. Arms at one time are all reported.")
        arms, x = self.arms, sample.x
        return Scenarios(
            arms.labels, arms.reference, np.arange(len(x)), lambda own, _: x[None, own]
        )

    def shown(self, sample: Sample, weighted: Weighted) -> Shown:
        reading, request = sample.exposed.decided_on, sample.reading.request
        count = weighted.frequency[weighted.weighting.report.truncated].sum()
        facts = (
            [f"truncated at {request.truncate:g} in {count:,.0f} rows"] if request.truncate else []
        )
        return Shown(
            weighted,
            lambda: reading.index,
            reading.kept.positions,
            self.arms.labels,
            lambda: balance.of_arms(balanced(sample.exposed), self.arms, weighted),
            None,
            facts + ["stabilised"] * bool(request.stabilize),
        )


def has_arms_at_one_time(reading: Reading) -> bool:
    return reading.is_assigned_once and not reading.request.models_a_density


def balanced(exposed: Exposed) -> Matrix:
    """The columns that the weights should balance."""
    if exposed.features is not None and exposed.decided_on.request.has_only_learners:
        return as_numbers(exposed.features)
    return with_every_level(exposed.confounders)


def _base_level(reading: Reading) -> int | None:
    """The reference arm, if the formula chooses one, as C(t, Treatment('placebo')) does."""
    table, (treatment,) = reading.table, reading.treatments
    for side in reading.parsed.right_sides:
        for term in side:
            is_coded = uses([term], table.frame.columns) == [Use(treatment.column, True)]
            if is_coded and any(len(c.args) + len(c.keywords) > 1 for c in calls([term])):
                each_arm = table.rows(np.unique(treatment.values, return_index=True)[1])
                terms = [other for other in side if other in (INTERCEPT, term)]
                x = matrices.build(terms, each_arm, "the formula").values[:, len(terms) - 1 :]
                return int(np.argmin(x.any(1))) if (~x.any(1)).sum() == 1 else None
    return None
