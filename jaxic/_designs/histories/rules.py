"""Regimes as users write them: constants, lists, and rules on the history."""

import ast
import numbers
from collections.abc import Collection, Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxic._base.errors import InputError, listing
from jaxic._formulas import matrices
from jaxic._formulas.other_rows import check_order_and_frequency
from jaxic._formulas.table import Table
from jaxic._tables.arms import ArmLabels


def are_numbers(labels: Collection[Any]) -> bool:
    return all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in labels)


def arms_of_rule(label: Hashable, rule: Term, table: Table, arms: ArmLabels) -> np.ndarray:
    """The code of the arm that it gives each row, or NaN where it leaves the decision open."""
    table, role = table.for_terms([rule]), f"the regime {label!r}"

    def values_of(node: ast.expr) -> np.ndarray:
        factor = Factor(ast.unparse(node), eval_method="python")
        with matrices.explained(role, [rule]):
            check_order_and_frequency([Term([factor])], table, role)
            found = table.evaluated(factor)
            return np.broadcast_to(getattr(found, "__wrapped__", found), len(table.frame))

    def codes(node: ast.expr, rows: np.ndarray) -> np.ndarray:
        # `np.where` would give a condition, a label and NaN one type, so each side is read alone.
        match node:
            case ast.Call(ast.Attribute(ast.Name("np"), "where"), [condition, chosen, other]):
                holds = values_of(condition).astype(bool)
                return np.where(holds, codes(chosen, rows & holds), codes(other, rows & ~holds))
        found = np.full(len(rows), np.nan)
        found[rows] = _arms_of_values(label, values_of(node)[rows], arms)
        return found

    return codes(ast.parse(rule.factors[0].expr, mode="eval").body, np.ones(len(table.frame), bool))


def _arms_of_values(label: Hashable, values: np.ndarray, arms: ArmLabels) -> np.ndarray:
    """Arithmetic turns a condition into 0 and 1, which no named arm can be."""
    are_named = all(isinstance(arm, str) for arm in arms.labels)
    may_be_a_condition = values.dtype == bool or (values.dtype.kind == "f" and are_named)
    if may_be_a_condition and np.isin(values[~np.isnan(values)], (0, 1)).all():
        return _of_a_condition(label, values.astype(float), arms)
    if values.dtype.kind == "U":  # NumPy writes NaN among text as text
        values = np.where(values == "nan", np.array(np.nan, object), values.astype(object))
    return arms_of(label, values, arms)


def _of_a_condition(label: Hashable, holds: np.ndarray, arms: ArmLabels) -> np.ndarray:
    if np.isnan(holds).all():
        return holds
    if len(arms.labels) > 2:
        raise InputError(
            f"The regime {label!r} is a condition, but there are {len(arms.labels)} arms. Write "
            "np.where(condition, one arm, another)."
        )
    treated = arms.needing_treated(f"The regime {label!r}")
    return holds if treated else 1 - holds


def arms_of(label: Hashable, values: np.ndarray, arms: ArmLabels) -> np.ndarray:
    """The codes of some arms' labels, and NaN for a missing value."""
    which, distinct = pd.factorize(values)
    if absent := [value for value in distinct.tolist() if value not in arms.labels]:
        raise InputError(
            f"The regime {label!r} gives {absent[0]!r}, an arm that nobody has. The arms of "
            f"{arms.column!r} are {listing(arms.labels)}."
        )
    return np.array([*map(arms.labels.index, distinct), np.nan])[which]


def listed_arms(label: Hashable, given: Any, arms: ArmLabels) -> np.ndarray:
    """The codes of a regime that is one arm for all periods, or a list with one for each."""
    if callable(given) or isinstance(given, Mapping | Set):
        raise InputError(
            f"Write the regime {label!r} as an arm, as a list with an arm for each period, or as "
            "text such as 'cum(x > 1) > 0'."
        )
    values = np.array(list(given) if np.ndim(given) else [given], object)
    # True means treated, as a condition does, unless it is itself an arm's label.
    if pd.api.types.infer_dtype(values) == "boolean" and not isinstance(arms.labels[0], bool):
        codes = _of_a_condition(label, values.astype(float), arms)
    else:
        codes = arms_of(label, values, arms)
    return codes if np.ndim(given) else codes[0]
