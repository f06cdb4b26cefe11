"""Design matrices from terms."""

import ast
import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxic._base.errors import InputError, JaxicError, first_line, listing
from jaxic._frames import formulas
from jaxic._frames.algebra import MAX_COLUMNS, too_wide
from jaxic._frames.scope import aliased_columns, shown

MAX_LEVELS = 200
_BASES = ("bs", "cc", "cr", "cs", "poly")
_MOST_REPEATED_ROWS = 5_000_000


class Table(NamedTuple):
    """Rows that formulas are evaluated on."""

    frame: pd.DataFrame
    context: Mapping[str, Any]
    frequency: np.ndarray | None = None


class Matrix(NamedTuple):
    values: np.ndarray
    names: list[str]
    spec: Any  # formulaic's record of categories, centring and knots


def build(terms: Sequence[Term], table: Table, role: str) -> Matrix:
    frame = _with_aliases(terms, table.frame)
    with _explained(role, terms):
        _refuse_oversized(terms, frame, table.context, role)
        options = {"context": table.context, "output": "numpy", "na_action": "raise"}
        matrix = Formula(list(terms)).get_model_matrix(frame, **options)
        spec = matrix.model_spec
        if table.frequency is not None and any(spec.transform_state.values()):
            spec = (
                Formula(list(terms)).get_model_matrix(_repeated(table, frame), **options).model_spec
            )
            matrix = spec.get_model_matrix(frame, context=table.context)
    names = names_of(spec)
    if len(names) > MAX_COLUMNS:
        raise too_wide(role, len(names))
    if repeated := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"Two columns of {role} would be named {repeated[0]!r}. Rename that one.")
    return Matrix(_finite(matrix, names, role), names, spec)


def rebuild(spec: Any, table: Table) -> np.ndarray:
    """The same columns for other rows, with what was learnt from the data held fixed."""
    with _explained("the formula", spec.formula):
        matrix = spec.get_model_matrix(
            _with_aliases(spec.formula, table.frame), context=table.context
        )
    return _finite(matrix, names_of(spec), "the formula")


def names_of(spec: Any) -> list[str]:
    return [shown(str(name)) for name in spec.column_names]


def _with_aliases(terms: Sequence[Term], frame: pd.DataFrame) -> pd.DataFrame:
    aliases = aliased_columns(" ".join(factor.expr for term in terms for factor in term.factors))
    return (
        frame.assign(**{alias: frame[name] for alias, name in aliases.items()})
        if aliases
        else frame
    )


def _repeated(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Knots and centres are those that the repeated rows would give."""
    assert table.frequency is not None
    if table.frequency.sum() > _MOST_REPEATED_ROWS:
        raise InputError(
            f"With frequencies that total over {_MOST_REPEATED_ROWS:,}, no knots or centres are "
            "learnt from the data. Compute those terms as columns first."
        )
    return frame.loc[frame.index.repeat(table.frequency.astype(int))].reset_index(drop=True)


@contextlib.contextmanager
def _explained(role: str, terms: Sequence[Term]) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:  # a term may run any code
        if isinstance(cause := error.__cause__ or error, JaxicError):
            raise cause from None
        advice = " For a power, write **, not ^." * any("^" in str(term) for term in terms)
        raise InputError(f"Cannot evaluate {role}: {shown(first_line(error))}{advice}") from error


def _finite(matrix: Any, names: Sequence[str], role: str) -> np.ndarray:
    try:
        values = np.asarray(matrix, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"A term of {role} gives text. Wrap it in C(): {error}") from error
    finite = np.asarray(np.isfinite(values).all(0))
    if not finite.all():
        bad = listing(name for name, ok in zip(names, finite, strict=True) if not ok)
        raise InputError(f"In {role}, {bad} is infinite or undefined for some rows.")
    return values


def _refuse_oversized(
    terms: Sequence[Term], frame: pd.DataFrame, context: Mapping[str, Any], role: str
) -> None:
    for call in formulas.calls(terms):
        sizes = [*call.args[1:], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
        for size in sizes if formulas.called(call) in _BASES else ():
            if (
                isinstance(size, ast.Constant)
                and isinstance(size.value, int)
                and size.value > MAX_COLUMNS
            ):
                raise too_wide(role, size.value)
    widths = {
        f: _width(f, frame, context, role) for f in {f for term in terms for f in term.factors}
    }
    total = sum(math.prod(widths[factor] for factor in term.factors) for term in terms)
    if total > MAX_COLUMNS:
        raise too_wide(role, total)


def _width(factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any], role: str) -> int:
    """The fewest columns that a factor gives, found before any are made."""
    kind, name = factor.eval_method.value, shown(factor.expr)
    if kind == "literal":
        return 1
    if kind == "lookup":
        values = frame[factor.expr]
    else:
        read = formulas.uses_of(factor, frame.columns)
        name = read[0].column if len(read) == 1 and read[0].as_factor else name
        names = TRANSFORMS | dict(context) | dict(frame.items())
        values = stateful_eval(factor.expr, names, {}, {}, None)
    declared = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, Mapping):
        return max(1, len(values) - 1)
    if np.ndim(values) != 1:
        return math.prod(np.shape(values)[1:])
    series = pd.Series(values)
    if (
        pd.api.types.is_numeric_dtype(series.dtype)
        and getattr(declared, "value", "") != "categorical"
    ):
        return 1
    if (levels := series.nunique()) > min(MAX_LEVELS, max(len(frame) // 2, 10)):
        raise InputError(
            f"In {role}, {name!r} is a factor with {levels:,} levels; the limit is {MAX_LEVELS}, "
            "and half the rows. If it identifies units or groups, leave it out or pass it as "
            "`cluster`. Otherwise merge its levels."
        )
    return max(1, levels - 1)
