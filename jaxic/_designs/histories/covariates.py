"""Covariates in long data: which may be in the formula, and their values in any period."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._designs.guards import span
from jaxic._designs.histories.periods import Periods, agree
from jaxic._designs.reading import Reading
from jaxic._formulas.aliases import called, column_of
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.running import rows_so_far
from jaxic._formulas.table import Table
from jaxic._formulas.terms import calls, variables
from jaxic._tables.columns import comparable


def check_covariates(reading: Reading, table: Table) -> None:
    """Refuse one that the treatment may change, which a marginal model must not hold fixed."""
    periods, parsed, frame = reading.periods, reading.parsed, table.frame
    places = {
        "the formula": [term for side in parsed.right_sides for term in side],
        "stabilize": parsed.numerator or [],
    }
    for place, terms in places.items():
        for name in sorted(variables(terms, frame.columns) - {*reading.request.treatments}):
            values = comparable(frame[name])
            if periods.is_fixed(values) or periods.by_time(values) is not None:
                continue
            if frame[name].dtype.kind != "f" or periods.trend(values) is None:
                raise InputError(
                    f"{name!r} is in {place}, but changes over time in a way that time alone does "
                    "not explain. The treatment may change it, so it belongs among the "
                    "confounders. Use its baseline value or, if it is made from the treatment, "
                    "write it with lag() and cum()."
                )


def summed_from_zero(reading: Reading, table: Table, confounders: Matrix) -> str | None:
    """Adding c to a column adds c times the rows so far to its sum, which a model may not span."""
    summed = (
        c.args[0] for c in calls(reading.parsed.confounders[0]) if called(c) == "cum" and c.args
    )
    for name in (column_of(node.id) for node in summed if isinstance(node, ast.Name)):
        if (
            name in table.frame
            and name != reading.request.treatment
            and not table.frame[name].isin([0, 1]).all()
        ):
            count, basis = rows_so_far(reading.periods.person) + 1.0, span(confounders.values)
            if np.linalg.norm(count - basis @ (count @ basis)) > 1e-6 * np.linalg.norm(count):
                return (
                    f"cum({name}) sums from the column's own zero, so the weights depend on its "
                    f"origin. Add the number of rows so far, such as {reading.request.time!r}, to "
                    f"the confounders or, if that zero has a meaning, write cum(I({name}))."
                )
    return None


def over_time(
    periods: Periods, frame: pd.DataFrame, names: list[str], people: np.ndarray
) -> pd.DataFrame:
    """The first rows `people` in every period, with each named covariate as it would be then."""
    length = len(periods.period_labels)
    index = np.tile(np.arange(length), len(people))
    new = frame.iloc[people.repeat(length)].reset_index(drop=True)
    for name in names:
        if not periods.is_fixed(comparable(frame[name])):
            new[name] = _changed_by_time(periods, frame[name], new[name], index)
    return new


def _changed_by_time(periods: Periods, seen: pd.Series, start: pd.Series, index: np.ndarray) -> Any:
    values = comparable(seen)
    if agree(values, values[periods.first_in_period][periods.index]).all():
        return seen.array[periods.first_in_period[index]]
    if seen.dtype.kind == "f" and (trend := periods.trend(values)) is not None:
        return start + trend[index]
    raise InputError(
        f"People reach their periods at different values of {seen.name!r}, so its later values "
        "under a regime are unknown. Measure time from each person's start, on one schedule."
    )
