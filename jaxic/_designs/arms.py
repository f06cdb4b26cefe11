"""Arms that are assigned at one time: the paper's design."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, listing
from jaxic._base.method import Method
from jaxic._base.protocols import Treatments
from jaxic._data.data import Data
from jaxic._data.units import Units
from jaxic._designs import (
    arm_checks,
    arm_options,
    balance,
    features,
    guards,
    learned,
    nuisance,
    outcome_model,
)
from jaxic._designs.design import Design, Learned, NuisanceModel, Scenarios, Weighted
from jaxic._designs.reading import Reading
from jaxic._designs.treatments import read_treatment
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.regressors import Regressors, check_row_wise
from jaxic._formulas.table import Table
from jaxic._formulas.terms import calls, uses
from jaxic._likelihoods.known import KnownOutcome
from jaxic._likelihoods.outcome import Outcome
from jaxic._models.model import Model
from jaxic._tables.arms import ArmLabels
from jaxic._weighting.arms import target_factors

OUTSIDE_THE_TARGET = " Those rows lie outside the target population."


class ArmsAtOneTime(Design):
    def __init__(self, reading: Reading, method: Method) -> None:
        super().__init__(reading)
        request, observed, table = self.request, reading.observed, reading.table()
        treatment = read_treatment(reading, request.treatment)
        assert treatment.arms is not None
        arms, arm = treatment.arms, treatment.values.astype(np.int32)
        for position, label in enumerate(arms.labels):
            if not observed[arm == position].any():
                raise InputError(f"Arm {label!r} has no row with an outcome and a positive weight.")
        own_x = self.read_formula(reading, table)
        regressors = self.regressors
        x = _under_each_arm(regressors, arms, arm, own_x)
        self.arms = arms._replace(base=_base_level(regressors, x))

        confounders, per_row = self._read_confounders(reading, table), dict(reading.per_row)
        outcome: Any = self._given_outcome(reading)
        if method.doubly_robust and outcome is None:
            d = target_factors(arm_options.target_of(request.target, arms), len(arms.labels))
            is_member = np.ones(len(arm), bool) if d is None else d[arm] > 0
            rows = outcome_model.Rows(arms, arm, reading.frequency * observed, is_member)
            matrix = self._outcome_matrix(reading, table, confounders, x, rows)
            outcome, per_row["outcome_z"] = "regression", matrix.values
        indicators = {
            f"{arms.column}[{arms.labels[h]}]": arm == h for h in range(1, len(arms.labels))
        }
        if censoring := nuisance.censoring_matrix(reading, table, [confounders], indicators):
            subject = f"Whether {self.response.name!r} is missing"
            self.nuisance_models.append(NuisanceModel("censoring", subject, censoring))
            per_row |= {"observed": observed, "censoring_z": censoring.values}
        self.model = Model(
            self.response.family,
            arm_options.propensity_of(reading, arms),
            outcome,
            arm_options.target_of(request.target, arms),
            censoring="logit" if censoring else None,
            stabilize=request.stabilize,
            truncate=request.truncate,
            optimizer=request.optimizer,
        )
        self.data = data = Data(self.response.y, arm, x, confounders.values, **per_row)
        self.caution(*guards.of_the_formula(reading, regressors, own_x, [treatment], confounders))
        self.caution(
            guards.few_clusters(reading, treatment),
            arm_checks.periods_as_a_cluster(reading, regressors, data),
        )
        unequal = [arm_checks.unequal_trials(reading, data)]
        unequal += [arm_checks.unequal_offset(reading, data)] if method.doubly_robust else []
        self.caution(*unequal)
        self.explains_disagreement = any(unequal)

    def _read_confounders(self, reading: Reading, table: Table) -> Matrix:
        """The columns that built-in models get. Sets those that learners get."""
        request, (terms,) = self.request, reading.parsed.confounders
        self.features = features.read_features(reading, table, terms) if request.learners else None
        if request.has_only_learners:
            self._balanced = features.as_numbers(self.features)
            return Matrix(np.ones((len(self.frame), 1)), ["Intercept"])
        self._balanced = confounders = nuisance.independent_columns(terms, table, "the confounders")
        matrix = confounders if isinstance(request.propensity, str) else None
        subject = f"The treatment {request.treatment!r}"
        self.nuisance_models.append(
            NuisanceModel("propensity", subject, matrix, OUTSIDE_THE_TARGET)
        )
        return confounders

    def _given_outcome(self, reading: Reading) -> Outcome | KnownOutcome | None:
        given = self.request.outcome_model
        if isinstance(given, KnownOutcome):
            return KnownOutcome(
                arm_options.by_arm_values(given.means, reading, self.arms, "The known outcome")
            )
        if "outcome" in self.request.learners:
            return KnownOutcome(np.zeros((len(self.frame), len(self.arms.labels))))
        if not isinstance(given, Outcome):
            return None
        self.nuisance_models.append(NuisanceModel("outcome", self._outcome_subject, None))
        return given

    def _outcome_matrix(
        self,
        reading: Reading,
        table: Table,
        confounders: Matrix,
        x: np.ndarray,
        rows: outcome_model.Rows,
    ) -> Matrix:
        if (terms := reading.parsed.outcome) is None:
            matrix = outcome_model.default_columns(confounders, x, self.regressors.names, rows)
        else:
            matrix = nuisance.independent_columns(terms, table, "outcome_model")
        self.caution(*outcome_model.check_columns(matrix, rows, self.frame.index.tolist()))
        fitted = outcome_model.as_fitted(matrix, rows.arm)
        self.nuisance_models.append(NuisanceModel("outcome", self._outcome_subject, fitted))
        return matrix

    def facts(self) -> list[tuple[str, str]]:
        return [("Outcome", outcome_model.POOLED)] * (np.ndim(self.data.outcome_z) == 3)

    @property
    def _outcome_subject(self) -> str:
        return f"In the outcome model, {self.response.name!r}"

    def learned(self, units: Units, limits: tuple[float, float] | None) -> Learned | None:
        return (
            None
            if self.features is None
            else learned.cross_fitted(self, self.features, units, limits)
        )

    def is_kept_by_default(self, term: Term) -> bool:
        """However the arms are coded."""
        return self.regressors.reads(term) <= {self.arms.column}

    def scenarios(self, mask: np.ndarray, at: Treatments) -> Scenarios:
        if at is not None:
            raise InputError("at= sets doses or regimes. Arms at one time are all reported.")
        rows, x = np.arange(len(self.frame)), self.data.x
        return Scenarios(
            self.arms.labels, self.arms.reference, rows, rows, lambda own: x[own, None]
        )

    def predictors(self, new: pd.DataFrame, mask: np.ndarray) -> np.ndarray:
        each = [
            self.regressors.with_values(new, self.arms.column, label) for label in self.arms.labels
        ]
        x = self.regressors.beside(pd.concat(each, ignore_index=True), None, mask)
        return np.swapaxes(x.reshape(len(each), len(new), -1), 0, 1)

    def assigned_arms(self) -> ArmLabels:
        return self.arms

    @property
    def arm_labels(self) -> tuple[Any, ...]:
        return self.arms.labels

    def balance(self, weighted: Weighted) -> pd.DataFrame:
        weights = (weighted.units.weight, weighted.weighting.weights)
        rows = balance.of_arms(
            nuisance.with_every_level(self._balanced), self.data.treatment, self.arms, weights
        )
        return pd.DataFrame(rows, columns=balance.COLUMNS)

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        is_built_in = isinstance(self.request.propensity, str)
        return [
            arm_checks.poor_overlap(weighted, self.arms)
            or arm_checks.imbalance(self.balance(weighted), weighted, self.arms, is_built_in)
        ]

    def where_overlap_fails(self, weighted: Weighted) -> str:
        report = weighted.weighting.report
        least = report.propensity[report.tilt > 1e-4 * report.tilt.max()].min(0, initial=1)
        arms = [a for a, e in zip(self.arms.labels, least, strict=True) if e <= least.min() + 1e-6]
        return f" for arm{'s' * (len(arms) > 1)} {listing(arms)}"

    def why_infinite(self, limits: tuple[float, float]) -> str | None:
        data = self.data
        for position, label in enumerate(self.arms.labels if data.y.ndim == 1 else ()):
            y = (data.y / (1 if data.trials is None else data.trials))[data.treatment == position]
            if (least := np.nanmin(y)) == np.nanmax(y) and least in limits:
                return (
                    f"arm {label!r} has {'only' if least else 'no'} events, so its mean is at the "
                    "limit and an estimate is infinite. No ratio exists; for a difference, use "
                    "family='gaussian'"
                )
        return None

    def why_resamples_fail(self) -> str:
        """A level with k rows in an arm is missing there in a share exp(-k) of resamples."""
        matrix, data, fewest = nuisance.with_every_level(self._balanced), self.data, {}
        for name, values in zip(matrix.names, matrix.values.T, strict=True):
            if len(distinct := np.unique(values)) == 2:
                rarer = min((values == value for value in distinct), key=np.sum)
                frequency = rarer * (1 if data.frequency is None else data.frequency)
                fewest[name] = np.bincount(data.treatment, frequency).min()
        if not (
            rare := sorted((name for name in fewest if fewest[name] <= 5), key=fewest.__getitem__)
        ):
            return ""
        return (
            f" Some arm has five rows or fewer with {listing(rare, 4)}: merge or drop such a level."
        )

    @property
    def target(self) -> str:
        return arm_options.target_in_words(self.request.target, self.arms)

    def weight_facts(self, weighted: Weighted) -> list[str]:
        count, cut = (
            weighted.frequency[weighted.weighting.report.truncated].sum(),
            self.request.truncate,
        )
        parts = [] if cut is None else [f"truncated at {cut:g} in {count:,.0f} rows"]
        return parts + ["stabilised"] * bool(self.request.stabilize)


def _under_each_arm(
    regressors: Regressors, arms: ArmLabels, arm: np.ndarray, own_x: np.ndarray
) -> np.ndarray:
    """x(h): the formula's columns with the treatment set to each arm in turn."""
    x = np.empty((len(arm), len(arms.labels), len(regressors.names)))
    for h, label in enumerate(arms.labels):
        x[:, h] = regressors.at(regressors.with_values(regressors.fitted.frame, arms.column, label))
    for j, name in enumerate(regressors.names):
        check_row_wise(name, x[np.arange(len(arm)), arm, j], own_x[:, j])
    return x


def _base_level(regressors: Regressors, x: np.ndarray) -> int | None:
    """The reference arm, if the formula chooses one, as C(t, Treatment('placebo')) does."""
    for encoding in regressors.encodings:
        for term in encoding.terms:
            read = uses([term], regressors.dtypes)
            is_coded = [use.as_factor and use.column in regressors.treatments for use in read] == [
                True
            ]
            if is_coded and any(len(c.args) + len(c.keywords) > 1 for c in calls([term])):
                zero = ~x[0][:, regressors.columns_of(encoding, term)].any(1)
                return int(np.argmax(zero)) if zero.sum() == 1 else None
    return None
