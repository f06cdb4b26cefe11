"""Regimes as users write them: constants, lists, and rules on the history."""

import ast
import numbers
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxic._base.errors import InputError, first_line, listing
from jaxic._designs.request import Request
from jaxic._formulas.aliases import called, column_of, free_names
from jaxic._formulas.running import argument
from jaxic._formulas.scope import Scope
from jaxic._formulas.table import Table
from jaxic._formulas.terms import uses, variables
from jaxic._tables.arms import ArmLabels

REGIME = "regime"  # what formulas call the label


def are_numbers(labels: Collection[Any]) -> bool:
    return all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in labels)


def with_regime_column(request: Request, frame: pd.DataFrame) -> pd.DataFrame:
    """With a stand-in for the label, so that formulas can name it."""
    if REGIME in frame.columns:
        raise InputError(f"Formulas call the regime's label {REGIME!r}, so rename that column.")
    return frame.assign(**{REGIME: 0.0})


def parse_rules(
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


def arms_of_rule(label: Hashable, rule: Term, table: Table, arms: ArmLabels) -> np.ndarray:
    """The code of the arm that it gives each row, or NaN where it leaves the decision open."""
    try:
        with np.errstate(all="ignore"):
            found = table.for_terms([rule]).evaluated(rule.factors[0])
        values = np.broadcast_to(np.asarray(getattr(found, "__wrapped__", found)), len(table.frame))
    except InputError:
        raise
    except Exception as error:  # a rule may run any code
        raise InputError(f"Cannot evaluate the regime {label!r}: {first_line(error)}") from error
    # NumPy turns a condition into 0 and 1, and NaN into text, when `where` mixes them.
    is_condition = values.dtype == bool or (
        values.dtype.kind == "f" and all(isinstance(arm, str) for arm in arms.labels)
    )
    if not is_condition or not np.isin(values[~pd.isna(values)], (0, 1)).all():
        return arms_of(
            label, np.where(values.astype(object) == "nan", np.nan, values.astype(object)), arms
        )
    if len(arms.labels) > 2:
        raise InputError(
            f"The regime {label!r} is a condition, but there are {len(arms.labels)} arms. Write "
            "np.where(condition, one arm, another)."
        )
    treated = arms.needing_treated(f"The regime {label!r}")
    return np.where(pd.isna(values), np.nan, np.where(values == 1, treated, 1 - treated))


def arms_of(label: Hashable, values: Any, arms: ArmLabels) -> np.ndarray:
    """The codes of some arms' labels, and NaN for a missing value."""
    which, distinct = pd.factorize(np.asarray(values, object))
    if absent := [value for value in distinct if value not in arms.labels]:
        raise InputError(
            f"The regime {label!r} gives {absent[0]!r}, an arm that nobody has. The arms of "
            f"{arms.column!r} are {listing(arms.labels)}."
        )
    return np.array([*map(arms.labels.index, distinct), np.nan])[which]
