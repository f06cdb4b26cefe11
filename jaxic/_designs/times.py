"""Times to an event, as long data whose hazard is constant within periods.

Cox's partial likelihood is no sum over people, so the one rule does not apply to it. This
likelihood is one. The method is this project's own.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, warn
from jaxic._base.method import checked_method
from jaxic._base.protocols import Time, Times, Treatments
from jaxic._data.data import Data
from jaxic._designs import nuisance, ratio_checks, treatments
from jaxic._designs.arms import ArmsAtOneTime
from jaxic._designs.design import Design, Scenarios, Shown, Spells, Weighted
from jaxic._designs.dose import Dose
from jaxic._designs.histories import patterns
from jaxic._designs.histories.dropout import Dropout
from jaxic._designs.histories.follow_up import BASELINE, TimedReading
from jaxic._designs.histories.outcomes import OutcomeRead
from jaxic._designs.histories.spells import in_days
from jaxic._designs.long import LongData
from jaxic._designs.measures import Curve, Measure
from jaxic._designs.ratio_models import RatioModels
from jaxic._designs.reading import Reading
from jaxic._designs.request import Request, is_given
from jaxic._designs.response import Response
from jaxic._designs.treatments import Treatment
from jaxic._formulas.algebra import INTERCEPT, lookup
from jaxic._formulas.aliases import called
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.table import Table
from jaxic._formulas.terms import calls, label, variables, written
from jaxic._likelihoods.families import Gaussian
from jaxic._models.binding import bind
from jaxic._models.model import Model
from jaxic._tables.arms import ArmLabels
from jaxic._weighting.at_entry import AtEntry
from jaxic._weighting.histories import Histories

_STEPS = lookup(BASELINE)
_PLOTTED_TIMES = 61


class TimedHistory(LongData):
    """A treatment that may change, which is a history on the rows of the periods."""

    own_methods: tuple[str, ...] = ("The criterion for a time to an event",)

    def __init__(self, reading: Reading) -> None:
        self.follow_up = cast(TimedReading, reading).follow_up
        super().__init__(reading.changed(request=self.resolved(reading.request)))
        self.frame = self.follow_up.rows
        self.source = self.follow_up.source[slice(None) if self.source is None else self.source]

    def resolved(self, request: Request) -> Request:
        """With the checks and defaults of long data."""
        dropout = "censoring" if is_given(request.censoring) else None
        as_long = _as_plain(request, dropout=dropout)
        return request.unchecked(stabilize=as_long.stabilize)

    def read_outcome(self, reading: Reading) -> tuple[Reading, OutcomeRead]:
        return reading, OutcomeRead("event", reading.response.y[:, :-1].sum(1) > 0)

    def with_clock(self, reading: Reading, table: Table) -> Reading:
        widths = np.diff(self.follow_up.cuts)
        counts_periods = {called(c) for c in calls(reading.parsed.predictors)} & {"lag", "cum"}
        is_uneven = np.ptp(widths[:-1], axis=0) > 1e-6 * widths[0] if len(widths) > 1 else False
        if (self.pattern.name != "fixed" or counts_periods) and (
            is_uneven or widths[-1] > (1 + 1e-6) * widths[0]
        ):
            raise InputError(
                "A treatment that changes, lag() and cum() all need periods of one width. Pass "
                "that width as periods=."
            )
        if reading.request.baseline:
            table.frame[BASELINE] = reading.frame[BASELINE].array
        return reading

    def read_measure(self, reading: Reading) -> Measure:
        own = self.follow_up
        occupied = own.period[self.periods.first_in_period]
        return Curve(
            name="risk",
            times=np.minimum(own.cuts[occupied + 1], own.end.max()).tolist(),
            limits=(0, 1),
            is_incidence=reading.response.y.shape[1] > 2,
            starts=np.maximum(own.cuts[occupied], own.begin.min()),
            ends=np.minimum(own.cuts[occupied + 1], own.end.max()),
        )

    def weight_models(self, reading: Reading, table: Table, treatment: Treatment) -> RatioModels:
        self._check_events(reading, treatment)
        return super().weight_models(reading, table, treatment)

    def _check_events(self, reading: Reading, treatment: Treatment) -> None:
        for code, arm in enumerate(treatment.arms.labels if treatment.arms else ()):
            if not (counts := reading.response.y[treatment.values == code, :-1].sum(0)).all():
                kind = "competing events" if counts[0] else "events"
                raise InputError(f"Arm {arm!r} has no {kind}, so its hazard ratio is not finite.")

    def first_rows(self, treatment: Treatment) -> dict[str, np.ndarray]:
        """They hold everybody who entered treated. If nobody did, they are no decisions."""
        first = self.periods.is_first
        if self.pattern.name == "fixed":
            return {}
        if np.ptp(treatment.values[first]):
            return {"first row": first}
        self.pattern = self.pattern._replace(decided=self.pattern.decided & ~first)
        return {}

    def add_dropout(
        self, reading: Reading, table: Table, models: RatioModels, treatment: Treatment
    ) -> None:
        """Censoring is dropout after the outcome, with an intercept for each step that has any."""
        if not is_given(reading.request.censoring):
            return
        periods, step = self.periods, self.follow_up.steps[self.follow_up.period]
        could_leave = ~self.outcome.events & (periods.index < periods.index.max())
        if not (lost := could_leave & periods.is_last).any():
            warn("Nobody is censored before the last period, so no censoring model is fitted.")
            return
        steps = np.unique(step[lost])
        self.dropout = Dropout(lost, could_leave & np.isin(step, steps), after_the_outcome=True)
        intercepts = Matrix(1.0 * (step[:, None] == steps), [f"step {k + 1}" for k in steps])

        def by_step(matrix: Matrix) -> Matrix:
            others = dict(zip(matrix.names, matrix.values.T, strict=True))
            others.pop("Intercept", None)
            return nuisance.extended(intercepts, others)

        matrix = by_step(self.staying_matrix(reading, table, treatment, "the censoring model"))
        top = None if models.numerator is None else by_step(models.numerator)
        models.add_staying("censoring", matrix, top, self.dropout.decisions, delayed=True)

    def read_formula(
        self, reading: Reading, table: Table, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The baseline's steps take the place of the intercept, and of every term in time alone."""
        if not self.request.baseline:
            return super().read_formula(reading, table, rows)
        sides, margins = [], []
        for side in reading.parsed.right_sides:
            own = self._margins_in_time(side, table)
            sides.append([_STEPS, *own, *(term for term in side if term != INTERCEPT)])
            margins += own
        parsed = reading.parsed._replace(right_sides=sides)
        x = super().read_formula(reading.changed(parsed=parsed), table, rows)
        kept = np.ones(x.shape[1], bool)
        for encoding in self.regressors.encodings:
            for term in {*margins} & {*encoding.terms}:
                kept &= ~self.regressors.columns_of(encoding, term)
        names = [name for name, is_kept in zip(self.regressors.names, kept, strict=True) if is_kept]
        self.regressors = dataclasses.replace(self.regressors, names=names)
        self.required, self.factor = (_STEPS, *margins), self.factor[:, kept]
        return x if kept.all() else x[:, kept]

    def _margins_in_time(self, side: list[Term], table: Table) -> list[Term]:
        """They get no columns. They are there so that a factor times time loses its first level."""
        margins = []
        for term in side:
            in_time = [
                f for f in term.factors if variables([Term([f])], table.frame) == {self.time}
            ]
            if len(in_time) == len(term.factors):
                raise InputError(
                    f"{label(term)!r} is a term in time alone, which the baseline hazard already "
                    f"holds. Write only its products, as {self.request.treatment}:{label(term)}, "
                    "or pass baseline=False to shape the hazard yourself."
                )
            margins += [Term(in_time)] if in_time else []
        return list(dict.fromkeys(margins))

    def formula_of(self, terms: list[Term]) -> str:
        own = [INTERCEPT if term == _STEPS else term for term in terms]
        return f"{self.follow_up.text} ~ {written(own)}"

    def index_labels(self, count: int) -> Sequence[Any]:
        return None, "competing"

    def coefficient_table(self, table: pd.DataFrame) -> pd.DataFrame:
        own = table[~table["term"].str.contains(f"{BASELINE}[", regex=False)]
        ratios = np.exp(own[["estimate", "lower", "upper"]]).rename(
            columns={"estimate": "hazard_ratio"}
        )
        return pd.concat([own[["term", "estimate", "std_error"]], ratios, own["p_value"]], axis=1)

    def residuals(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return y[:, :-1] - y[:, -1:] * means

    def measure(self) -> Measure:
        return self.risks(self.follow_up.end.max())

    def risks(self, times: Times) -> Measure:
        if times is None:
            return self._measure
        wanted = in_days(times, "The times", self.follow_up.in_days)
        low, high = self.follow_up.begin.min(), self.follow_up.end.max()
        if (outside := wanted[(wanted < low) | (wanted > high)]).size:
            raise InputError(
                f"The time {outside[0]:g} is outside follow-up, which runs from {low:g} to "
                f"{high:g}."
            )
        return dataclasses.replace(self._measure, times=wanted.tolist())

    def time_free(self, until: Time) -> Measure:
        curve = cast(Curve, self.risks(until))
        longest = cast(list[float], curve.times)[0] - curve.starts[0]
        return dataclasses.replace(curve, name="restricted mean", is_area=True, limits=(0, longest))

    def plotted_times(self) -> np.ndarray:
        return np.linspace(self.follow_up.begin.min(), self.follow_up.end.max(), _PLOTTED_TIMES)

    def spells(self, weighted: Weighted, at: Treatments) -> dict[Any, Spells]:
        periods, (treatment,), weights = self.periods, self.treatments, weighted.weighting.weights
        if treatment.arms is None:
            return {"all": self.spells_of(slice(None), weights)}
        regimes = treatments.read_at(at, [treatment] * len(periods.period_labels), None)
        follows = {
            name: ~periods.so_far(treatment.values != arms[periods.index])
            for name, arms in regimes.items()
        }
        return {name: self.spells_of(rows, weights[rows]) for name, rows in follows.items()}

    def spells_of(self, rows: np.ndarray | slice, weights: np.ndarray) -> Spells:
        own = self.follow_up
        return Spells(own.begin[rows], own.end[rows], self.response.y[rows, :-1], weights)

    def shown(self, weighted: Weighted) -> Shown:
        return Shown(weighted, self.row_index(), self.positions, None)

    def row_index(self) -> pd.Index:
        labels = self.frame.index.to_flat_index()[self.follow_up.source]
        return pd.MultiIndex.from_arrays([labels, self.periods.labels], names=["row", self.time])

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        # First rows have an intercept of their own, so they need no check.
        return super(LongData, self).concerns(weighted, mask, residuals)

    def facts(self) -> list[tuple[str, str]]:
        own, first, name = self.follow_up, self.periods.is_first, self.pattern.name
        read = [f"{self.request.treatment} as {patterns.IN_WORDS[name]} (pattern={name!r})"]
        read += own.remarks
        if (entry := own.begin[first]).max() > 0:
            read.append(f"late entry, so curves start at {entry.min():g}")
        *events, time = self.response.y.sum(0)
        kinds = ("events", "competing events")
        counts = [f"{first.sum():,} people", *map("{:,.0f} {}".format, events, kinds)]
        counts += [f"{first.sum() - sum(events):,.0f} censored", f"time at risk {time:,.6g}"]
        baseline = (
            f"a baseline in {own.steps[-1] + 1} steps" if self.request.baseline else "no baseline"
        )
        periods = f"{len(self.periods.period_labels):,} periods, {len(own.period):,} person-periods"
        return [
            ("Read", "; ".join(read)),
            ("Follow-up", ", ".join(counts)),
            ("Hazard", f"{periods}, {baseline}"),
        ]


class TimedFromEntry(TimedHistory):
    """A treatment that is fixed at entry. `entry` is its design on one row a person."""

    entry: Design

    def resolved(self, request: Request) -> Request:
        self._at_entry = _as_plain(request, id=None, time=None, censoring=False, pattern=None)
        return request.unchecked(stabilize=self._at_entry.stabilize)

    def check_options(self) -> None:
        """The design at entry checks them."""

    def weigh(self, reading: Reading, table: Table, treatment: Treatment) -> None:
        self._check_events(reading, treatment)
        self._treatment, people = treatment, self._entrants(reading, table)
        method = checked_method("ipwic")
        self.entry = entry = Dose(people) if self.is_dose else ArmsAtOneTime(people, method)
        model, self._entrant_units = bind(entry.model, entry.data, method)
        models = RatioModels(reading, table)
        self.add_dropout(reading, table, models, treatment)
        factors, decisions, described = models.blocks()
        staying = Histories(factors, decisions, None)
        weighting = AtEntry(model.weighting, self._entrant_units, staying)
        x = self.read_formula(reading, table)
        self.model = Model(self.response.family, weighting, optimizer=self.request.optimizer)
        self.data = Data(
            self.response.y, treatment.values, x, id=self.periods.person, **reading.per_row
        )
        self.required += entry.required
        self.nuisance_models = [*entry.nuisance_models, *described]
        self.caution(*entry.cautions)

    def _entrants(self, reading: Reading, table: Table) -> Reading:
        """People's first rows, with those terms of each formula that do not change with time."""

        def changes(term: Term) -> bool:
            runs = any(called(call) in ("lag", "cum") for call in calls([term]))
            return runs or self.time in variables([term], table.frame)

        parsed, name = reading.parsed, self.request.treatment
        for term in filter(changes, [*parsed.confounders[0], *(parsed.numerator or ())]):
            raise InputError(
                f"{name!r} is fixed at entry, so {label(term)!r}, which changes with the time that "
                "follows, cannot be in its model."
            )
        sides = [
            list(dict.fromkeys([INTERCEPT, *(term for term in side if not changes(term))]))
            for side in parsed.right_sides
        ]
        if name in variables(parsed.right_sides[0], table.frame) - variables(sides[0], table.frame):
            sides[0].append(lookup(name))
        first = reading.only(self.periods.is_first)
        return first.changed(
            request=self._at_entry,
            parsed=parsed._replace(right_sides=sides, censoring=None),
            kept=first.kept._replace(periods=None, cautions=()),
            response=Response.of(self.response.name, first.response.y[:, -1], Gaussian(1.0)),
        )

    @property
    def treatments(self) -> list[Treatment]:
        return [self._treatment]

    def _of_entrants(self, weighted: Weighted) -> Weighted:
        first = self.periods.is_first
        units = self._entrant_units._replace(weight=weighted.units.weight[first])
        return Weighted(units, jax.tree.map(lambda part: part[first], weighted.weighting))

    def is_kept_by_default(self, term: Term) -> bool:
        return term in self.entry.regressors.terms and self.entry.is_kept_by_default(term)

    def _reported(self, at: Treatments) -> Any:
        if at is not None:
            return at
        at_entry = self._treatment._replace(values=self._treatment.values[self.periods.is_first])
        return list(self.entry.arm_labels or treatments.read_at(None, [at_entry], None))

    def scenarios(self, mask: np.ndarray, at: Treatments) -> Scenarios:
        found = super().scenarios(mask, self._reported(at))
        if at is not None or self.is_dose:
            return found
        return found._replace(reference=self.entry.assigned_arms().reference)

    def spells(self, weighted: Weighted, at: Treatments) -> dict[Any, Spells]:
        return super().spells(weighted, self._reported(at))

    def assigned_arms(self) -> ArmLabels:
        return self.entry.assigned_arms()

    def shown(self, weighted: Weighted) -> Shown:
        return self.entry.shown(self._of_entrants(weighted))

    def balance(self, weighted: Weighted) -> pd.DataFrame:
        return self.entry.balance(self._of_entrants(weighted))

    def _by_row(self, weighted: Weighted) -> Weighted:
        return Weighted.of(
            weighted.units.weight, weighted.weighting.weights / weighted.units.weight
        )

    def period_table(self, weighted: Weighted) -> pd.DataFrame:
        return super().period_table(self._by_row(weighted))

    def weights_by_period(self, weighted: Weighted) -> dict[Any, np.ndarray]:
        return super().weights_by_period(self._by_row(weighted))

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        whole = np.ones(len(self.entry.regressors.names), bool)
        found = self.entry.concerns(self._of_entrants(weighted), whole, residuals)
        if self.dropout is None or any(found):
            return found
        return [ratio_checks.few_effective_rows(weighted)]

    def where_overlap_fails(self, weighted: Weighted) -> str:
        return self.entry.where_overlap_fails(self._of_entrants(weighted))

    def why_resamples_fail(self) -> str:
        return self.entry.why_resamples_fail()

    @property
    def target(self) -> str:
        return self.entry.target

    def weight_facts(self, weighted: Weighted) -> list[str]:
        return ["treatment fixed at entry", *self.entry.weight_facts(self._of_entrants(weighted))]


def _as_plain(request: Request, **changes: Any) -> Request:
    """The request as it would be checked for an ordinary outcome."""
    plain: dict[str, Any] = {"formula": "y ~ 1", "family": None, "periods": None, "baseline": True}
    return dataclasses.replace(request, **plain | changes)
