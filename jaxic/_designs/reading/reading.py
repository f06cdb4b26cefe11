"""How a table is coded, and what one table holds once it is read that way."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, rounded
from jaxic._designs.reading import rows
from jaxic._designs.reading.periods import Periods
from jaxic._designs.reading.response import Response, read_response
from jaxic._designs.reading.roles import REGIME, Parsed, parse_request, with_callers_columns
from jaxic._designs.reading.spells import Surv
from jaxic._designs.reading.treatments import Course, Treatment
from jaxic._designs.request import Request
from jaxic._formulas import matrices, value_labels
from jaxic._formulas.matrices import Encoding
from jaxic._formulas.running import Running
from jaxic._formulas.scope import Scope
from jaxic._formulas.table import Table, formula_frame, typed_frame
from jaxic._formulas.terms import Use, uses
from jaxic._tables import columns
from jaxic._weighting.factors import Decisions

MOST_STEPS = 20  # of a baseline hazard, and of the censoring model's intercept


class Coding(NamedTuple):
    """What the columns mean. The last three fields are learnt from the first table."""

    request: Request
    parsed: Parsed
    scope: Scope
    clock: str | None  # the name of the time, if there are periods
    surv: Surv | None = None  # the outcome, if it is written so
    response: Response | None = None
    courses: tuple[Course, ...] = ()
    dtypes: dict[str, Any] | None = None  # of the columns that formulas read, with their levels

    @property
    def has_a_factor_in_time(self) -> bool:
        """Whether the formula has one of the times of `Surv`, as drug:C(years) does."""
        terms = [term for side in self.parsed.right_sides for term in side]
        factors = {use.column for use in uses(terms, self.scope.columns) if use.as_factor}
        return self.surv is not None and self.clock in factors


class Dropout(NamedTuple):
    """Who leaves a study early, and who could have."""

    role: str  # "dropout" or "censoring"
    lost: np.ndarray
    possible: np.ndarray  # the rows on which a person could have left. The model has no others
    after_the_outcome: bool  # of the row that marks it
    step: np.ndarray | None = None  # each row's, if the model has an intercept for each
    n_steps: int = 0

    @property
    def decisions(self) -> Decisions:
        return Decisions(1.0 * ~self.lost, None, 1.0 * self.possible)


class FollowUp(NamedTuple):
    """That of `Surv`. The first five arrays have an entry for each person and period."""

    source: np.ndarray  # the row of `rows` whose values are in force
    deciding: np.ndarray  # and that on which the treatment was decided
    begin: np.ndarray  # of the time at risk
    end: np.ndarray
    period: np.ndarray
    rows: pd.DataFrame  # those of the user's table that are used
    cuts: np.ndarray
    covered: np.ndarray  # (stretches, 2): the times between which somebody is at risk
    changing: list[str]  # the covariates that change within a person
    start: str | None  # the column that stands for each period's start
    in_days: bool
    remarks: list[str]
    steps: np.ndarray | None = None  # (periods, causes): each one's step of a baseline, or -1


@dataclasses.dataclass(frozen=True)
class Reading:
    """One table's rows. In long data they are sorted by person and time."""

    coding: Coding
    frame: pd.DataFrame  # the rows that are kept
    kept: rows.Kept
    n_given: int
    y: np.ndarray  # NaN where it is missing
    per_row: dict[str, Any]  # keywords of `Data`
    events: np.ndarray | None = None  # the rows on which an event ends follow-up
    dropout: Dropout | None = None
    follow_up: FollowUp | None = None
    treatments: tuple[Treatment, ...] = ()
    typed: pd.DataFrame | None = None  # the columns that formulas read, once the rows are settled
    # Matrices that were made while inferring, so that lowering the same table need not make them.
    made: dict[Encoding, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    @property
    def request(self) -> Request:
        return self.coding.request

    @property
    def parsed(self) -> Parsed:
        return self.coding.parsed

    @property
    def response(self) -> Response:
        assert self.coding.response is not None
        return self.coding.response

    @property
    def periods(self) -> Periods:
        assert self.kept.periods is not None
        return self.kept.periods

    @property
    def timed(self) -> FollowUp:
        assert self.follow_up is not None
        return self.follow_up

    @property
    def surv(self) -> Surv:
        assert self.coding.surv is not None
        return self.coding.surv

    @property
    def step(self) -> np.ndarray | None:
        """(rows, causes): each row's step of a baseline hazard, if there is one."""
        own = self.follow_up
        return None if own is None or own.steps is None else own.steps[own.period]

    @property
    def observed(self) -> np.ndarray:
        return self.kept.observed

    @property
    def frequency(self) -> np.ndarray:
        return self.per_row.get("frequency", np.ones(len(self.frame)))

    @property
    def table(self) -> Table:
        assert self.typed is not None
        periods, frequency = self.kept.periods, self.per_row.get("frequency")
        if periods is None:
            return Table(self.typed, self.coding.scope, None, frequency)
        whole = self.coding.clock if periods.are_whole else None
        return Table(self.typed, self.coding.scope, periods.person, frequency, whole)

    @property
    def users_rows(self) -> pd.DataFrame:
        return self.frame if self.follow_up is None else self.follow_up.rows

    @property
    def index(self) -> pd.Index:
        """The rows' labels, as results show them."""
        if self.follow_up is None:
            return self.frame.index
        labels = self.follow_up.rows.index.to_flat_index()[self.follow_up.source]
        names = ["row", self.coding.clock]
        return pd.MultiIndex.from_arrays([labels, self.periods.labels], names=names)

    @property
    def is_assigned_once(self) -> bool:
        """Whether each person has one treatment, which is modelled on one row."""
        request, (first, *_) = self.request, self.treatments
        if request.is_wide or request.follows_regimes:
            return False
        return not request.has_periods or (request.is_timed and first.course.pattern == "fixed")

    @property
    def members(self) -> np.ndarray:
        """One row for each member of the population."""
        if self.kept.periods is None:
            return np.arange(len(self.frame))
        return np.flatnonzero(self.periods.is_first)

    @functools.cached_property
    def entrants(self) -> "Reading":
        """People's first rows, as a table with no periods."""
        first, own = self.only(self.periods.is_first), self.follow_up
        first = first.changed(kept=first.kept._replace(periods=None), dropout=None, follow_up=None)
        if own is None or own.start not in self.frame:
            return first
        entry = {str(own.start): own.begin[self.periods.is_first]}
        frame = columns.assigned(first.frame, entry)
        return first.changed(frame=frame, typed=self._typed(first, entry))

    @functools.cached_property
    def at_decisions(self) -> "Reading":
        """With the covariates as they were when each row's treatment was decided."""
        own = self.follow_up
        if own is None or not own.changing or np.array_equal(own.source, own.deciding):
            return self
        earlier = {name: own.rows[name].array[own.deciding] for name in own.changing}
        return self.changed(
            frame=columns.assigned(self.frame, earlier), typed=self._typed(self, earlier)
        )

    @staticmethod
    def _typed(reading: "Reading", changes: dict[str, Any]) -> pd.DataFrame:
        frame = reading.table.frame
        dtypes = {name: frame[name].dtype for name in changes if name in frame}
        return columns.assigned(frame, typed_frame(pd.DataFrame(changes), dtypes))

    def column(self, name: Any) -> pd.Series:
        """Any column of the user's table, with a value for each row."""
        series = columns.column(self.users_rows, name)
        return series if self.follow_up is None else series.iloc[self.follow_up.source]

    def encoded(self, terms: list[Term], role: str) -> Encoding:
        """How `terms` become columns, as learnt from these rows."""
        values, _, encoding = matrices.build(terms, self.table, role)
        assert encoding is not None
        self.made[encoding] = values
        return encoding

    def values_of(self, encoding: Encoding) -> np.ndarray:
        if encoding not in self.made:
            self.made[encoding] = encoding.at(self.table)
        return self.made[encoding]

    def with_types(self) -> "Reading":
        """With the columns that formulas read. The first table settles their types and levels."""
        coding, frame, periods = self.coding, self.frame, self.kept.periods
        if periods is not None:
            frame = columns.assigned(frame, {str(coding.clock): periods.time})
        if coding.dtypes is not None:
            return self.changed(typed=typed_frame(frame, coding.dtypes))
        read = uses(self.parsed.predictors, frame.columns)
        read += map(Use, self.request.treatments if self.request.weighs_by_ratios else ())
        typed = formula_frame(frame, read, self.request.treatments)
        return self.changed(typed=typed, coding=coding._replace(dtypes=dict(typed.dtypes)))

    def only(self, wanted: np.ndarray) -> "Reading":
        """With those rows alone. The others count as dropped."""
        frame = self.frame[wanted]
        return self.changed(
            frame=frame,
            kept=self.kept.only(wanted),
            y=self.y[wanted],
            per_row={
                k: v for k, v in rows.per_row(self.request, frame).items() if k in self.per_row
            },
            treatments=tuple(each.only(wanted) for each in self.treatments),
            typed=None if self.typed is None else columns.by_position(self.typed[wanted]),
        )

    def changed(self, **changes: Any) -> "Reading":
        return dataclasses.replace(self, **changes)

    def with_cautions(self, *found: str | None) -> "Reading":
        cautions = (*self.kept.cautions, *filter(None, found))
        return self.changed(kept=self.kept._replace(cautions=cautions))

    def who(self, row: int) -> Any:
        """The id of that row's person or, if there are no ids, its label."""
        name = self.request.id
        return self.frame.index[row] if name is None else self.frame[name].iloc[row]

    def first(self, marked: np.ndarray) -> str:
        """The first of the marked rows of long data, as a message names it."""
        row = int(np.argmax(marked))
        whose = f"{self.request.id or 'row'} {self.who(row)}"
        return f"{whose} at {self.coding.clock} {rounded(self.periods.labels[row])}"


def parsed_coding(
    request: Request, frame: pd.DataFrame, caller: Mapping[str, Any], hidden: Collection[str] = ()
) -> tuple[Coding, pd.DataFrame]:
    """The request's formulas, and the frame with any vectors of the caller's that they read.

    `caller` holds the variables that a formula may read. A `.` leaves out the `hidden` columns.
    """
    codes = frame.attrs.get(value_labels.ATTRIBUTE, {})
    own_columns, arms = [name for name in frame.columns if name not in hidden], ()
    frame = with_callers_columns(request, frame, caller)
    if request.regimes is not None:
        arms = frame[request.treatment].dropna().unique()
    running = Running(request.treatment, codes) if request.has_periods else None
    names = with_regime_column(request, frame).columns
    scope = Scope(names, caller, running, codes, request.is_timed)
    parsed = parse_request(request, own_columns, scope, arms)
    scope.close()
    return Coding(request, parsed, scope, request.time), frame


def with_regime_column(request: Request, frame: pd.DataFrame) -> pd.DataFrame:
    """Under regimes, with a stand-in for the label, so that formulas can name it."""
    if request.regimes is None:
        return frame
    if REGIME in frame.columns:
        raise InputError(f"Formulas call the regime's label {REGIME!r}, so rename that column.")
    return columns.assigned(frame, {REGIME: 0.0})


def usable(
    coding: Coding,
    frame: pd.DataFrame,
    order: tuple[np.ndarray, Periods] | None = None,
    gaps: Mapping[str, np.ndarray] | None = None,
) -> Reading:
    """The rows that can be used, as yet with no outcome. See `rows.usable_rows`."""
    request, frame = coding.request, with_regime_column(coding.request, frame)
    kept, n_given = rows.usable_rows(request, coding.parsed, frame, order, gaps or {}), len(frame)
    if not np.array_equal(kept.positions, np.arange(n_given)):
        frame = frame.iloc[kept.positions]
    found = uses(coding.parsed.predictors, frame.columns)
    for name in request.treatments if coding.dtypes is None else ():
        if not any(use.column == name and use.as_factor for use in found):
            columns.check_labels(columns.column(frame, name))
    if not kept.observed.any():
        raise InputError("No row that can be used has an outcome.")
    return Reading(coding, frame, kept, n_given, np.zeros(len(frame)), rows.per_row(request, frame))


def with_outcome(reading: Reading) -> Reading:
    """With the formula's left-hand side. The first table settles any categories."""
    coding, seen, per_row = reading.coding, reading.observed, reading.per_row
    trials, frequency = (
        per_row[k][seen] if k in per_row else None for k in ("trials", "frequency")
    )
    person = None if reading.kept.periods is None else reading.periods.person[seen]
    frame = reading.frame if seen.all() else reading.frame[seen]
    scored, given = Table(frame, coding.scope, person, frequency), coding.request.family
    response, values = read_response(coding.parsed.response, scored, given, trials, coding.response)
    y = np.full((len(seen), *values.shape[1:]), np.nan)
    y[seen] = values
    return reading.changed(y=y, coding=coding._replace(response=response))
