"""Checks on long data: gaps, dropout, outcomes and covariates over time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, warn
from jaxic._frames import columns, formulas
from jaxic._frames.matrices import Table
from jaxic._frames.periods import Periods
from jaxic._frames.sample import Reading


class Dropout(NamedTuple):
    lost: np.ndarray
    after_the_outcome: bool  # of the row that marks it


def _periods(reading: Reading) -> Periods:
    assert reading.kept.periods is not None
    return reading.kept.periods


def _first(reading: Reading, rows: np.ndarray) -> str:
    request, row = reading.request, int(np.argmax(rows))
    who = reading.frame[request.id].iloc[row]
    return f"{request.id} {who} at {request.time} {_periods(reading).labels[row]}"


def check_gaps(reading: Reading, numerator_lags: bool) -> None:
    looks_back = {formulas.called(c) for c in formulas.calls(reading.parsed.predictors)} & {
        "lag",
        "cum",
    }
    if (looks_back or numerator_lags) and (gaps := _periods(reading).after_a_gap).any():
        reader = f"{min(looks_back)}()" if looks_back else "the numerator's previous treatment"
        raise InputError(
            f"{gaps.sum():,} rows follow a gap in their person's periods, first for "
            f"{_first(reading, gaps)}, and {reader} would span it. Add the missing rows, end those "
            "histories at the gap, or number each person's visits and pass that as time=."
        )


def read_dropout(reading: Reading) -> Dropout | None:
    if (name := reading.request.dropout) is None:
        return None
    values, observed = columns.numbers(columns.column(reading.frame, name)), reading.kept.observed
    if not np.isin(values, (0, 1)).all():
        raise InputError(
            f"The dropout column {name!r} must be 1 on a last row before loss, else 0."
        )
    lost = values == 1
    if (early := lost & ~_periods(reading).is_last).any():
        raise InputError(
            f"There are rows after a dropout: {name!r} is 1 for {_first(reading, early)}, which is "
            "not that person's last row. Remove the later rows, or mark only the last."
        )
    if not lost.any():
        warn(f"Nobody drops out by {name!r}, so no dropout model is fitted.")
        return None
    if observed[lost].any() and not observed[lost].all():
        raise InputError(
            f"The outcome is missing on {(~observed[lost]).sum():,} of the {lost.sum():,} rows "
            f"that {name!r} marks, so it is unclear whether people left before or after it. Make "
            "it missing on all of them, or on none."
        )
    return Dropout(lost, bool(observed[lost].all()))


def check_outcomes(reading: Reading, dropout: Dropout | None) -> list[str]:
    """Refuse an outcome that is not its row's own. Returns cautions about missing ones."""
    periods, observed, (name, y, *_) = _periods(reading), reading.kept.observed, reading.response
    later = observed & ~periods.is_first & observed[periods.first_row]
    if later.sum() >= 10 and (y[later] == y[periods.first_row[later]]).all():
        raise InputError(
            f"The outcome {name!r} is the same on all of each person's rows, so it looks like an "
            "end-of-study outcome that was copied onto them. Keep it on the last row, and make it "
            "missing on the others."
        )
    expected = periods.is_last if (observed <= periods.is_last).all() else np.ones(len(y), bool)
    seen_then = np.bincount(periods.index, observed)[periods.index] > 0
    absent = expected & ~observed & (seen_then | periods.is_last)
    absent &= True if dropout is None else ~dropout.lost
    if not absent.any():
        return []
    found = f"{absent.sum():,} rows lack the outcome {name!r}, first for {_first(reading, absent)}."
    if reading.request.missing == "raise":
        raise InputError(f"{found} Fill it in, or mark those people with dropout=.")
    return [f"{found} They add no loss, and nothing weights for them. Mark losses with dropout=."]


def ends_at_event(reading: Reading) -> bool:
    y, periods = reading.response.y, reading.kept.periods
    if periods is None or y.ndim > 1 or "trials" in reading.per_row or reading.response.categories:
        return False
    is_binary = np.isin(y[reading.kept.observed], (0, 1)).all()
    on_every_row = reading.kept.observed[~periods.is_last].all()
    return bool(is_binary and on_every_row and not (y[~periods.is_last] == 1).any())


def check_covariates(reading: Reading, table: Table) -> None:
    periods, parsed, frame = _periods(reading), reading.parsed, table.frame
    places = {
        "the formula": [term for side in parsed.right_sides for term in side],
        "stabilize": parsed.numerator or [],
    }
    for place, terms in places.items():
        for name in sorted(
            formulas.variables(terms, frame.columns) - {*reading.request.treatments}
        ):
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


def comparable(series: pd.Series) -> Any:
    return series.to_numpy() if series.dtype.kind == "f" else pd.factorize(series)[0]
