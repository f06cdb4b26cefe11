"""The terms of a formula, and the columns that they read."""

import ast
import builtins
import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxic._base.errors import InputError, unknown
from jaxic._formulas import algebra
from jaxic._formulas.algebra import INTERCEPT
from jaxic._formulas.aliases import called, column_of, free_names, shown
from jaxic._formulas.running import argument
from jaxic._formulas.scope import Scope
from jaxic._tables.columns import is_name

# A term that calls one of these on a column says for itself what a missing value there means.
_FILLING = frozenset({
    "combine_first", "fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull",
})  # fmt: skip


class Use(NamedTuple):
    """One appearance of a column in a formula."""

    column: str
    as_factor: bool = False  # it is the whole argument of C(), so only its labels matter
    fills_gaps: bool = False
    lag: int = 0  # how many of a person's rows back it is read


def right_side(
    given: Any,
    role: str,
    scope: Scope | None = None,
    others: Sequence[str] = (),
    limit: int = algebra.MAX_COLUMNS,
) -> list[Term]:
    """The terms of a right-hand side, or of column names, which are never evaluated."""
    if isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping):
        names = list(given)
        if getattr(given, "ndim", 1) != 1 or not all(map(is_name, names)):
            raise InputError(f"{role} must be text such as 'age + sex', or a list of column names.")
        names = sorted(map(str, names)) if isinstance(given, set | frozenset) else names
        return [INTERCEPT, *map(algebra.lookup, dict.fromkeys(map(str, names)))]
    scope = scope or Scope()
    left, right = algebra.split(given, role, scope)
    if left:
        raise InputError(
            f"{role} takes only a right-hand side, such as 'age + sex', not {given!r}."
        )
    return algebra.right_terms(right, role, scope, others, limit)


def words(text: str) -> list[str]:
    """The identifiers in `text`, other than those that are called or are keywords of a call."""
    return list(dict.fromkeys(re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))", text)))


def label(term: Term) -> str:
    return ":".join(_label(factor) for factor in term.factors)


def _label(factor: Factor) -> str:
    return shown(factor.expr) if factor.eval_method.value == "python" else factor.expr


def factors(term: Term) -> frozenset[str]:
    return frozenset(f.expr for f in term.factors if f.eval_method.value != "literal")


def uses(terms: Iterable[Term], columns: Collection[str]) -> list[Use]:
    return [use for term in terms for factor in term.factors for use in uses_of(factor, columns)]


def variables(terms: Iterable[Term], columns: Collection[str]) -> set[str]:
    return {use.column for use in uses(terms, columns)}


def uses_of(factor: Factor, columns: Collection[str]) -> list[Use]:
    kind = factor.eval_method.value
    found = {"literal": [], "lookup": [Use(factor.expr)]}.get(kind)
    if found is None:
        found = [
            use
            for use in _uses_in_code(factor.expr)
            if use.column in columns
            or not (use.column in TRANSFORMS or hasattr(builtins, use.column))
        ]
    for use in found:
        if use.column not in columns:
            raise unknown("column", use.column, columns)
    return found


def code_of(terms: Iterable[Term]) -> list[Factor]:
    """The distinct factors that are Python expressions, and not plain columns."""
    found = (f for term in terms for f in term.factors if f.eval_method.value == "python")
    return list(dict.fromkeys(found))


def calls(terms: Iterable[Term]) -> list[ast.Call]:
    nodes = (node for f in code_of(terms) for node in ast.walk(ast.parse(f.expr, mode="eval")))
    return [node for node in nodes if isinstance(node, ast.Call)]


@functools.lru_cache(maxsize=1024)
def _uses_in_code(code: str) -> tuple[Use, ...]:
    tree = ast.parse(code, mode="eval")
    made = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    columns: dict[ast.AST, str | None] = {
        node: column_of(node.id)
        for node in free_names(tree)
        if all(node is not c.func for c in made)
    }
    columns |= {
        c: str(getattr(c.args[0], "value", "")) for c in made if called(c) == "Q" and c.args
    }
    wrapped = {call.args[0] for call in made if called(call) == "C" and call.args}
    filled = {columns.get(node) for c in made if called(c) in _FILLING for node in ast.walk(c)}
    lags = dict.fromkeys(columns, 0)
    for call in made:
        if called(call) == "lag" and call.args:
            k = getattr(argument(call, 1, "k"), "value", 1)
            for node in set(ast.walk(call.args[0])) & lags.keys():
                lags[node] += k if isinstance(k, int) else 1
    return tuple(
        Use(name, node in wrapped, name in filled, lags[node])
        for node, name in columns.items()
        if name is not None
    )


def written(terms: Sequence[Term]) -> str:
    """A right-hand side that parses back to `terms`."""

    def quoted(factor: Factor) -> str:
        kind, text = factor.eval_method.value, _label(factor)
        if kind == "lookup" and not text.isidentifier():
            return f"`{text}`"
        return (
            f"{{{text}}}" if kind == "python" and not re.fullmatch(r"[\w.]+\(.*\)", text) else text
        )

    parts = [":".join(map(quoted, term.factors)) for term in terms if term != INTERCEPT]
    return " + ".join(parts or ["1"] if INTERCEPT in terms else ["0", *parts])


def learns_from_its_rows(terms: Sequence[Term]) -> bool:
    """Whether any of them may hold knots or a centre, as any function but a few plain ones may."""
    names = {called(call) for call in calls(terms) if isinstance(call.func, ast.Name)}
    return bool(names - {"C", "I", "Q", "lag", "cum", "log", "exp", "abs", "Treatment"})
