"""Completed tables, from a list or from a stack as mice, Stata, SAS and SPSS save one."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, listing
from jaxic._tables import columns

_STATAS_ID = "_mi_id"
_ORIGINAL = {"0", "0.0", "original data"}  # the last is SPSS's label
_MANY_VALUES = 20


def completed_tables(given: Any, name: str | None, ids: Collection[str]) -> dict[Any, pd.DataFrame]:
    """By their number, each with its rows in the order of the first one's.

    `name` is the column that numbers a stack, and `ids` are any that are known to name people.
    """
    if name is None:
        tables = {k: columns.as_pandas(table) for k, table in enumerate(given, 1)}
    elif isinstance(given, list | tuple):
        raise InputError("A list of tables needs no column to number them, so omit imputation=.")
    else:
        tables = _split(columns.as_pandas(given), name)
    if len(tables) < 2:
        raise InputError(
            "Pooling needs two or more imputations, since one hides how uncertain the imputed "
            f"values are, and here there {'is one' if tables else 'are none'}. Make 20 or more."
        )
    (label, first), *others = tables.items()
    for other, table in others:
        if len(table) != len(first) or {*table.columns} != {*first.columns}:
            raise InputError(
                f"Imputation {other} has {len(table):,} rows and {table.shape[1]} columns, where "
                f"imputation {label} has {len(first):,} and {first.shape[1]}. Each must hold the "
                "same people, whole."
            )
    return dict(zip(tables, _aligned([*tables.values()], ids), strict=True))


def _split(frame: pd.DataFrame, name: str) -> dict[Any, pd.DataFrame]:
    numbers = columns.column(frame, name)
    if gaps := columns.is_missing(numbers).sum():
        raise InputError(f"Column {name!r} is blank in {gaps:,} rows, which are in no imputation.")
    levels, rest = columns.labels(numbers), frame.drop(columns=name)
    tables = {own: rest[levels.codes == k] for k, own in enumerate(levels.categories.tolist())}
    zero = next((own for own in tables if str(own).lower() in _ORIGINAL), None)
    if zero is None or len(tables) == 1:
        return tables
    original, completed = tables[zero], {k: v for k, v in tables.items() if k != zero}
    if not (_gaps(original) > np.max([*map(_gaps, completed.values())], axis=0)).any():
        return tables
    if any(len(table) >= len(original) for table in completed.values()):
        return completed
    if _STATAS_ID not in frame.columns:
        raise InputError(
            "The imputations have fewer rows than the original, as in Stata's mlong layout. Keep "
            f"its column {_STATAS_ID!r}, or run 'mi convert flong' before saving."
        )
    # In that layout, an imputation holds only the rows that were incomplete.
    is_complete = ~original[_STATAS_ID].isin(pd.concat(completed.values())[_STATAS_ID])
    return {k: pd.concat([original[is_complete], table]) for k, table in completed.items()}


def _gaps(table: pd.DataFrame) -> np.ndarray:
    return np.array([columns.is_missing(series).sum() for _, series in table.items()])


def _aligned(tables: list[pd.DataFrame], ids: Collection[str]) -> list[pd.DataFrame]:
    """Rows are matched by whatever was not imputed, and otherwise by their order."""
    first, keys, overlaps, strays = tables[0], [], [], {}
    for name in first.columns[~first.columns.duplicated(keep=False)]:
        try:
            codes, distinct = pd.factorize(pd.concat([table[name] for table in tables]))
        except TypeError:  # such as a column of lists
            continue
        codes = codes.reshape(len(tables), -1) + 1
        counts = np.array([np.bincount(own, minlength=len(distinct) + 1) for own in codes])
        overlap = counts.min(0).sum() / len(first)
        if overlap < 1 and (
            name in ids or (counts.max() == 1 and overlap and _holds_labels(first[name]))
        ):
            strays[name] = distinct[(np.ptp(counts, axis=0) > 0)[1:]][:5].tolist()
        keys += [codes] * bool(overlap == 1 and len(distinct) > 1)
        if (seen := np.count_nonzero(counts[0])) > _MANY_VALUES:
            overlaps.append(np.count_nonzero(counts.min(0)) / seen)
    # Where another column tells all the rows apart, what looks like an id was imputed.
    are_matched = any(len(np.unique(codes[0])) == len(first) for codes in keys)
    for name, values in strays.items():
        if name in ids or not are_matched:
            raise InputError(
                f"The imputations hold different people: they differ in the rows whose {name!r} is "
                f"{listing(values, 4)}. Each must hold the same ones."
            )
    if overlaps and max(overlaps) < 0.05:
        raise InputError(
            "The tables share hardly any value, so they hold different people, and are no "
            "imputations of one table. To analyse them together, join them with pandas.concat."
        )
    if not keys:
        return tables
    # An imputed 0/1 column may have the same counts by chance, so the finest columns lead.
    orders = np.lexsort(np.array(sorted(keys, key=np.max)))
    return [
        table.iloc[own[np.argsort(orders[0])]] for table, own in zip(tables, orders, strict=True)
    ]


def _holds_labels(series: pd.Series) -> bool:
    return not columns.holds_numbers(series) or bool((series % 1 == 0).all())
