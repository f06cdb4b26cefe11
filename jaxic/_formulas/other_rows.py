"""Terms that read other rows than their own, as `x - x.mean()` and `x.cumsum()` do."""

import ast
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxic._base.errors import InputError
from jaxic._formulas.aliases import called, shown
from jaxic._formulas.table import Table
from jaxic._formulas.terms import calls, code_of, uses_of

_BY_ROW = frozenset({
    *TRANSFORMS, "abs", "between", "clip", "cum", "fillna", "first", "isna", "notna", "where",
    *(name for name, f in vars(np).items() if isinstance(f, np.ufunc) and not f.signature),
})  # fmt: skip
_ALONG_THE_ROWS = frozenset({
    "accumulate", "bfill", "cummax", "cummin", "cumprod", "cumsum", "diff", "ewm", "expanding",
    "ffill", "interpolate", "pct_change", "roll", "rolling", "shift",
})  # fmt: skip
SPELLING = (
    "Within a person, write lag(x) for a shift, cum(x) for a running sum, I(x - lag(x)) for a "
    "difference, and I(cum(x) > 0) for 'ever'."
)


@functools.lru_cache(maxsize=1024)
def is_by_row(code: str) -> bool:
    """Whether its text shows that a row's value depends on no other person's rows."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        if isinstance(node, ast.Call) and called(node) not in _BY_ROW:
            return False
        if isinstance(node, ast.Attribute) and node not in functions:
            if getattr(node.value, "id", None) not in ("np", "contr"):
                return False
        elif isinstance(node, ast.Subscript | ast.MatMult | ast.Lambda | ast.comprehension):
            return False
    return True


def check_order_and_frequency(terms: Sequence[Term], table: Table, role: str) -> None:
    """Refuse a term whose values change with the order of the people, or as rows are repeated."""
    for factor in code_of(terms):
        if is_by_row(factor.expr) or not uses_of(factor, table.frame.columns):
            continue
        if _runs_across_people(factor, table):
            advice = SPELLING
            if table.person is None:
                advice = "Compute it as a column first or, with id= and time=, use lag() or cum()."
            raise InputError(
                f"In {role}, {shown(factor.expr)!r} runs on from one person's rows into the next "
                f"person's, so it depends on the order of the table. {advice}"
            )
        if table.frequency is not None and not _allows_for_frequency(factor, table):
            raise InputError(
                f"In {role}, {shown(factor.expr)!r} depends on other rows, and takes no account of "
                "their frequency. Use center() or scale(), or compute it as a column first."
            )


def _runs_across_people(factor: Factor, table: Table) -> bool:
    made = {called(call) for call in calls([Term([factor])])}
    if table.person is not None and made & _ALONG_THE_ROWS and "groupby" not in made:
        return True
    person = np.arange(len(table.frame)) if table.person is None else table.person
    places = np.random.default_rng(0).permutation(person.max() + 1)
    order, state = np.argsort(places[person], kind="stable"), dict[str, Any]()
    values = table.evaluated(factor, state)
    return not _same(values, order, table.rows(order).evaluated(factor, state))


def _allows_for_frequency(factor: Factor, table: Table) -> bool:
    assert table.frequency is not None
    # Where the repeated rows would be too many, any uneven repetition shows the dependence.
    counts = (
        table.frequency.astype(int) if table.can_repeat else 1 + np.arange(len(table.frame)) % 3
    )
    rows, state = np.arange(len(counts)).repeat(counts), dict[str, Any]()
    repeated = table.rows(rows).evaluated(factor, state)
    return _same(table.evaluated(factor, state), rows, repeated)


def _same(values: Any, rows: np.ndarray, other: Any) -> bool:
    """Whether `other` holds those rows of `values`."""
    values, other = (getattr(part, "__wrapped__", part) for part in (values, other))
    if isinstance(values, Mapping):
        return all(_same(part, rows, other[key]) for key, part in values.items())
    if not np.ndim(values):
        return True
    first, second = np.asarray(values)[rows], np.asarray(other)
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=1e-7, atol=1e-9 * size, equal_nan=True)
