"""Every formula of a request, parsed, and checked for columns in the wrong role."""

import ast
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxic._base.errors import InputError, listing
from jaxic._designs.request import Request, is_given
from jaxic._formulas import algebra
from jaxic._formulas.aliases import called, column_of, free_names
from jaxic._formulas.running import argument
from jaxic._formulas.scope import Scope
from jaxic._formulas.terms import calls, right_side, uses, variables, words
from jaxic._runtime.trees import Node
from jaxic._weighting.known import KnownPropensity

REGIME = "regime"  # what formulas call the label of a regime


class Parsed(NamedTuple):
    response: list[Term]
    right_sides: list[list[Term]]  # the formula's, and then each listed candidate's
    confounders: list[list[Term]]  # for each treatment
    outcome: list[Term] | None
    censoring: list[Term] | None
    numerator: list[Term] | None
    rules: dict[Any, Term]  # for each regime that is an expression

    @property
    def predictors(self) -> list[Term]:
        sides = [*self.right_sides, *self.confounders, self.outcome, self.censoring, self.numerator]
        sides.append([*self.rules.values()])
        return [term for side in sides for term in side or ()]

    def predictors_needed(self, request: Request) -> list[Term]:
        """Those that a row must have. Learners may take confounders that are missing."""
        return (self._replace(confounders=[]) if request.missing == "keep" else self).predictors


def with_callers_columns(
    request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
) -> pd.DataFrame:
    """A vector of the caller's, with a value for each row, serves as a column."""
    texts = [request.formula, request.outcome_model, request.censoring, request.stabilize]
    confounders = request.confounders
    texts += confounders.values() if isinstance(confounders, Mapping) else [confounders]
    texts += request.candidates if isinstance(request.candidates, list | tuple) else []
    for name in words(" ".join(text for text in texts if isinstance(text, str))):
        value: Any = caller.get(name)
        is_vector = isinstance(value, np.ndarray | pd.Series) and value.shape == (len(frame),)
        if is_vector and name not in frame.columns:
            if isinstance(value, pd.Series) and not value.index.equals(frame.index):
                raise InputError(
                    f"The series {name!r} has another index than the data. Align them."
                )
            frame = frame.assign(**{name: getattr(value, "array", value).copy()})
    return frame


def parse_request(
    request: Request, names: Collection[str], scope: Scope, arms: Collection[Any]
) -> Parsed:
    """`names` are the columns that `.` may stand for, and `arms` the treatment's values."""
    left, right = algebra.split(request.formula, "the formula", scope)
    if not left:
        raise InputError(f"The formula needs an outcome, as in 'y ~ {request.formula}'.")
    # `Surv(...)` is read by itself, and gives no terms.
    response = [] if request.is_timed else algebra.left_terms(left, scope)
    taken = {*variables(response, scope.columns), *request.role_columns}
    others = [name for name in names if name not in taken]
    covariates = [name for name in others if name not in request.treatments]

    def side(given: Any, role: str) -> list[Term] | None:
        is_switch = not is_given(given) or isinstance(given, int | np.bool_)
        is_model = isinstance(given, Node) or hasattr(given, "fit")
        return None if is_switch or is_model else right_side(given, role, scope, covariates)

    formula = algebra.right_terms(right, "the formula", scope, others)
    limit = algebra.MAX_FEATURES if request.has_only_learners else algebra.MAX_COLUMNS
    parsed = Parsed(
        response,
        [formula, *_listed(request.candidates, left, response, scope, others)],
        [right_side(c, "confounders", scope, covariates, limit) for c in _confounders(request)],
        side(request.outcome_model, "outcome_model"),
        side(request.censoring, "censoring"),
        side(request.stabilize, "stabilize"),
        _rules(request, response, scope, arms),
    )
    _check_roles(parsed, request, scope.columns)
    return parsed


def _confounders(request: Request) -> list[Any]:
    given = request.confounders
    is_learned = request.features and request.has_only_learners
    if given is None and not (isinstance(request.propensity, KnownPropensity) or is_learned):
        raise InputError("Give confounders=, such as 'age + sex', or '1' if there are none.")
    if not isinstance(given, Mapping):
        if len(request.treatments) > 1:
            raise InputError(
                "Each treatment has its own confounders, so give a mapping such as "
                f"{{{request.treatments[0]!r}: 'age', {request.treatments[1]!r}: 'age + x1'}}."
            )
        return ["1" if given is None else given]
    given = {str(name): side for name, side in given.items()}
    if given.keys() != set(request.treatments):
        raise InputError(
            f"confounders must have one entry for each of {listing(request.treatments)}."
        )
    return [given[name] for name in request.treatments]


def _listed(
    candidates: Any, outcome: str, response: list[Term], scope: Scope, others: list[str]
) -> list[list[Term]]:
    if candidates is None:
        return []
    if not isinstance(candidates, list | tuple) or not candidates:
        raise InputError("candidates must be a list of one or more formulas.")
    sides = []
    for text in candidates:
        left, right = algebra.split(text, "the candidate", scope)
        is_repeated = not left or "".join(left.split()) == "".join(outcome.split())
        if (
            left
            and not is_repeated
            and (not response or algebra.left_terms(left, scope) != response)
        ):
            raise InputError(f"The candidate {text!r} has another outcome than the formula.")
        sides.append(algebra.right_terms(right, "the candidate", scope, others))
    return sides


def _check_roles(parsed: Parsed, request: Request, names: Collection[str]) -> None:
    def now(terms: list[Term] | None) -> set[str]:
        """A person's earlier treatments and outcomes are covariates like any other."""
        return {
            use.column for use in uses(terms or [], names) if not (request.has_periods and use.lag)
        }

    for k, treatment in enumerate(request.treatments):
        if treatment in variables(parsed.response, names):
            raise InputError(f"{treatment!r} cannot be both the treatment and the outcome.")
        barred = {
            "the confounders" + f" of {earlier!r}" * request.is_wide: side
            for earlier, side in zip(request.treatments[: k + 1], parsed.confounders, strict=False)
        }
        barred["outcome_model, which is fitted within each arm"] = parsed.outcome or []
        barred["stabilize"] = parsed.numerator or []
        for place, terms in barred.items():
            if treatment in now(terms):
                earlier = f" Its earlier values are lag({treatment}) and lag(cum({treatment}))."
                advice = earlier if request.has_periods else " Remove it."
                raise InputError(f"The treatment {treatment!r} cannot be in {place}.{advice}")
    if barred_features := {*request.treatments, *variables(parsed.response, names)} & {
        *(request.features or ())
    }:
        raise InputError(
            f"{min(barred_features)!r} is the treatment or the outcome, so it cannot be in "
            "features."
        )
    places = {
        "the confounders": [term for side in parsed.confounders for term in side],
        "outcome_model, which is fitted within each arm": parsed.outcome,
        "the censoring model": parsed.censoring,
        "stabilize": parsed.numerator,
        "the formula's right-hand side": [term for side in parsed.right_sides for term in side],
    }
    for place, side in places.items():
        # A change score such as I(after - before) may adjust for its baseline.
        for term in parsed.response:
            if (own := variables([term], names)) and own <= now(side):
                raise InputError(f"The outcome {min(own)!r} cannot be in {place}. Remove it.")
    if not request.has_periods and any(called(c) == "lag" for c in calls(parsed.predictors)):
        raise InputError("lag() looks back within a person, so it needs id= and time=.")


def _rules(
    request: Request, response: list[Term], scope: Scope, arms: Collection[Any]
) -> dict[Any, Term]:
    """The regimes that are expressions. Text that names an arm is a constant."""
    rules, names = {}, {str(arm) for arm in arms}
    unknown_yet = {*variables(response, scope.columns), request.treatment, request.dropout}
    for label, text in (request.regimes or {}).items():
        if not isinstance(text, str) or text in names:
            continue
        try:
            tree = ast.parse(scope.with_aliases(text.strip()), mode="eval")
        except SyntaxError as error:
            raise InputError(
                f"The regime {label!r} is {text!r}, which is neither an expression nor an arm of "
                f"{request.treatment!r}: {listing(sorted(names))}."
            ) from error
        if isinstance(tree.body, ast.Name) and column_of(tree.body.id) not in scope.columns:
            continue  # to be refused as an arm that the data lack
        _start_lags_as_missing(tree, request.treatment)
        rules[label] = Term([Factor(scope.resolved(ast.unparse(tree)), eval_method="python")])
        for use in uses([rules[label]], scope.columns):
            if use.column in unknown_yet and not use.lag:
                raise InputError(
                    f"The regime {label!r} reads {use.column!r} in its own period, which is not "
                    f"known when the treatment is decided. Write lag({use.column})."
                )
    return rules


def _start_lags_as_missing(tree: ast.AST, treatment: str) -> None:
    """Before a person's first row, other columns than the treatment have no value."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    summed = [call.args[0] for call in calls if called(call) == "cum"]
    for call in calls:
        read = {column_of(name.id) for name in free_names(call.args[0])} - {"lag", "cum", "np"}
        if called(call) == "lag" and read != {treatment} and not argument(call, 2, "fill"):
            fill = ast.parse("0" if call in summed else "np.nan", mode="eval").body
            call.keywords.append(ast.keyword("fill", fill))
