"""Regimes as users write them: constants, lists, and rules on the history."""

import numbers
from collections.abc import Collection, Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, first_line, listing
from jaxic._formulas.table import Table
from jaxic._tables.arms import ArmLabels


def are_numbers(labels: Collection[Any]) -> bool:
    return all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in labels)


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


def listed_arms(label: Hashable, given: Any, arms: ArmLabels) -> np.ndarray:
    """The codes of a regime that is one arm for all periods, or a list with one for each."""
    if callable(given) or isinstance(given, Mapping | Set):
        raise InputError(
            f"Write the regime {label!r} as an arm, as a list with an arm for each period, or as "
            "text such as 'cum(x > 1) > 0'."
        )
    return arms_of(label, list(given), arms) if np.ndim(given) else arms_of(label, [given], arms)[0]
