"""`lag` and `cum`, which look back within a person's rows.

What they give for the time before a person's first row depends on what they are applied to:

- The treatment was the untreated arm, or a dose of 0. So `lag(a == "high")` starts as False, and
  `cum(a)` counts from that arm, however the arms are coded.
- Any other column had no value. A term that holds its lag is zero on those rows, and has a twin
  with their indicator in the lag's place, so that the column's origin changes no result.

A function sees only values, so each call is renamed, as it is parsed, to say which case it is.
"""

import ast
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.utils.stateful_transforms import stateful_eval

from jaxic._base.errors import InputError, check_count
from jaxic._formulas.aliases import (
    RUNNING,
    VARIABLE,
    aliased_columns,
    called,
    column_of,
    free_names,
)
from jaxic._formulas.value_labels import Codes, coded_columns

_OF_TREATMENT, _OF_OTHER = f"{RUNNING}t", f"{RUNNING}o"
_CUM_OF_ARMS, _FIRST = f"{RUNNING}a_cum", f"{RUNNING}_first"


class Running:
    """The meaning of `lag` and `cum` in one analysis of long data.

    Attributes:
        untreated: One row that holds the treatment as it was before any person's first row.
        counts_periods: Whether `cum` of the treatment counts treated periods, and sums no codes.
        starts_from_untreated: Whether any formula depends on `untreated`.
    """

    def __init__(self, treatment: str, codes: Codes) -> None:
        self.treatment, self._codes = treatment, codes
        self.untreated = pd.Series([0.0])
        self.counts_periods = self.starts_from_untreated = False
        self._names: dict[str, str | None] = {}  # of renamed lags, with the treatment's expression

    def mark(self, node: ast.AST, variables: Mapping[str, Any], summed: bool = False) -> None:
        """Rename the calls in `node`. `variables` holds the caller's, and `summed` is in `cum`."""
        name = called(node) if isinstance(node, ast.Call) and node.args else ""
        for child in ast.iter_child_nodes(node):
            self.mark(child, variables, summed or name == "cum")
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return
        if name == "cum" and self._is_arm(node.args[0]):
            node.func.id, self.starts_from_untreated = _CUM_OF_ARMS, True
        if name != "lag" or argument(node, 2, "fill") is not None:
            return
        if _columns(node.args[0]) == {self.treatment}:
            code = ast.unparse(node.args[0])
            node.func.id = f"{_OF_TREATMENT}{code.encode().hex()}_lag"
            self._names[node.func.id], self.starts_from_untreated = code, True
        elif not summed:  # a sum has nothing to add for the time before the first row
            node.func.id = f"{_OF_OTHER}{_steps(node, variables)}_lag"
            self._names[node.func.id] = None

    def functions(self, person: np.ndarray, others: Mapping[str, Any]) -> dict[str, Any]:
        """What formulas call on rows that belong to `person`. `others` are their other names."""
        found = {
            "lag": functools.partial(_lag, person),
            "cum": functools.partial(_cum, person),
            _CUM_OF_ARMS: lambda values: _cum(person, self._amounts(values)),
            _FIRST: lambda k: 1.0 * (rows_so_far(person) < k),
        }
        for name, code in self._names.items():
            if code is None:
                found[name] = functools.partial(_lag_without_a_start, person)
            else:
                found[name] = functools.partial(_lag, person, fill=self._before(code, others))
        return found

    def _is_arm(self, node: ast.AST) -> bool:
        """Whether it gives the treatment's own labels, now or earlier."""
        if isinstance(node, ast.Call) and node.args and called(node) == "lag":
            return self._is_arm(node.args[0])
        is_quoted = isinstance(node, ast.Call) and called(node) == "Q"
        return (is_quoted or isinstance(node, ast.Name)) and _columns(node) == {self.treatment}

    def _amounts(self, values: Any) -> Any:
        """What each period adds to `cum` of the treatment."""
        start = self.untreated.iloc[0]
        start = self._codes.get(self.treatment, {}).get(start, start)
        if self.counts_periods:
            return np.asarray(values, object) != start
        return values - start if isinstance(start, float) else values

    def _before(self, code: str, others: Mapping[str, Any]) -> Any:
        """The value of an expression of the treatment, for a person who has had no period yet."""

        def unchanged(values: Any, k: int = 1, fill: Any = None) -> Any:
            return values if fill is None else pd.Series([fill])

        names: dict[str, Any] = dict.fromkeys(["lag", *self._names], unchanged)
        names |= dict.fromkeys(["cum", _CUM_OF_ARMS], lambda values: pd.Series([0.0]))
        row = dict.fromkeys([self.treatment, *aliased_columns(code)], self.untreated)
        row |= coded_columns(code, row, self._codes)
        with np.errstate(all="ignore"):
            value = stateful_eval(code, {**others, **names, **row}, {}, {}, None)
        return np.asarray(getattr(value, "__wrapped__", value)).flat[0]


def argument(call: ast.Call, position: int, name: str) -> ast.expr | None:
    named = (keyword.value for keyword in call.keywords if keyword.arg == name)
    return call.args[position] if len(call.args) > position else next(named, None)


def rows_without_a_value(term: Term) -> int:
    """On how many of a person's first rows the term lacks the value of some lag."""
    return max(map(_depth_of, term.factors), default=0)


def twin(term: Term) -> Term:
    """The term with an indicator of those rows in place of its lags."""
    indicator = Factor(f"{_FIRST}({rows_without_a_value(term)})", eval_method="python")
    kept = [each for factor in term.factors for each in _without_lags(factor)]
    return Term([indicator, *kept])


def _without_lags(factor: Factor) -> list[Factor]:
    """The factor if it has a value on every row, or else what I(lag(x) * z) multiplies a lag by."""
    if not _depth_of(factor):
        return [factor]
    node = ast.parse(factor.expr, mode="eval").body
    parts = [node.args[0] if isinstance(node, ast.Call) and called(node) == "I" else node]
    while isinstance(product := parts[0], ast.BinOp) and isinstance(product.op, ast.Mult):
        parts = [product.left, product.right, *parts[1:]]
    kept = [part for part in parts if not _depth(part) and _columns(part)]
    return [Factor(f"I({ast.unparse(part)})", eval_method="python") for part in kept]


def _depth_of(factor: Factor) -> int:
    return _depth(ast.parse(factor.expr, mode="eval")) if _OF_OTHER in factor.expr else 0


def _depth(node: ast.AST) -> int:
    inner = max(map(_depth, ast.iter_child_nodes(node)), default=0)
    if not (isinstance(node, ast.Call) and called(node) == "lag"):
        return inner
    name = getattr(node.func, "id", "")
    if name.startswith(_OF_OTHER):
        return inner + int(name.removeprefix(_OF_OTHER).removesuffix("_lag"))
    return inner and inner + getattr(argument(node, 1, "k"), "value", 1)


def _steps(call: ast.Call, variables: Mapping[str, Any]) -> int:
    given = argument(call, 1, "k") or ast.Constant(1)
    known = {VARIABLE + name: value for name, value in variables.items()}
    k = stateful_eval(ast.unparse(given), known, {}, {}, None)
    check_count("The k of lag()", k)
    return int(k)


def _columns(node: ast.AST) -> set[str]:
    calls = [each for each in ast.walk(node) if isinstance(each, ast.Call)]
    names = [name.id for name in free_names(node) if all(name is not c.func for c in calls)]
    quoted = [getattr(c.args[0], "value", None) for c in calls if called(c) == "Q" and c.args]
    return {name for name in [*map(column_of, names), *quoted] if name not in (None, "np")}


def rows_so_far(person: np.ndarray) -> np.ndarray:
    """How many rows of its person come before each row."""
    rows = np.arange(len(person))
    return rows - np.maximum.accumulate(np.where(np.diff(person, prepend=-1) != 0, rows, 0))


def lagged(person: np.ndarray, values: np.ndarray, k: int = 1, fill: Any = None) -> np.ndarray:
    """The value k rows back. Before a person's first row it is `fill`, or else zero."""
    earlier = values[np.maximum(np.arange(len(person)) - k, 0)]
    return np.where(
        rows_so_far(person) >= k, earlier, values.dtype.type(0) if fill is None else fill
    )


def cumulative(person: np.ndarray, values: np.ndarray) -> np.ndarray:
    return pd.Series(values, dtype=np.float64).groupby(person).cumsum(skipna=False).to_numpy()


def _lag(person: np.ndarray, values: Any, k: int = 1, fill: Any = None) -> pd.Series:
    check_count("The k of lag()", k)
    series = pd.Series(getattr(values, "__wrapped__", values))
    if series.dtype.kind in "biuf":
        return pd.Series(lagged(person, series.to_numpy(np.float64), k, fill), dtype=np.float64)
    labels = series.astype("category").array
    fill = labels.categories[0] if fill is None else fill
    if not np.ndim(fill) and not pd.isna(fill) and fill not in labels.categories:
        labels = labels.add_categories([fill])
    starts = labels.categories.get_indexer(np.atleast_1d(np.asarray(fill, object)))
    return pd.Series(
        pd.Categorical.from_codes(lagged(person, labels.codes, k, starts), dtype=labels.dtype)
    )


def _lag_without_a_start(person: np.ndarray, values: Any, k: int = 1) -> pd.Series:
    """The person's first value stands in, so that levels, knots and logarithms stay valid."""
    series = pd.Series(getattr(values, "__wrapped__", values)).bfill()
    first = np.arange(len(person)) - rows_so_far(person)
    return _lag(person, values, k, series.to_numpy()[first])


def _cum(person: np.ndarray, values: Any) -> pd.Series:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        raise InputError("cum() sums numbers. To count the periods in an arm, write cum(a == 'x').")
    return pd.Series(cumulative(person, np.asarray(values, np.float64)))
