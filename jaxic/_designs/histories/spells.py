"""Reading `Surv(...)`: when each row's time at risk starts and stops, and how it ends."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxic._base.errors import InputError, first_line, listing
from jaxic._designs.response import as_numbers
from jaxic._formulas import algebra
from jaxic._formulas.aliases import column_of, shown
from jaxic._formulas.scope import Scope
from jaxic._formulas.table import Table
from jaxic._formulas.terms import variables
from jaxic._tables import columns
from jaxic._tables.times import as_dates

_DAY = np.timedelta64(1, "D")
_FORMS = "Write Surv(time, event) or Surv(entry, exit, event), and optionally competing=..."


class Surv(NamedTuple):
    """Its arrays have a value for each row of the table, which is NaN where that is missing."""

    text: str
    right_side: str
    event_name: str
    exit_column: str | None  # if the exit is a plain column
    reads: set[str]  # the columns that the exit and the events are made from
    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray  # (rows, causes)
    is_dated: bool  # times then count days from the earliest date
    in_days: bool


def read_surv(formula: str, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Surv:
    scope = Scope(frame.columns, caller)
    left, right = algebra.split(formula, "the formula", scope)
    try:
        call = ast.parse(left or "", mode="eval").body
    except SyntaxError as error:
        raise InputError(f"Cannot read the outcome of {formula!r}. {_FORMS}") from error
    is_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
    if not (is_call and isinstance(call, ast.Call) and len(call.args) in (2, 3)) or any(
        keyword.arg != "competing" for keyword in call.keywords
    ):
        raise InputError(f"Cannot read the outcome {shown(left or '')!r}. {_FORMS}")
    *clock, event = call.args
    causes = [event, *(keyword.value for keyword in call.keywords)]
    values = {node: _evaluated(node, frame, scope) for node in (*clock, *causes)}

    times, kinds = zip(*(_as_time(values[node][0]) for node in clock), strict=True)
    if "date" in kinds and kinds != ("date", "date"):
        raise InputError("A date needs another to count from: write Surv(entry, exit, event).")
    events = np.column_stack([_as_event(values[node][0], frame.index) for node in causes])
    surv = Surv(
        shown(left or ""),
        shown(right),
        str(values[event][0].name),
        column_of(clock[-1].id) if isinstance(clock[-1], ast.Name) else None,
        set().union(*(values[node][1] for node in (clock[-1], *causes))),
        times[0] if len(times) == 2 else np.zeros(len(frame)),
        times[-1],
        events,
        "date" in kinds,
        kinds[-1] != "number",
    )
    negative = (surv.start < 0) | (surv.stop < 0)
    refuse(negative & (not surv.is_dated), frame.index, "have a negative time")
    advice = " Give follow-up of no length a small one, such as half a day, or leave it out."
    refuse(surv.stop <= surv.start, frame.index, "have an exit that is not after the entry", advice)
    refuse(events.sum(1) > 1, frame.index, "have both the event and the competing event")
    return surv


def refuse(bad: np.ndarray, index: pd.Index, what: str, advice: str = "") -> None:
    if bad.any():
        rows = listing(index[bad][:6].tolist(), 5)
        raise InputError(f"In Surv(), {bad.sum():,} rows {what} (rows {rows}).{advice}")


def in_days(given: Any, role: str, is_allowed: bool) -> np.ndarray:
    """Times that an argument gives: numbers, or durations if the data's times are in days."""
    try:
        items = list(given) if np.ndim(given) else [given]
        days = [
            float(item) if np.asarray(item).dtype.kind in "iuf" or not is_allowed
            else pd.Timedelta(item) / _DAY
            for item in items
        ]  # fmt: skip
    except (TypeError, ValueError) as error:
        kinds = (
            "numbers of days, or durations" if is_allowed else "numbers, as the data's times are"
        )
        raise InputError(f"{role} must hold {kinds}, not {given!r}.") from error
    if not days or not np.isfinite(days).all():
        raise InputError(f"{role} must hold one or more finite times, not {given!r}.")
    return np.array(days)


def _evaluated(node: ast.expr, frame: pd.DataFrame, scope: Scope) -> tuple[pd.Series, set[str]]:
    """One argument, missing wherever a column that it reads is, and those columns."""
    text = ast.unparse(node)
    if isinstance(node, ast.Name) and column_of(node.id) in frame.columns:
        return columns.column(frame, name := str(column_of(node.id))), {name}
    term = Term([Factor(scope.resolved(text), eval_method="python")])
    read = variables([term], frame.columns)
    own = {name: columns.column(frame, name) for name in read}
    table = Table(pd.DataFrame(own, pd.RangeIndex(len(frame))), scope).for_terms([term])
    try:
        found = table.evaluated(term.factors[0])
        series = pd.Series(getattr(found, "__wrapped__", found), name=shown(text))
        series = series.set_axis(table.frame.index)
    except Exception as error:  # an argument may run any code
        raise InputError(
            f"Cannot evaluate {shown(text)!r} in Surv(): {first_line(error)}"
        ) from error
    gaps = np.any([columns.is_missing(each) for each in own.values()], axis=0)
    is_filled = any(name in text for name in ("fillna", "isna", "notna", "where"))
    return (series.astype(object).mask(gaps) if gaps.any() and not is_filled else series), read


def _as_time(series: pd.Series) -> tuple[np.ndarray, str]:
    known, times = ~columns.is_missing(series), np.full(len(series), np.nan)
    if columns.holds_numbers(series):
        return columns.numbers(series), "number"
    when = as_dates(series[known])[0]
    is_date = when.dtype.kind == "M"
    times[known] = (when - pd.Timestamp(0) if is_date else when) / _DAY
    return times, "date" if is_date else "duration"


def _as_event(series: pd.Series, index: pd.Index) -> np.ndarray:
    known, events, name = ~columns.is_missing(series), np.full(len(series), np.nan), series.name
    found = series[known].astype(object)
    example = f"Name the event, as in Surv(time, {name} == {max(found, key=str, default=1)!r})"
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
