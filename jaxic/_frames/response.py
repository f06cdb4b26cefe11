"""The outcome column, converted where it has one meaning, and the family that it is fitted by."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, listing
from jaxic._frames import columns, formulas, matrices
from jaxic._frames.matrices import Table
from jaxic._frames.scope import Scope
from jaxic._likelihoods.categorical import Categorical, Ordinal
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.names import CATEGORICAL, as_family
from jaxic._likelihoods.support import BINARY, COUNTS, POSITIVE, UNIT, Finite, as_support

_YES_NO = [{"no": 0.0, "yes": 1.0}, {"false": 0.0, "true": 1.0}, {"n": 0.0, "y": 1.0}]
_MOST_CATEGORIES = 30
_OTHERWISE: dict[Any, str] = {
    BINARY: " Recode it so that 1 is the event or, for counts of successes, pass trials=. For a "
    "share, use family='quasi_binomial'.",
    COUNTS: " For any amount of zero or more, use family='quasi_poisson'.",
    POSITIVE: " For an amount with zeros, use family='quasi_poisson'.",
    UNIT: " For a share that reaches 0 or 1, use family='quasi_binomial'.",
}


class Response(NamedTuple):
    name: str
    y: np.ndarray
    family: Family
    categories: list[Any] | None  # the labels of the codes 0, 1, 2, ...


def read_response(
    terms: Sequence[Term], frame: pd.DataFrame, given: Any, trials: np.ndarray | None, scope: Scope
) -> Response:
    name = " + ".join(map(formulas.label, terms))
    if isinstance(given, Categorical) or (isinstance(given, str) and given in CATEGORICAL):
        if len(terms) > 1 or trials is not None:
            raise InputError("An outcome in categories is one column, with no trials.")
        return _in_categories(name, _values(terms[0], frame, scope), given)
    family = as_family(given)
    parts = [_as_numbers(_values(term, frame, scope), family) for term in terms]
    y = parts[0] if len(parts) == 1 else np.stack(parts, axis=1)
    support = family.support and as_support(family.support)
    if y.ndim > 1 and support == BINARY:
        raise InputError(f"Write the successes alone in place of {name!r}, and pass trials=.")
    if y.ndim > 1 and support and not isinstance(support, Finite):
        raise InputError(f"The {family.name} family takes one outcome. For a sum, write I({name}).")

    valid, wanted, advice = np.ones(len(y), bool), "", ""
    if trials is not None:
        valid, wanted = COUNTS.contains(y) & (y <= trials), "a count no greater than its trials"
    elif support:
        valid, wanted, advice = support.contains(y), str(support), _OTHERWISE.get(support, "")
    if not valid.all():
        raise InputError(
            f"For the {family.name} family, the outcome {name!r} must be {wanted}, but it holds "
            f"{listing(np.unique(y[~valid], axis=0).tolist(), 4)}.{advice * bool(y.min() >= 0)}"
        )
    if (y == y[0]).all():
        raise InputError(f"The outcome {name!r} is constant in the rows used.")
    return Response(name, y, family, None)


def _values(term: Term, frame: pd.DataFrame, scope: Scope) -> pd.Series:
    name = formulas.label(term)
    if [factor.eval_method.value for factor in term.factors] == ["lookup"]:
        return columns.column(frame, name)
    read = columns.formula_frame(frame, formulas.uses([term], frame.columns), ())
    values = matrices.build([term], Table(read, scope.context({})), "the outcome").values
    if values.shape[1] != 1:
        raise InputError(f"The outcome {name!r} must give one number a row.")
    return pd.Series(values[:, 0], name=name)


def _as_numbers(series: pd.Series, family: Family) -> np.ndarray:
    series = series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype) else series
    if not columns.holds_numbers(series):
        words = series.astype(str).str.strip().str.lower()
        for meaning in _YES_NO:
            if set(words) <= set(meaning):
                return words.map(meaning).to_numpy(np.float64)
        columns.refuse_numeric_text(series)
        found = series.unique().tolist()
        raise InputError(
            f"Column {series.name!r} must hold numbers, but holds {listing(found, 4)}. Name the "
            f"event, as in \"{series.name} == {found[-1]!r} ~ ...\" with family='binomial', or use "
            "family='multinomial' or 'ordinal'."
        )
    return columns.numbers(series)


def _in_categories(name: str, series: pd.Series, given: Any) -> Response:
    columns.check_labels(series)
    values = columns.labels(series)
    labels = values.categories.tolist()
    if not 2 <= len(labels) <= _MOST_CATEGORIES:
        raise InputError(
            f"The outcome {name!r} has {len(labels):,} categories. It needs from 2 to "
            f"{_MOST_CATEGORIES}."
        )
    family: Any = CATEGORICAL[given](len(labels)) if isinstance(given, str) else given
    if len(family.support) != len(labels):
        raise InputError(
            f"The family has {len(family.support)} categories, and {name!r} {len(labels)}."
        )
    has_order = columns.holds_numbers(series) or isinstance(series.dtype, pd.CategoricalDtype)
    if isinstance(family, Ordinal) and not has_order:
        raise InputError(
            f"The order of {listing(labels)} in {name!r} is unknown. Code them as numbers, or make "
            "the column a pandas Categorical with its categories in order."
        )
    return Response(name, values.codes.astype(np.float64), family, labels)
