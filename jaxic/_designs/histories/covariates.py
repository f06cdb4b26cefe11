"""Covariates in long data: which may be in the formula, and their values in any period."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._designs.design import Sample
from jaxic._designs.reading.periods import Periods, agree
from jaxic._designs.reading.reading import Reading
from jaxic._engine.rank import span
from jaxic._formulas.aliases import called, column_of
from jaxic._formulas.running import rows_so_far
from jaxic._formulas.terms import calls, variables
from jaxic._tables.columns import assigned, by_position, comparable


def check_covariates(reading: Reading) -> None:
    """Refuse one that the treatment may change, which a marginal model must not hold fixed."""
    periods, parsed, frame = reading.periods, reading.parsed, reading.table.frame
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


def summed_from_zero(sample: Sample) -> str | None:
    """Adding c to a column adds c times the rows so far to its sum, which a model may not span."""
    reading, confounders, table = sample.reading, sample.exposed.confounders, sample.reading.table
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
                    f"origin. Add the number of rows so far, such as {reading.coding.clock!r}, to "
                    f"the confounders or, if that zero has a meaning, write cum(I({name}))."
                )
    return None


class OverTime:
    """The covariates `names` of any people in any period, as they would be then."""

    def __init__(self, periods: Periods, frame: pd.DataFrame, names: list[str]) -> None:
        self._frame, self._shared, self._trends = frame, dict[str, Any](), dict[str, np.ndarray]()
        for name in names:
            if periods.is_fixed(values := comparable(seen := frame[name])):
                continue
            if agree(values, values[periods.first_in_period][periods.index]).all():
                self._shared[name] = seen.array[periods.first_in_period]
            elif seen.dtype.kind == "f" and (trend := periods.trend(values)) is not None:
                self._trends[name] = trend
            else:
                raise InputError(
                    f"People reach their periods at different values of {name!r}, so its later "
                    "values under a regime are unknown. Measure time from each person's start, on "
                    "one schedule."
                )

    def of(self, first_rows: np.ndarray, length: int) -> pd.DataFrame:
        """A row for each of those people and each of the first `length` periods."""
        index = np.tile(np.arange(length), len(first_rows))
        new = by_position(self._frame.take(first_rows.repeat(length)))
        changed = {name: values[index] for name, values in self._shared.items()}
        changed |= {name: new[name] + trend[index] for name, trend in self._trends.items()}
        return assigned(new, changed)
