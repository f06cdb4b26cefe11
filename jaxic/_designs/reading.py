"""What every design takes from a table alike: the formulas, the rows and the outcome."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._designs import rows
from jaxic._designs.histories.periods import Periods
from jaxic._designs.histories.rules import with_regime_column
from jaxic._designs.request import Request
from jaxic._designs.response import Response, read_response
from jaxic._designs.roles import Parsed, parse_request, with_callers_columns
from jaxic._formulas import value_labels
from jaxic._formulas.running import Running
from jaxic._formulas.scope import Scope
from jaxic._formulas.table import Table, formula_frame
from jaxic._formulas.terms import Use, uses
from jaxic._tables import columns


@dataclasses.dataclass(frozen=True)
class Reading:
    request: Request
    parsed: Parsed
    scope: Scope
    frame: pd.DataFrame  # the rows that are kept
    kept: rows.Kept
    n_given: int
    response: Response  # NaN where it is missing
    per_row: dict[str, Any]  # keywords of `Data`

    @property
    def periods(self) -> Periods:
        assert self.kept.periods is not None
        return self.kept.periods

    @property
    def observed(self) -> np.ndarray:
        return self.kept.observed

    @property
    def frequency(self) -> np.ndarray:
        return self.per_row.get("frequency", np.ones(len(self.frame)))

    def table(self) -> Table:
        """The columns that formulas read."""
        frame, request, periods, whole = self.frame, self.request, self.kept.periods, None
        if periods is not None and request.time is not None:
            frame = frame.assign(**{request.time: periods.time})
            whole = request.time if (periods.time % 1 == 0).all() else None
        read = uses(self.parsed.predictors, frame.columns)
        read += map(Use, request.treatments if request.weighs_by_ratios else ())
        cleaned = formula_frame(frame, read, request.treatments)
        person = None if periods is None else periods.person
        return Table(cleaned, self.scope, person, self.per_row.get("frequency"), whole)

    def only(self, wanted: np.ndarray) -> "Reading":
        """With those rows alone. The others count as dropped."""
        frame, response = self.frame[wanted], self.response._replace(y=self.response.y[wanted])
        per_row = rows.per_row(self.request, frame)
        return self.changed(
            frame=frame, kept=self.kept.only(wanted), response=response, per_row=per_row
        )

    def changed(self, **changes: Any) -> "Reading":
        return dataclasses.replace(self, **changes)

    def with_cautions(self, *found: str | None) -> "Reading":
        cautions = (*self.kept.cautions, *filter(None, found))
        return self.changed(kept=self.kept._replace(cautions=cautions))

    def first(self, marked: np.ndarray) -> str:
        """The first of the marked rows of long data, as a message names it."""
        request, row = self.request, int(np.argmax(marked))
        who = self.frame[request.id].iloc[row]
        return f"{request.id} {who} at {request.time} {self.periods.labels[row]}"


def read(
    request: Request, frame: pd.DataFrame, caller: Mapping[str, Any], hidden: Collection[str] = ()
) -> Reading:
    """`caller` holds the variables that a formula may read besides the columns.

    A `.` in a formula leaves out the `hidden` columns.
    """
    codes = frame.attrs.get(value_labels.ATTRIBUTE, {})
    own_columns, arms = [name for name in frame.columns if name not in hidden], ()
    frame = with_callers_columns(request, frame, caller)
    if request.regimes is not None:
        frame, arms = with_regime_column(request, frame), frame[request.treatment].dropna().unique()
    running = Running(request.treatment, codes) if request.is_long else None
    scope = Scope(frame.columns, caller, running, codes)
    parsed = parse_request(request, own_columns, scope, arms)
    scope.close()
    kept, n_given = rows.usable_rows(request, parsed, frame), len(frame)
    if not np.array_equal(kept.positions, np.arange(n_given)):
        frame = frame.iloc[kept.positions]
    found = uses(parsed.predictors, frame.columns)
    for name in request.treatments:
        if not any(use.column == name and use.as_factor for use in found):
            columns.check_labels(columns.column(frame, name))
    if not kept.observed.any():
        raise InputError("No row that can be used has an outcome.")

    per_row, seen = rows.per_row(request, frame), kept.observed
    trials, frequency = (
        per_row[k][seen] if k in per_row else None for k in ("trials", "frequency")
    )
    person = None if kept.periods is None else kept.periods.person[seen]
    scored = Table(frame if seen.all() else frame[seen], scope, person, frequency)
    response = read_response(parsed.response, scored, request.family, trials)
    y = np.full((len(frame), *response.y.shape[1:]), np.nan)
    y[seen] = response.y
    return Reading(request, parsed, scope, frame, kept, n_given, response._replace(y=y), per_row)
