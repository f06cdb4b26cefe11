"""Reading `Surv(...)`: when each row's time at risk starts and stops, and how it ends."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxic._base.errors import InputError, listing
from jaxic._designs.reading.response import as_numbers
from jaxic._formulas import algebra, matrices, value_labels
from jaxic._formulas.aliases import column_of, shown
from jaxic._formulas.scope import Scope
from jaxic._formulas.table import Table
from jaxic._formulas.terms import label, uses, variables
from jaxic._tables import columns
from jaxic._tables.times import are_compact_dates, as_dates

_DAY = np.timedelta64(1, "D")
_FORMS = "Write Surv(time, event) or Surv(entry, exit, event), and optionally competing=..."


class Spells(NamedTuple):
    """Each array has a value for each row of the table, which is NaN where that is missing."""

    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray  # (rows, causes)
    is_dated: bool  # times then count days from a fixed date
    in_days: bool


class Surv(NamedTuple):
    """`Surv(...)`, parsed."""

    text: str
    clock: list[Term]  # any entry, and the exit
    causes: list[Term]
    scope: Scope

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame, caller: Mapping[str, Any]) -> "Surv":
        scope = Scope(frame.columns, caller, None, frame.attrs.get(value_labels.ATTRIBUTE))
        left = algebra.split(formula, "the formula", scope)[0] or ""
        try:
            call = ast.parse(left, mode="eval").body
        except SyntaxError as error:
            raise InputError(f"Cannot read the outcome of {formula!r}. {_FORMS}") from error
        is_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
        if not (is_call and isinstance(call, ast.Call) and len(call.args) in (2, 3)) or any(
            keyword.arg != "competing" for keyword in call.keywords
        ):
            raise InputError(f"Cannot read the outcome {shown(left)!r}. {_FORMS}")
        terms = [_term(node, scope) for node in (*call.args, *(k.value for k in call.keywords))]
        scope.close()
        return cls(shown(left), terms[: len(call.args) - 1], terms[len(call.args) - 1 :], scope)

    @property
    def event_name(self) -> str:
        return label(self.causes[0])

    @property
    def exit_column(self) -> str | None:
        return _plain_column(self.clock[-1])

    @property
    def entry_column(self) -> str | None:
        return _plain_column(self.clock[0]) if len(self.clock) == 2 else None

    @property
    def reads(self) -> set[str]:
        """The columns that the exit and the events are made from."""
        return variables([self.clock[-1], *self.causes], self.scope.columns)

    def spells(self, frame: pd.DataFrame) -> Spells:
        times, kinds = zip(*(_as_time(self._values(t, frame)) for t in self.clock), strict=True)
        if "date" in kinds and kinds != ("date", "date"):
            raise InputError("A date needs another to count from: write Surv(entry, exit, event).")
        index, is_dated = frame.index, "date" in kinds
        events = np.column_stack([_as_event(self._values(t, frame), index) for t in self.causes])
        start, stop = times[0] if len(times) == 2 else np.zeros(len(frame)), times[-1]
        refuse(((start < 0) | (stop < 0)) & (not is_dated), index, "have a negative time")
        advice = " Give follow-up of no length a small one, such as half a day, or leave it out."
        refuse(stop <= start, index, "have an exit that is not after the entry", advice)
        refuse(events.sum(1) > 1, index, "have both the event and the competing event")
        return Spells(start, stop, events, is_dated, kinds[-1] != "number")

    def _values(self, term: Term, frame: pd.DataFrame) -> pd.Series:
        """One argument. It is missing wherever a column is, unless it fills that column's gaps."""
        if (name := _plain_column(term)) is not None:
            return columns.column(frame, name)
        read, index = uses([term], frame.columns), pd.RangeIndex(len(frame))
        own = {use.column: columns.column(frame, use.column) for use in read}
        table = Table(pd.DataFrame(own, index), self.scope).for_terms([term])
        with matrices.explained(f"{label(term)!r} in Surv()", [term]):
            found = table.evaluated(term.factors[0])
            found = getattr(found, "__wrapped__", found)
            series = pd.Series(found, None if np.ndim(found) else index, name=label(term))
            series = series.set_axis(index)
        filled = {use.column for use in read if use.fills_gaps}
        gaps = np.any([columns.is_missing(own[name]) for name in own.keys() - filled], axis=0)
        return series.astype(object).mask(gaps) if gaps.any() else series


def _term(node: ast.expr, scope: Scope) -> Term:
    if isinstance(node, ast.Name) and (name := column_of(node.id)) in scope.columns:
        return algebra.lookup(str(name))
    return Term([Factor(scope.resolved(ast.unparse(node)), eval_method="python")])


def _plain_column(term: Term) -> str | None:
    return term.factors[0].expr if term.factors[0].eval_method.value == "lookup" else None


def refuse(bad: np.ndarray, index: pd.Index, what: str, advice: str = "") -> None:
    if bad.any():
        rows = listing(index[bad][:6].tolist(), 5)
        raise InputError(f"In Surv(), {bad.sum():,} rows {what} (rows {rows}).{advice}")


def in_days(given: Any, role: str, is_allowed: bool) -> np.ndarray:
    """Times that an argument gives: numbers, or durations if the data's times are in days."""
    try:
        items = list(given) if np.ndim(given) else [given]
        days = [_in_days(item, is_allowed) for item in items]
    except (TypeError, ValueError) as error:
        kinds = (
            "numbers of days, or durations" if is_allowed else "numbers, as the data's times are"
        )
        raise InputError(f"{role} must hold {kinds}, not {given!r}.") from error
    if not days or not np.isfinite(days).all():
        raise InputError(f"{role} must hold one or more finite times, not {given!r}.")
    return np.array(days)


def _in_days(item: Any, may_be_a_duration: bool) -> float:
    """Text that spells a number is that number, where pandas would take it for nanoseconds."""
    is_number = np.asarray(item).dtype.kind in "iuf" or (
        isinstance(item, str) and pd.notna(pd.to_numeric(item, errors="coerce"))
    )
    return float(pd.Timedelta(item) / _DAY if may_be_a_duration and not is_number else item)


def _as_time(series: pd.Series) -> tuple[np.ndarray, str]:
    known, times = ~columns.is_missing(series), np.full(len(series), np.nan)
    if columns.holds_numbers(series):
        if are_compact_dates((times := columns.numbers(series))[known]):
            raise InputError(
                f"The time {series.name!r} holds dates that are written as numbers, such as "
                f"{times[known][0]:.0f}, and days cannot be counted in those. Write them as "
                "2015-01-31, or convert them with pandas.to_datetime(..., format='%Y%m%d')."
            )
        return times, "number"
    when = as_dates(series[known])[0]
    is_date = when.dtype.kind == "M"
    times[known] = (when - pd.Timestamp(0) if is_date else when) / _DAY
    return times, "date" if is_date else "duration"


def _as_event(series: pd.Series, index: pd.Index) -> np.ndarray:
    known, events, name = ~columns.is_missing(series), np.full(len(series), np.nan), series.name
    found = series[known].astype(object)
    # No order says which label is the event. Of codes, it is by custom the higher.
    labels = sorted(found.unique().tolist(), key=str)
    labels = labels[:4] if any(isinstance(each, str) for each in labels) else labels[-1:]
    calls = " or ".join(f"Surv(time, {name} == {each!r})" for each in labels)
    example = f"Name the event, as in {calls}"
    try:
        events[known] = as_numbers(found.infer_objects())
    except InputError as error:
        held = listing(found.unique().tolist(), 4)
        raise InputError(f"The status {name!r} holds {held}, not 0 and 1. {example}.") from error
    distinct = np.unique(events[known]).tolist()
    advice = f" It is coded {listing([f'{code:g}' for code in distinct], 5)}. {example}"
    advice += ", and any other that prevents it as competing=." if len(distinct) > 2 else "."
    refuse(
        known & ~np.isin(events, (0, 1)), index, f"have a status {name!r} other than 0 or 1", advice
    )
    return events
