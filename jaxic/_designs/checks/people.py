"""Signs that rows which count as separate people are not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxic._designs.reading.reading import Reading
from jaxic._formulas.terms import variables

# What mice, Stata, SAS and SPSS call the column that numbers their completed tables.
_NUMBERING = {".imp", "_mi_m", "_mj", "_imputation_", "imputation_"}
_DISTINCT = 20  # so many counts share a divisor by chance once in a million times


def stacked_tables(reading: Reading) -> str | None:
    """Whatever was not imputed is the same in each table, so its counts share a divisor."""
    frame, request = reading.users_rows, reading.request
    named = [name for name in frame.columns if name.lower() in _NUMBERING]
    numbering = next((name for name in named if len(_counts(frame[[name]])) > 1), None)
    if numbering is None:
        if request.cluster or request.frequency or (copies := _copies(reading)) < 2:
            return None
        sizes = ((name, _counts(frame[[name]])) for name in _plain_columns(frame))
        even = (name for name, own in sizes if len(own) == copies and not np.ptp(own))
        numbering = next((name for name in even if name not in request.treatments), None)
    return (
        "The table looks like a stack of copies of the same people, as multiple imputation makes"
        + f", numbered by {numbering!r}" * (numbering is not None)
        + f". Its {len(frame):,} rows count as different people, so standard errors are far too "
        "small and the choice is too large. Pass "
        + f"imputation={numbering!r}" * (numbering is not None)
        + "the column that numbers them as imputation=" * (numbering is None)
        + " or, "
        "if the rows are repeated measures, pass each person's id as cluster=."
    )


def _copies(reading: Reading) -> int:
    frame = reading.users_rows
    outcome = (
        reading.surv.reads if reading.coding.surv else variables(reading.parsed.response, frame)
    )
    known = [*outcome, *reading.request.treatments]
    counts = _counts(frame[known])
    others = (name for name in _plain_columns(frame) if name not in known)
    if len(counts) >= _DISTINCT or np.gcd.reduce(counts) < 2:
        return int(np.gcd.reduce(counts))
    finer = (_counts(frame[[*known, name]]) for name in others)
    return max((int(np.gcd.reduce(own)) for own in finer if len(own) >= _DISTINCT), default=1)


def _counts(columns: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(columns, index=False).value_counts(sort=False).to_numpy()


def _plain_columns(frame: pd.DataFrame) -> Iterator[str]:
    """Those that can be compared: with a name of their own, and no lists as values."""
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if frame[name].iloc[:100].map(pd.api.types.is_hashable).astype(bool).all():
            yield name


def rows_without_an_id(reading: Reading) -> str | None:
    """A person's rows follow on: each starts where one with no event stops."""
    frame, request = reading.users_rows, reading.request
    if request.id is not None or len(reading.surv.clock) < 2:
        return None
    start, stop, events, *_ = reading.surv.spells(frame)
    later, open_ends = start[start > start.min()], stop[~events.any(1)]
    if np.isin(later, open_ends).sum() < (least := max(10, len(start) / 20)):
        return None

    def follow_on(name: str) -> bool:
        group = pd.factorize(frame[name])[0]
        order = np.lexsort((start, group))
        is_next = np.diff(group[order]) == 0
        joins = (start[order[1:]] == stop[order[:-1]])[is_next]
        return len(joins) >= least and joins.mean() > 0.9

    used = variables(reading.parsed.predictors, frame)
    names = sorted(_plain_columns(frame), key=lambda name: (name != request.cluster, name in used))
    name = next(filter(follow_on, names), None)
    unmatched = (
        pd.Series(later).value_counts().sub(pd.Series(open_ends).value_counts(), fill_value=0)
    )
    if name is None and unmatched.max() > 0:
        return None
    return (
        "Rows start where others stop, as one person's do. Without id=, each row counts as a "
        "person who enters late, with a weight of their own, so estimates and curves are wrong. "
        f"Pass id={'...' if name is None or name in used else repr(name)}, the column of people."
    )
