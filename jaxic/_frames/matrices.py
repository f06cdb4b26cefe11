"""Design matrices from terms."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, first_line, listing
from jaxic._frames import formulas

MAX_LEVELS = 200
MAX_COLUMNS = 400


class Matrix(NamedTuple):
    values: np.ndarray
    names: list[str]
    spec: Any  # formulaic's record of categories, centring and knots


def build(terms: Sequence[Term], frame: pd.DataFrame, role: str) -> Matrix:
    _refuse_oversized(terms, frame, role)
    with _explained(role):
        matrix = Formula(list(terms)).get_model_matrix(
            frame, context={}, output="numpy", na_action="raise"
        )
    names = [str(name) for name in matrix.model_spec.column_names]
    if len(names) > MAX_COLUMNS:
        raise _too_wide(role, len(names))
    return Matrix(_finite(matrix, names, role), names, matrix.model_spec)


def rebuild(spec: Any, frame: pd.DataFrame) -> np.ndarray:
    """The same columns for other rows, with what was learnt from the data held fixed."""
    with _explained("the formula"):
        return _finite(spec.get_model_matrix(frame, context={}), spec.column_names, "the formula")


@contextlib.contextmanager
def _explained(role: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise InputError(f"Cannot evaluate {role}: {first_line(error)}") from error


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


def _refuse_oversized(terms: Sequence[Term], frame: pd.DataFrame, role: str) -> None:
    def width(factor: Any) -> int:
        counts = [1]
        for use in formulas.uses_of(factor, frame.columns):
            series = frame[use.column]
            is_whole = use.as_factor or factor.expr == use.column
            if use.as_factor or (is_whole and isinstance(series.dtype, pd.CategoricalDtype)):
                levels = series.nunique()
                if levels > min(MAX_LEVELS, max(len(frame) // 2, 10)):
                    raise InputError(
                        f"In {role}, {use.column!r} is a factor with {levels:,} levels; the limit "
                        f"is {MAX_LEVELS}, and half the rows. If it identifies units or groups, "
                        "leave it out or pass it as `cluster`. Otherwise merge its levels."
                    )
                counts.append(levels - 1)
        return max(counts)

    total = sum(math.prod(width(factor) for factor in term.factors) for term in terms)
    if total > MAX_COLUMNS:
        raise _too_wide(role, total)


def _too_wide(role: str, count: int) -> InputError:
    return InputError(
        f"There are {count:,} or more columns in {role}; the limit is {MAX_COLUMNS}. Remove "
        "interactions between factors, or merge their levels."
    )
