"""The labels that turn a request's arrays back into tables, and what every design reads alike."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._frames import columns, formulas, periods, rows
from jaxic._frames.arms import Arms
from jaxic._frames.design import Design
from jaxic._frames.matrices import Matrix, Table
from jaxic._frames.periods import Periods
from jaxic._frames.request import Request
from jaxic._frames.response import Response, read_response
from jaxic._frames.roles import Parsed, parse_request, with_callers_columns
from jaxic._frames.scope import Scope


class Step(NamedTuple):
    """One treatment column of a dose or a history."""

    column: str
    arms: Arms | None  # None for a dose
    block: str  # of its model in the stack
    numerator: str | None


@dataclasses.dataclass(frozen=True)
class Sample:
    request: Request
    frame: pd.DataFrame  # the rows used, under their own index
    n_dropped: int
    response: str
    family_name: str
    categories: list[Any] | None
    design: Design
    factor: np.ndarray  # has the geometry of the observed design's columns
    block_names: dict[str, list[str]]  # the columns of each nuisance model
    cautions: list[str]  # worth a warning, once the fit has succeeded
    arms: Arms | None = None  # if they are assigned at one time
    first_levels: tuple[tuple[int, str, np.ndarray], ...] = ()  # those that the confounders omit
    steps: tuple[Step, ...] = ()
    periods: Periods | None = None
    positions: np.ndarray | None = None  # of the rows in the data, where they have been sorted
    required: tuple[Term, ...] = ()  # in every candidate, since they still confound
    pattern: str = ""  # how the treatment changes over time
    ends_at_event: bool = False
    losses: pd.DataFrame | None = None  # of any learners, out of fold


class Reading(NamedTuple):
    """What every design takes from the frame."""

    request: Request
    parsed: Parsed
    scope: Scope
    frame: pd.DataFrame
    kept: rows.Kept
    n_given: int
    response: Response  # NaN where it is missing
    per_row: dict[str, Any]

    def table(self) -> Table:
        """The columns that formulas read."""
        frame, request, spans = self.frame, self.request, self.kept.periods
        if spans is not None and request.time is not None:
            frame = frame.assign(**{request.time: spans.time})
        uses = formulas.uses(self.parsed.predictors, frame.columns)
        uses += map(formulas.Use, request.treatments if request.weighs_by_ratios else ())
        read = columns.formula_frame(frame, uses, request.treatments)
        context = self.scope.context(periods.functions(spans.person if spans else None))
        return Table(read, context, self.per_row.get("frequency"))

    def sample(
        self, design: Design, factor: np.ndarray, blocks: dict[str, Matrix], **more: Any
    ) -> Sample:
        self.scope.close()
        name, _, family, categories = self.response
        names = {block: matrix.names for block, matrix in blocks.items()}
        return Sample(
            self.request, self.frame, self.kept.n_dropped, name, family.name, categories, design,
            factor, names, **more,
        )  # fmt: skip


def read(request: Request, given: Any, caller: Mapping[str, Any]) -> Reading:
    frame = columns.as_pandas(given)
    for name in (*request.treatments, *request.role_columns):
        columns.column(frame, name)
    own_columns, frame = list(frame.columns), with_callers_columns(request, frame, caller)
    scope = Scope(frame.columns, caller, request.is_long)
    parsed = parse_request(request, own_columns, scope)
    kept, n_given = rows.usable_rows(request, parsed, frame), len(frame)
    if not np.array_equal(kept.positions, np.arange(n_given)):
        frame = frame.iloc[kept.positions]
    uses = formulas.uses(parsed.predictors, frame.columns)
    for name in request.treatments:
        if not any(use.column == name and use.as_factor for use in uses):
            columns.check_labels(columns.column(frame, name))
    if not kept.observed.any():
        raise InputError("No row that can be used has an outcome.")

    per_row = rows.per_row(request, frame)
    trials = per_row["trials"][kept.observed] if "trials" in per_row else None
    seen = frame if kept.observed.all() else frame[kept.observed]
    response = read_response(parsed.response, seen, request.family, trials, scope)
    y = np.full((len(frame), *response.y.shape[1:]), np.nan)
    y[kept.observed] = response.y
    return Reading(request, parsed, scope, frame, kept, n_given, response._replace(y=y), per_row)
