"""The rows that can answer a request, and what the options read from each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, warn
from jaxic._designs.reading.periods import Periods
from jaxic._designs.reading.roles import Parsed
from jaxic._designs.request import Request, is_given
from jaxic._formulas.running import lagged
from jaxic._formulas.terms import Use, uses
from jaxic._tables import columns


class Kept(NamedTuple):
    positions: np.ndarray  # in the frame as it was given; in long data, in time order
    observed: np.ndarray  # whether each of those has an outcome
    n_dropped: int
    periods: Periods | None
    gaps: dict[str, np.ndarray]  # for each column, where it was missing before rows were dropped
    cautions: tuple[str, ...] = ()

    def only(self, wanted: np.ndarray) -> "Kept":
        return self._replace(
            positions=self.positions[wanted],
            observed=self.observed[wanted],
            n_dropped=self.n_dropped + int((~wanted).sum()),
            periods=self.periods and self.periods[wanted],
        )


def usable_rows(
    request: Request,
    parsed: Parsed,
    frame: pd.DataFrame,
    order: tuple[np.ndarray, Periods] | None,
    further: Mapping[str, np.ndarray],
) -> Kept:
    """Rows that count for nothing are simply absent. Incomplete ones are dropped, and counted.

    `order` sorts long data, and gives their periods. `further` says, under a name, which rows lack
    something else that they need.
    """
    positions, periods = order or (np.arange(len(frame)), None)
    for name in filter(None, (request.weights, request.frequency)):
        values = columns.numbers(columns.column(frame, name))[positions]
        if periods and not periods.is_fixed(np.nan_to_num(values)):
            raise InputError(f"The weights {name!r} sample people, so cannot change within one.")
        if (values == 0).all():
            raise InputError(f"Column {name!r} is zero in every row.")
        positions, periods = positions[values != 0], periods and periods[values != 0]

    def missing(use: Use) -> np.ndarray:
        gaps = columns.is_missing(columns.column(frame, use.column))[positions]
        return lagged(periods.person, gaps, use.lag) if periods and use.lag else gaps

    outcomes = uses(parsed.response, frame.columns)
    unseen = np.zeros(len(positions), bool)
    for use in outcomes:
        unseen |= missing(use) & (not use.fills_gaps)
    needed = [
        # The dropout column may be blank where nobody could leave, so its design judges that.
        *(
            Use(name)
            for name in (*request.treatments, *request.role_columns)
            if name != request.dropout
        ),
        *sorted(uses(parsed.predictors_needed(request), frame.columns)),
        *map(Use, request.features if request.features and request.missing != "keep" else ()),
        *([] if is_given(request.censoring) or periods else outcomes),
    ]
    gaps: dict[str, Any] = {name: lacks[positions] for name, lacks in further.items()}
    for use in dict.fromkeys(use for use in needed if not use.fills_gaps):
        gaps[use.column] = gaps.get(use.column, False) | missing(use)
    incomplete = np.any([*gaps.values()], axis=0)
    used = ~(periods.so_far(incomplete) if periods else incomplete)
    if not used.all():
        counts = ", ".join(f"{name!r} {rows.sum():,}" for name, rows in gaps.items() if rows.any())
        found = f"{incomplete.sum():,} of {len(used):,} rows have missing values ({counts})."
        if request.missing == "raise" or not used.any():
            raise InputError(f"{found} Fill them in, or leave out those rows or columns.")
        later = (
            f"Each ends its person's history, so {(~used).sum():,} rows are"
            if periods
            else "They are"
        )
        warn(f"{found} {later} dropped from every model.")
    kept = Kept(positions, ~unseen, 0, periods, gaps).only(used)
    if request.dropout is not None:
        marks = columns.numbers(columns.column(frame, request.dropout))[positions]
        if count := (marks[~used] == 1).sum():
            caution = (
                f"{count:,} of the dropped rows are marked in {request.dropout!r}, so nothing "
                "weights for the loss of those people. Mark each one's last complete row instead."
            )
            return kept._replace(cautions=(caution,))
    return kept


def per_row(request: Request, frame: pd.DataFrame) -> dict[str, Any]:
    """The keywords of `Data` that columns give."""
    names = {role: getattr(request, role) for role in ("weights", "offset", "trials", "frequency")}
    arrays = {
        role: columns.numbers(columns.column(frame, name))
        for role, name in names.items()
        if name is not None
    }
    if (arrays.get("weights", np.zeros(1)) < 0).any():
        raise InputError(f"The weights {request.weights!r} must not be negative.")
    for role, least in (("trials", 1), ("frequency", 0)):
        counts = arrays.get(role, np.ones(1))
        if ((counts < least) | (counts != counts.round())).any():
            raise InputError(
                f"The {role} {names[role]!r} must be whole numbers of at least {least}."
            )
    if request.cluster is not None:
        arrays["cluster"], distinct = pd.factorize(columns.column(frame, request.cluster))
        if len(distinct) < 2:
            raise InputError(f"The cluster column {request.cluster!r} has one value only.")
    return arrays
