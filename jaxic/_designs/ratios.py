"""What a dose, wide data and long data share: each row's weight is a product of ratios.

These designs extend the paper, and are this project's own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, check_between
from jaxic._base.protocols import Treatments
from jaxic._data.data import Data
from jaxic._designs import balance, guards, ratio_checks
from jaxic._designs.design import Design, NuisanceModel, Scenarios, Weighted
from jaxic._designs.ratio_models import RatioModels
from jaxic._designs.reading import Reading
from jaxic._designs.treatments import Treatment
from jaxic._designs.weight_tables import PERIOD_COLUMNS, period_figures
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.table import Table
from jaxic._formulas.terms import variables
from jaxic._models.binding import ONLY_THE_ATE
from jaxic._models.model import Model
from jaxic._weighting.doses import Doses


class Ratios(Design):
    """A subclass adds its models to a `RatioModels`, and hands that to `assemble`."""

    own_methods: tuple[str, ...] = ("The criterion for a dose or a history",)

    def __init__(self, reading: Reading) -> None:
        super().__init__(reading)
        self.check_options()

    def check_options(self) -> None:
        if not (isinstance(self.request.target, str) and self.request.target == "ATE"):
            raise InputError(ONLY_THE_ATE)
        if self.request.truncate is not None:
            check_between("truncate", self.request.truncate, 0, 0.5)

    def assemble(
        self,
        reading: Reading,
        table: Table,
        models: RatioModels,
        kind: type[Doses],
        censoring: Matrix | None = None,
        **per_row: Any,
    ) -> None:
        """Build the model and the data, and apply the guards that all these designs share.

        `censoring` holds the columns of a model for missing outcomes, and `per_row` any further
        keywords of `Data`.
        """
        request, observed = self.request, reading.observed
        x = self.read_formula(reading, table)
        regressors = self.regressors
        self.ratios, self.required = (
            models.ratios,
            (*self.required, *self._required_terms(reading, table)),
        )
        factors, decisions, self.nuisance_models = models.blocks()
        if censoring is not None:
            subject = f"Whether {self.response.name!r} is missing"
            self.nuisance_models.append(NuisanceModel("censoring", subject, censoring))
            per_row |= {"observed": observed, "censoring_z": censoring.values}
        self.model = Model(
            self.response.family,
            kind(factors, decisions, request.truncate),
            censoring=None if censoring is None else "logit",
            optimizer=request.optimizer,
        )
        self.data = Data(
            self.response.y, self.treatments[-1].values, x, **reading.per_row | per_row
        )
        self.caution(
            *guards.of_the_formula(
                reading, regressors, x, self.treatments, self.ratios[0].confounders
            )
        )
        self.caution(guards.few_clusters(reading))
        if request.is_normal:
            self.caution(
                *(ratio_checks.not_normal(ratio, reading.frequency) for ratio in self.ratios)
            )

    @property
    def treatments(self) -> list[Treatment]:
        return [ratio.treatment for ratio in self.ratios]

    @property
    def is_dose(self) -> bool:
        return self.treatments[0].arms is None

    @property
    def formula_rows(self) -> pd.DataFrame:
        """The columns that the formula reads, on the rows that were read."""
        return self.regressors.fitted.frame

    def is_baseline(self, values: pd.Series) -> bool:
        """Whether a covariate with these values differs between people."""
        return True

    def _required_terms(self, reading: Reading, table: Table) -> tuple[Term, ...]:
        """The numerator's baseline covariates still confound the weighted data."""
        request, parsed, names = reading.request, reading.parsed, table.frame.columns
        required: list[Term] = []
        for name in sorted(variables(parsed.numerator or [], names) - {*request.treatments}):
            for position, side in enumerate(
                parsed.right_sides if self.is_baseline(table.frame[name]) else ()
            ):
                own = [term for term in side if variables([term], names) == {name}]
                if not own:
                    listed = request.candidates and position and request.candidates[position - 1]
                    raise InputError(
                        f"{name!r} is in stabilize, so the weights leave it confounding the "
                        "treatment. Add it to "
                        f"{f'the candidate {listed!r}' if listed else 'the formula'}, or take it "
                        "out of stabilize."
                    )
                if not position:
                    required += [term for term in own if term in (parsed.numerator or [])] or own[
                        :1
                    ]
        return tuple(required)

    def population(
        self,
        members: np.ndarray,
        regimes: Sequence[Any],
        x_of: Any,
        at: Treatments,
        n_periods: int = 1,
    ) -> Scenarios:
        """The scenarios of `regimes`, for members who differ only in the formula's covariates."""
        covariates, patterns = self.regressors.covariates, np.zeros(len(members), int)
        if covariates:
            baseline = self.formula_rows.iloc[members]
            patterns = (
                baseline.groupby(covariates, observed=True, dropna=False, sort=False)
                .ngroup()
                .to_numpy()
            )
        first = self.treatments[0]
        axis = first.column if first.arms is None and not hasattr(at, "keys") else None
        return Scenarios((*regimes,), 0, members, patterns, x_of, n_periods, axis)

    def predictors(self, new: pd.DataFrame, mask: np.ndarray) -> np.ndarray:
        return self.regressors.beside(new, None, mask)[:, None]

    def balance(self, weighted: Weighted) -> pd.DataFrame:
        rows = [
            (ratio.treatment.column if self.time is None else label, *row)
            for ratio in self.ratios
            for label, stratum in self.strata()
            for row in balance.of_ratio(ratio, stratum[ratio.decided[stratum]], weighted)
        ]
        return pd.DataFrame(rows, columns=["time", *balance.COLUMNS])

    def period_table(self, weighted: Weighted) -> pd.DataFrame:
        ratios, frequency, rows = weighted.weighting.report.untruncated, weighted.frequency, {}
        for label, own in self.strata():
            rows[label] = period_figures(ratios[own], weighted.units.weight[own], frequency[own])
        index = pd.Index([*rows], name="time")
        return pd.DataFrame([*rows.values()], index, PERIOD_COLUMNS)

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        is_stabilised = self.ratios[0].numerator is not None
        past = {name: values for ratio in self.ratios for name, values in ratio.past.items()}
        has_regimes = self.time is not None and not self.is_dose
        return [
            ratio_checks.drift(self.period_table(weighted), self.time) if is_stabilised else None,
            ratio_checks.few_effective_rows(weighted, has_regimes)
            or ratio_checks.heavy_tail(weighted, has_regimes),
            ratio_checks.omitted_past(past, self.regressors, mask, weighted, residuals),
        ]

    def weight_facts(self, weighted: Weighted) -> list[str]:
        parts, cut = [], self.request.truncate
        if cut is not None:
            count = weighted.frequency[weighted.weighting.report.truncated].sum()
            parts.append(f"truncated at the {cut:g} and {1 - cut:g} quantiles in {count:,.0f} rows")
        if (numerator := self.ratios[-1].numerator) is not None:
            given = [name for name in numerator.names if name != "Intercept"]
            parts.append("stabilised" + f" on {' + '.join(given)}" * bool(given))
        return parts
