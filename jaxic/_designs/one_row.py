"""What a dose and wide data share: one row holds a person's every treatment."""

import functools

import numpy as np
import pandas as pd

from jaxic._base.protocols import Treatments
from jaxic._designs import nuisance, treatments
from jaxic._designs.design import Scenarios
from jaxic._designs.ratio_models import RatioModels
from jaxic._designs.ratios import Ratios
from jaxic._designs.reading import Reading
from jaxic._weighting.doses import Doses


class OneRowEach(Ratios):
    def __init__(self, reading: Reading) -> None:
        super().__init__(reading)
        table, every_row = reading.table(), np.ones(len(reading.frame), bool)
        models, earlier = RatioModels(reading, table), dict[str, np.ndarray]()
        for name, terms in zip(self.request.treatments, reading.parsed.confounders, strict=True):
            treatment = treatments.read_treatment(reading, name)
            confounders = nuisance.independent_columns(terms, table, "the confounders")
            models.add_treatment(treatment, confounders, every_row, earlier)
            earlier = earlier | treatment.regressors(name, treatment.values)
        each = [ratio.confounders for ratio in models.ratios]
        censoring = nuisance.censoring_matrix(reading, table, each, earlier)
        self.assemble(reading, table, models, Doses, censoring)

    def scenarios(self, mask: np.ndarray, at: Treatments) -> Scenarios:
        regimes = treatments.read_at(at, self.treatments, self.data.frequency)
        for label, regime in regimes.items():
            pairs = list(zip(regime, self.treatments, strict=True))
            if self.treatments[0].arms is None:
                for dose, treatment in pairs:
                    treatments.warn_of_an_extreme_dose(label, dose, treatment)
            elif not np.all([treatment.values == code for code, treatment in pairs], axis=0).any():
                treatments.warn_that_nobody_followed(label)
        x_of = functools.partial(self._under, [*regimes.values()], mask)
        return self.population(np.arange(len(self.frame)), [*regimes], x_of, at)

    def _under(self, regimes: list[np.ndarray], mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
        people = self.regressors.fitted.frame.iloc[rows]
        new = pd.concat([people] * len(regimes), ignore_index=True)
        for treatment, codes in zip(self.treatments, np.transpose(regimes), strict=True):
            new = self.regressors.with_values(
                new, treatment.column, treatment.labelled(codes).repeat(len(rows))
            )
        x = self.regressors.beside(new, None, mask)
        return np.moveaxis(x.reshape(len(regimes), len(rows), 1, -1), 0, 2)
