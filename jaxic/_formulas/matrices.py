"""Matrices from terms."""

import ast
import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from jaxic._base.errors import InputError, JaxicError, first_line, listing
from jaxic._formulas import running
from jaxic._formulas.algebra import INTERCEPT, MAX_COLUMNS, too_wide
from jaxic._formulas.aliases import called, shown
from jaxic._formulas.other_rows import check_order_and_frequency
from jaxic._formulas.table import Table
from jaxic._formulas.terms import calls, code_of, uses_of, variables

MAX_LEVELS = 200
_BASES = ("bs", "cc", "cr", "cs", "poly")


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """How one right-hand side becomes columns, with what it learnt from the data held fixed."""

    terms: list[Term]
    names: list[str]
    positions: dict[Term, list[int]]  # of each term's columns, with those of any twin
    reads: dict[Term, set[str]]  # the columns of the data that each term is made from
    twins: frozenset[int]  # the columns that mark the rows on which a lag has no value
    spanning: frozenset[str]  # the factors whose columns, if all are kept, add up to one
    spec: Any  # formulaic's record of categories, centring and knots

    def at(self, table: Table, role: str = "the formula") -> np.ndarray:
        """The columns for any rows."""
        if (values := _plain_products(self.terms, table.frame)) is not None:
            return values
        table = table.for_terms(self.terms)
        with explained(role, self.terms):
            matrix = self.spec.get_model_matrix(table.frame, context=table.context)
        return self.finished(matrix, table, role)

    def finished(self, matrix: Any, table: Table, role: str) -> np.ndarray:
        """formulaic's matrix, as finite numbers that are zero where a lag has no value."""
        try:
            values = np.asarray(matrix, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"A term of {role} gives text. Wrap it in C(): {error}") from error
        for term in self.terms:
            if (count := running.rows_without_a_value(term)) and table.person is not None:
                values = np.require(values, requirements="W")
                first_rows = running.rows_so_far(table.person) < count
                values[np.ix_(first_rows, self.spec.term_indices[term])] = 0.0
        finite = np.asarray(np.isfinite(values).all(0))
        if not finite.all():
            bad = listing(name for name, ok in zip(self.names, finite, strict=True) if not ok)
            raise InputError(f"In {role}, {bad} is infinite or undefined for some rows.")
        return values


class Matrix(NamedTuple):
    values: np.ndarray
    names: list[str]
    encoding: Encoding | None = None  # unless columns were added by hand


def build(terms: Sequence[Term], table: Table, role: str, limit: int = MAX_COLUMNS) -> Matrix:
    """The columns of `terms`. `role` names them in messages, and `limit` is the most allowed."""
    terms, table = list(Formula(list(terms))), table.for_terms(terms)
    twins = {term: running.twin(term) for term in terms if running.rows_without_a_value(term)}
    formula = Formula(list(dict.fromkeys([*terms, *twins.values()])))
    # On the rows that are set to zero afterwards, a term may well be undefined.
    options = {"output": "numpy", "na_action": "ignore" if twins else "raise"}
    with explained(role, terms):
        spanning = _surveyed(terms, table, role, limit)
        check_order_and_frequency(terms, table, role)
        matrix = formula.get_model_matrix(table.frame, context=table.context, **options)
        if table.frequency is not None and any(matrix.model_spec.transform_state.values()):
            repeated = table.repeated().frame  # knots and centres are those of the repeated rows
            spec = formula.get_model_matrix(repeated, context=table.context, **options).model_spec
            matrix = spec.get_model_matrix(table.frame, context=table.context)
    spec = matrix.model_spec
    names = [_name(str(name), table.whole) for name in spec.column_names]
    if len(names) > limit:
        raise too_wide(role, len(names))
    if len(repeats := pd.Index(names)[pd.Index(names).duplicated()]):
        raise InputError(f"Two columns of {role} would be named {repeats[0]!r}. Rename that one.")
    own = spec.term_indices
    extra = {term: own[twin] for term, twin in twins.items()}
    positions = {term: [*own[term], *extra.get(term, ())] for term in terms}
    marking = frozenset(j for each in extra.values() for j in each)
    reads = {term: variables([term], table.frame.columns) for term in terms}
    encoding = Encoding(terms, names, positions, reads, marking, spanning, spec)
    return Matrix(encoding.finished(matrix, table, role), names, encoding)


def _plain_products(terms: Sequence[Term], frame: pd.DataFrame) -> np.ndarray | None:
    """None unless every term only multiplies columns of finite numbers.

    formulaic gives the same, but its fixed cost is most of the time of a study's small samples.
    """
    factors = {factor for term in terms for factor in term.factors} - {*INTERCEPT.factors}
    if not all(own.eval_method.value == "lookup" and own.expr in frame for own in factors):
        return None
    read = {factor: frame[factor.expr] for factor in factors}
    if any(series.dtype != np.float64 for series in read.values()):
        return None
    values = np.ones((len(terms), len(frame)))
    with np.errstate(all="ignore"):
        for product, term in zip(values, terms, strict=True):
            for factor in term.factors:
                product *= read[factor].to_numpy() if factor in read else 1
    return values.T if np.isfinite(values).all() else None


def _name(name: str, whole: str | None) -> str:
    """As the user wrote it, with period 1 as `C(t)[T.1]` though the column holds floats."""
    if whole is None:
        return shown(name)
    level = rf"(C\(`?{re.escape(whole)}`?(?:,.*?)?\)\[(?:\w\.)?-?\d+)\.0\]"
    return re.sub(level, r"\1]", shown(name))


@contextlib.contextmanager
def explained(role: str, terms: Sequence[Term]) -> Iterator[None]:
    """Whatever goes wrong in evaluating those terms becomes an error with a remedy."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:  # a term may run any code
        if isinstance(cause := error.__cause__ or error, JaxicError):
            raise cause from None
        found = shown(first_line(error))
        raise InputError(f"Cannot evaluate {role}: {found}{_advice(terms, found)}") from error


def _advice(terms: Sequence[Term], fault: str) -> str:
    nodes = [n for f in code_of(terms) for n in ast.walk(ast.parse(f.expr, mode="eval"))]
    functions = {called(call) for call in calls(terms)}
    remedies = {
        "For a power, write **, not ^.": any(isinstance(node, ast.BitXor) for node in nodes),
        "Join conditions in brackets, as (x > 0) & (x < 5), with | for 'or' and ~ for 'not'.": any(
            isinstance(node, ast.BoolOp | ast.Not) or len(getattr(node, "ops", ())) > 1
            for node in nodes
        ),
        "To look back within a person, write lag(x) or cum(x).": functions
        & {"cumsum", "diff", "shift"},
        "bs() ends where its data do. To go on beyond them, as a current age does in a curve, "
        "write cr(x, df=4), which goes on in a line, or bs(x, df=4, extrapolation='extend').": "bs"
        in functions
        and "bounds" in fault,
    }
    return "".join(f" {remedy}" for remedy, applies in remedies.items() if applies)


def _surveyed(terms: Sequence[Term], table: Table, role: str, limit: int) -> frozenset[str]:
    """Refuse too many columns before any are made. Returns the factors that span an intercept."""
    for call in calls(terms):
        sizes = [*call.args[1:], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
        for size in sizes if called(call) in _BASES else ():
            if (
                isinstance(size, ast.Constant)
                and isinstance(size.value, int)
                and size.value > limit
            ):
                raise too_wide(role, size.value)
    found = {f: _survey(f, table, role) for f in {f for term in terms for f in term.factors}}
    total = sum(math.prod(found[factor][0] for factor in term.factors) for term in terms)
    if total > limit:
        raise too_wide(role, total)
    return frozenset(factor.expr for factor, (_, spans) in found.items() if spans)


def _survey(factor: Factor, table: Table, role: str) -> tuple[int, bool]:
    """The fewest columns that a factor gives, and whether they span an intercept."""
    if factor.eval_method.value == "literal":
        return 1, False
    values = table.evaluated(factor)
    about = getattr(values, "__formulaic_metadata__", None)
    values, spans = getattr(values, "__wrapped__", values), bool(about and about.spans_intercept)
    if isinstance(values, Mapping):
        return max(1, len(values) - 1), spans
    if np.ndim(values) != 1:
        return math.prod(np.shape(values)[1:]), spans
    series = pd.Series(values)
    if pd.api.types.is_numeric_dtype(series.dtype) and not (
        about and about.kind.value == "categorical"
    ):
        return 1, False
    read = uses_of(factor, table.frame.columns)
    name = read[0].column if len(read) == 1 and read[0].as_factor else shown(factor.expr)
    if series.isna().any():
        raise InputError(f"In {role}, {name!r} has no level in {series.isna().sum():,} rows.")
    if (levels := series.nunique()) > min(MAX_LEVELS, max(table.n_units // 2, 10)):
        raise InputError(
            f"In {role}, {name!r} is a factor with {levels:,} levels; the limit is {MAX_LEVELS}, "
            "and half the rows. If it identifies units or groups, leave it out or pass it as "
            "`cluster`. Otherwise merge its levels."
        )
    return max(1, levels - 1), True
