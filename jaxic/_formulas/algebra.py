"""Parsing formulas. An operator that would come to nothing is refused, with the right spelling."""

import ast
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, OrderedSet, Term, Token

from jaxic._base.errors import InputError, first_line
from jaxic._formulas.aliases import column_of, shown
from jaxic._formulas.scope import Scope

INTERCEPT = Term([Factor("1", eval_method="literal")])
MAX_COLUMNS = 400
MAX_FEATURES = 2**20  # for learners, which need no limit but that of memory
_ARITHMETIC = "Outside I(), operators join and cross terms. For arithmetic, write I({})."


def lookup(name: str) -> Term:
    return Term([Factor(name, eval_method="lookup")])


def split(text: Any, role: str, scope: Scope) -> tuple[str | None, str]:
    """The text to the left of `~`, if there is any, and that to the right, with aliases."""
    if not isinstance(text, str):
        raise InputError(f"{role} must be text such as 'y ~ a + b', not {type(text).__name__}.")
    text = scope.with_aliases(text)
    try:
        tokens = [token for token in tokenize(text) if token.kind is Token.Kind.OPERATOR]
    except FormulaicError as error:
        raise _unreadable(role, text, error) from error
    if (tilde := next((token for token in tokens if "~" in token.token), None)) is None:
        return None, text
    at = text.index("~", tilde.source_start)
    return text[:at].strip() or None, text[at + 1 :]


def left_terms(text: str, scope: Scope) -> list[Term]:
    """`a + b` is an outcome with two parts. Any other arithmetic is Python's, as it is R's."""
    text = text.strip()
    code = f"I({text[1:-1]})" if text[:1] + text[-1:] == "{}" else text
    try:
        tree = ast.parse(code, mode="eval").body
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)) and "I(" not in code:
            tree = ast.parse(code.replace("^", "**"), mode="eval").body
    except SyntaxError:
        return [term for term in right_terms(text, "the outcome", scope) if term != INTERCEPT]
    parts: list[ast.expr] = []
    rest = tree
    while isinstance(rest, ast.BinOp) and isinstance(rest.op, ast.Add):
        parts, rest = [rest.right, *parts], rest.left
    parts = [rest, *parts]
    if not all(isinstance(part, ast.Name | ast.Call) for part in parts):
        return [_resolved(Factor(f"I({ast.unparse(tree)})", eval_method="python"), scope)]
    kinds = ["lookup" if isinstance(part, ast.Name) else "python" for part in parts]
    factors = (Factor(ast.unparse(p), eval_method=k) for p, k in zip(parts, kinds, strict=True))
    return [_resolved(factor, scope) for factor in factors]


def right_terms(
    text: str, role: str, scope: Scope, others: Sequence[str] = (), limit: int = MAX_COLUMNS
) -> list[Term]:
    """`others` are the columns that `.` stands for."""
    try:
        tree = DefaultFormulaParser().get_ast(text)
        terms = _Expansion(role, shown(text).strip(), scope, others, limit).of(tree, outermost=True)
    except (FormulaicError, SyntaxError) as error:
        raise _unreadable(role, text, error) from error
    if len({frozenset(_variable_factors(term)) for term in terms}) < len(terms):
        raise InputError(f"In {role}, a number stands for a term. " + _ARITHMETIC.format("x / 100"))
    return list(Formula(terms))


def _variable_factors(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def _resolved(factor: Factor, scope: Scope) -> Term:
    kind = factor.eval_method.value
    if kind == "lookup":
        return lookup(column_of(factor.expr) or factor.expr)
    return Term(
        [Factor(scope.resolved(factor.expr), eval_method=kind) if kind == "python" else factor]
    )


class _Expansion:
    def __init__(
        self, role: str, text: str, scope: Scope, others: Sequence[str], limit: int
    ) -> None:
        self.role, self.text, self.scope, self.others = role, text, scope, others
        self.limit = limit

    def of(self, node: Any, outermost: bool = False) -> list[Term]:
        # A long sum nests to the left, too deeply for recursion.
        steps: list[tuple[str, Any]] = []
        while not isinstance(node, Token) and len(node.args) == 2 and node.operator.symbol in "+-":
            node, steps = node.args[0], [(node.operator.symbol, node.args[1]), *steps]
        terms = self._single(node)
        for symbol, operand in steps:
            other = self.of(operand)
            if symbol == "+":
                terms = self._distinct([*terms, *other])
                continue
            if not set(other) & set(terms) and not (outermost and other == [INTERCEPT]):
                raise self._idle("-", terms[-1:], other)
            terms = [term for term in terms if term not in other]
        if outermost and (
            numbers := [t for t in terms if t != INTERCEPT and not _variable_factors(t)]
        ):
            raise InputError(
                f"In {self.role} {self.text!r}, {numbers[0]} is not a term. "
                + _ARITHMETIC.format(f"x * {numbers[0]}")
            )
        return terms

    def _single(self, node: Any) -> list[Term]:
        if isinstance(node, Token):
            return [_resolved(node.to_factor(), self.scope)]
        symbol, operands = node.operator.symbol, [self.of(arg) for arg in node.args]
        if symbol == ".":
            return self._distinct(map(lookup, self.others))
        if symbol in ("|", "~"):
            raise InputError(
                f"{self.role.capitalize()} {self.text!r} has several parts. Join its terms with +. "
                "There are no random effects: for groups of rows, pass cluster=."
            )
        if len(operands) == 1:
            if symbol == "-":
                raise self._idle("-", [], operands[0])
            return operands[0]
        left, right = operands
        if symbol in ("**", "^"):
            terms = self._power(left, right)
        else:
            self._check_size(len(left) * len(right), 20 * self.limit)
            terms = self._distinct(node.operator.to_terms(OrderedSet(left), OrderedSet(right)))
        is_idle = set(terms) <= {*left, *right} if symbol != ":" else left == right
        if is_idle and INTERCEPT not in (*right, *left[:1] * (len(left) == 1)):
            raise self._idle("**" if symbol == "^" else symbol.replace(":", "*"), left, right)
        return terms

    def _power(self, base: list[Term], power: list[Term]) -> list[Term]:
        if len(power) != 1 or not str(power[0]).isdigit():
            raise self._idle("**", base, power)
        terms = base
        for _ in range(min(int(str(power[0])), len(base)) - 1):
            terms = self._distinct(a * b for a, b in itertools.product(terms, base))
        # A number inside the brackets is arithmetic, as in (age + 5)**2.
        return terms if all(map(_variable_factors, base)) else base

    def _distinct(self, terms: Iterable[Term]) -> list[Term]:
        found: dict[Term, None] = {}
        for term in terms:
            found[term] = None
            self._check_size(len(found), 2 * self.limit)
        return list(found)

    def _check_size(self, count: int, limit: int) -> None:
        if count > limit:
            raise too_wide(self.role, self.limit + 1, self.limit)

    def _idle(self, symbol: str, left: list[Term], right: list[Term]) -> InputError:
        def written(terms: list[Term]) -> str:
            text = " + ".join("*".join(shown(f.expr) for f in term.factors) for term in terms)
            return f"({text})" if len(terms) > 1 else text

        left = [] if left == [INTERCEPT] else left
        meant = (
            f"{written(left)}{symbol if symbol == '**' else f' {symbol} '}{written(right)}".strip()
        )
        return InputError(
            f"In {self.role} {self.text!r}, {meant!r} changes no term. " + _ARITHMETIC.format(meant)
        )


def _unreadable(role: str, text: str, error: Exception) -> InputError:
    advice = " Put a comparison or other code inside I(), as in I(x > 0)." * (
        "operator" in str(error)
    )
    return InputError(
        f"Cannot read {role} {shown(text).strip()!r}: {shown(first_line(error))}{advice}"
    )


def too_wide(role: str, count: int, limit: int = MAX_COLUMNS) -> InputError:
    return InputError(
        f"There are {count:,} or more columns in {role}; the limit is {limit:,}. Remove "
        "interactions between factors, or merge their levels."
    )
