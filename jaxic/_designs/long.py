"""Long data: a row for each person and period."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, listing
from jaxic._base.protocols import Times, Treatments
from jaxic._designs import nuisance, treatments
from jaxic._designs.design import Scenarios, Weighted
from jaxic._designs.histories import covariates, hazards, outcomes, patterns, spacing
from jaxic._designs.histories.dropout import Dropout, read_dropout
from jaxic._designs.measures import Measure
from jaxic._designs.ratio_models import RatioModels
from jaxic._designs.ratios import Ratios
from jaxic._designs.reading import Reading
from jaxic._designs.treatments import Treatment
from jaxic._formulas import matrices
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.running import lagged
from jaxic._formulas.table import Table
from jaxic._tables.columns import comparable
from jaxic._weighting.histories import Histories


class LongData(Ratios):
    """Its attributes `outcome`, `pattern` and `dropout` hold what was read from the rows.

    Reading goes through the public methods that follow `__init__`, which other designs replace.
    """

    dropout: Dropout | None = None

    def __init__(self, reading: Reading) -> None:
        reading, self.outcome = self.read_outcome(reading)
        treatment = treatments.read_treatment(reading, reading.request.treatment)
        reading, treatment, self.pattern = patterns.read_pattern(reading, treatment)
        table = reading.table()
        reading = self.with_clock(reading, table)
        super().__init__(reading)
        self.periods, self.time = reading.periods, reading.request.time
        self._start_from_the_untreated(treatment, table)
        covariates.check_covariates(reading, table)
        self._measure = self.read_measure(reading)
        self.weigh(reading, table, treatment)

    def read_outcome(self, reading: Reading) -> tuple[Reading, outcomes.OutcomeRead]:
        return outcomes.read_outcome(reading)

    def with_clock(self, reading: Reading, table: Table) -> Reading:
        reading = reading.with_cautions(spacing.check_lengths(reading, self.outcome, table))
        return spacing.with_clock(reading, self.outcome, table)

    def read_measure(self, reading: Reading) -> Measure:
        measure, caution = hazards.measure_of(reading, self.outcome)
        self.caution(caution)
        return measure

    def weigh(self, reading: Reading, table: Table, treatment: Treatment) -> None:
        """Set `model` and `data`."""
        models = self.weight_models(reading, table, treatment)
        self.assemble(
            reading, table, models, Histories, id=self.periods.person, observed=reading.observed
        )

    def weight_models(self, reading: Reading, table: Table, treatment: Treatment) -> RatioModels:
        models = RatioModels(reading, table)
        confounders = nuisance.independent_columns(
            reading.parsed.confounders[0], table, "the confounders"
        )
        self.caution(
            patterns.check_nearly_simpler(reading, treatment, self.pattern, confounders),
            covariates.summed_from_zero(reading, table, confounders),
        )
        intercepts, more = self.first_rows(treatment), self._previous(reading, treatment, models)
        models.add_treatment(treatment, confounders, self.pattern.decided, more, intercepts)
        self.add_dropout(reading, table, models, treatment)
        return models

    def first_rows(self, treatment: Treatment) -> dict[str, np.ndarray]:
        """Any columns that set people's first rows apart in the treatment's models."""
        return {}

    def add_dropout(
        self, reading: Reading, table: Table, models: RatioModels, treatment: Treatment
    ) -> None:
        self.dropout = dropout = read_dropout(reading, self.outcome)
        if dropout is not None:
            matrix = self.staying_matrix(reading, table, treatment, "the dropout model")
            delayed = dropout.after_the_outcome
            models.add_staying("dropout", matrix, models.numerator, dropout.decisions, delayed)
        lost = np.zeros(len(self.frame), bool) if dropout is None else dropout.lost
        self.caution(outcomes.missing_outcomes(reading, self.outcome.kind, lost))

    def _start_from_the_untreated(self, treatment: Treatment, table: Table) -> None:
        """Tell `lag` and `cum` what the treatment was before anybody's first row."""
        running, arms, self.untreated = table.scope.running, treatment.arms, 0
        if running is None or arms is None:
            return
        known = arms.untreated
        if known is None and self.pattern.started is not None:
            known = 1 - self.pattern.started
        self.untreated = known or 0
        label = arms.labels[self.untreated]
        running.untreated = pd.Series([label]).astype(table.frame[arms.column].dtype)
        running.counts_periods = len(arms.labels) == 2 and label != 0
        if known is None and running.starts_from_untreated:
            self.caution(
                f"lag() and cum() start from the untreated arm of {arms.column!r}, which is taken "
                f"to be {label!r} of {listing(arms.labels)}. With two arms, pass treated=. "
                f"Otherwise recode the untreated arm as 0, or write lag({arms.column}, fill=...) "
                f"and cum({arms.column} == ...)."
            )

    def _previous(
        self, reading: Reading, treatment: Treatment, models: RatioModels
    ) -> dict[str, np.ndarray]:
        """The default numerator's columns, besides its intercept."""
        looks_back = (
            self.pattern.name == "switching"
            and models.numerator
            and reading.parsed.numerator is None
        )
        spacing.check_gaps(reading, bool(looks_back))
        before = lagged(self.periods.person, treatment.values, fill=self.untreated)
        return treatment.regressors(f"lag({treatment.column})", before) if looks_back else {}

    def staying_matrix(
        self, reading: Reading, table: Table, treatment: Treatment, role: str
    ) -> Matrix:
        """By default, the confounders and the treatment."""
        if (terms := reading.parsed.censoring) is not None:
            return nuisance.independent_columns(terms, table, role)
        confounders = matrices.build(reading.parsed.confounders[0], table, "the confounders")
        arms = treatment.regressors(treatment.column, treatment.values)
        return nuisance.extended(confounders, arms)

    def is_baseline(self, values: pd.Series) -> bool:
        return self.periods.by_time(comparable(values)) is None

    def scenarios(self, mask: np.ndarray, at: Treatments) -> Scenarios:
        periods, (treatment,) = self.periods, self.treatments
        regimes = treatments.read_at(at, [treatment] * len(periods.period_labels), None)
        for label, regime in regimes.items():
            if treatment.arms is None:
                treatments.warn_of_an_extreme_dose(label, regime, treatment)
            else:
                self._check_followed(label, regime)
        x_of = functools.partial(
            self._under, treatment.labelled(np.array([*regimes.values()])), mask
        )
        return self.population(
            np.flatnonzero(periods.is_first), [*regimes], x_of, at, len(periods.period_labels)
        )

    def _check_followed(self, label: Hashable, regime: np.ndarray) -> None:
        periods = self.periods
        follows = ~periods.so_far(self.treatments[0].values != regime[periods.index])
        reached = periods.index[follows].max(initial=-1) + 1
        # Late in follow-up, few are left to follow anything.
        if reached < len(regime) and (not reached or (periods.index == reached).sum() >= 10):
            until = f" beyond {self.time} {periods.period_labels[reached - 1]}" if reached else ""
            treatments.warn_that_nobody_followed(label, until)

    def _under(self, regimes: np.ndarray, mask: np.ndarray, people: np.ndarray) -> np.ndarray:
        return self.rows_under({self.request.treatment: regimes}, mask, people)

    def rows_under(
        self, settings: dict[str, np.ndarray], mask: np.ndarray, people: np.ndarray
    ) -> np.ndarray:
        """x for those first rows' people in every period, however long they were followed.

        `settings` holds some columns' values, each of shape (scenarios, periods).
        """
        regressors, (count, length) = self.regressors, next(iter(settings.values())).shape
        rows = covariates.over_time(self.periods, self.formula_rows, regressors.covariates, people)
        new = pd.concat([rows] * count, ignore_index=True)
        for name, values in settings.items():
            new = regressors.with_values(new, name, np.tile(values, len(people)).ravel())
        x = regressors.beside(new, np.arange(count * len(people)).repeat(length), mask)
        return np.moveaxis(x.reshape(count, len(people), length, -1), 0, 2)

    def measure(self) -> Measure:
        return hazards.at_the_end(self._measure)

    def risks(self, times: Times) -> Measure:
        if (found := hazards.of_each_cause(self._measure)) is None:
            if self.outcome.kind == "event":
                raise InputError(
                    "survival() needs periods of one length, and the offsets show others."
                )
            return super().risks(times)
        return found.at(times)

    def predictors(self, new: pd.DataFrame, mask: np.ndarray) -> np.ndarray:
        raise InputError("In long data, a mean depends on a whole history. Use effects(at=...).")

    def check_subgroups(self, name: str, codes: np.ndarray) -> None:
        if not self.periods.is_fixed(codes):
            raise InputError(
                f"Column {name!r} changes over time. Subgroups are defined at baseline."
            )

    def strata(self) -> Iterator[tuple[Any, np.ndarray]]:
        index = self.periods.index
        rows = np.split(np.argsort(index, kind="stable"), np.bincount(index).cumsum()[:-1])
        return zip(self.periods.period_labels, rows, strict=True)

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        at_baseline = None
        if self.pattern.name != "fixed":
            at_baseline = patterns.misfit_at_baseline(
                self.periods, self.treatments[0], weighted, str(self.time)
            )
        return [at_baseline, *super().concerns(weighted, mask, residuals)]

    def weight_facts(self, weighted: Weighted) -> list[str]:
        return [
            f"treatment {patterns.IN_WORDS[self.pattern.name]}",
            *super().weight_facts(weighted),
        ]

    def facts(self) -> list[tuple[str, str]]:
        periods, request, dropout, arms = (
            self.periods,
            self.request,
            self.dropout,
            self.treatments[0].arms,
        )
        read = [
            f"{self.response.name} as {outcomes.IN_WORDS[self.outcome.kind]} "
            f"(outcome_kind={self.outcome.kind!r})",
            f"{request.treatment} as {patterns.IN_WORDS[self.pattern.name]} "
            f"(pattern={self.pattern.name!r})",
            *periods.remarks,
        ]
        if arms and arms.labels[self.untreated] != 0 and self.pattern.name != "fixed":
            read.append(f"{arms.labels[self.untreated]} as the untreated arm")
        if periods.late_entry or not periods.share_a_clock:
            read.append(
                "late entry" if periods.late_entry else "periods from each person's first row"
            )
        counts = [f"{periods.is_first.sum():,} people", f"{len(periods.period_labels):,} periods"]
        counts += [f"{self.outcome.events.sum():,} events"] * (self.outcome.kind == "event")
        counts.append(f"{0 if dropout is None else dropout.lost.sum():,} dropouts")
        if dropout is not None:
            counts[-1] += (
                f", {'after' if dropout.after_the_outcome else 'before'} the period's outcome"
            )
        return [("Read", "; ".join(read)), ("Follow-up", ", ".join(counts))]
