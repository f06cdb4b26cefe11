"""Parsing formulas, and finding the columns that they read."""

import ast
import builtins
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from jaxic._base.errors import InputError, first_line, unknown

INTERCEPT = Term([Factor("1", eval_method="literal")])


class Use(NamedTuple):
    """One appearance of a column in a formula."""

    column: str
    as_factor: bool  # it is the whole argument of C(), so only its labels matter


def parse(text: Any, role: str) -> tuple[list[Term] | None, list[Term]]:
    """The terms to the left of `~`, if there is one, and those to the right."""
    if not isinstance(text, str):
        raise InputError(f"{role} must be text such as 'y ~ a + b', not {type(text).__name__}.")
    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"Cannot read {role} {text!r}: {first_line(error)}") from error
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", formula)
    if not all(isinstance(term, Term) for term in (*right, *(left or ()))):
        raise InputError(f"{role} {text!r} has several parts. Join its terms with +.")
    return (None if left is None else list(left)), list(right)


def right_side(given: str | Sequence[str], role: str) -> list[Term]:
    """The terms of a right-hand side, or of a list of column names, which are never evaluated."""
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        return [INTERCEPT, *(Term([Factor(name, eval_method="lookup")]) for name in given)]
    left, right = parse(given, role)
    if left:
        raise InputError(
            f"{role} takes only a right-hand side, such as 'age + sex', not {given!r}."
        )
    return right


def label(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def factors(term: Term) -> frozenset[str]:
    return frozenset(f.expr for f in term.factors if f.eval_method.value != "literal")


def uses(terms: Iterable[Term], columns: Collection[str]) -> list[Use]:
    return [use for term in terms for factor in term.factors for use in uses_of(factor, columns)]


def variables(terms: Iterable[Term], columns: Collection[str]) -> set[str]:
    return {use.column for use in uses(terms, columns)}


def uses_of(factor: Factor, columns: Collection[str]) -> list[Use]:
    kind = factor.eval_method.value
    found = {"literal": [], "lookup": [Use(factor.expr, False)]}.get(kind)
    if found is None:
        found = _uses_in_code(factor.expr, columns)
    for use in found:
        if use.column not in columns:
            raise unknown("column", use.column, columns)
    return found


def _uses_in_code(code: str, columns: Collection[str]) -> list[Use]:
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    wrapped = {call.args[0] for call in calls if _is_call(call, "C")}
    bound = {
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _is_call(node, "Q"):
            found.append(Use(str(getattr(node.args[0], "value", "")), node in wrapped))
        elif isinstance(node, ast.Name) and node not in called and node.id not in bound:
            name = aliases.get(node.id, node.id)
            if name in columns or not (name in TRANSFORMS or hasattr(builtins, name)):
                found.append(Use(name, node in wrapped))
    return found


def _is_call(call: ast.Call, name: str) -> bool:
    return isinstance(call.func, ast.Name) and call.func.id == name and bool(call.args)


def written(terms: Sequence[Term]) -> str:
    """A right-hand side that parses back to `terms`."""

    def quoted(factor: Factor) -> str:
        kind = factor.eval_method.value
        if kind == "lookup" and not factor.expr.isidentifier():
            return f"`{factor.expr}`"
        is_call = re.fullmatch(r"[\w.]+\(.*\)", factor.expr)
        return f"{{{factor.expr}}}" if kind == "python" and not is_call else factor.expr

    parts = [":".join(map(quoted, term.factors)) for term in terms if term != INTERCEPT]
    return " + ".join(parts or ["1"] if INTERCEPT in terms else ["0", *parts])
