"""The outcome column, converted where it has one meaning, and the family that it is fitted by."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, listing
from jaxic._data.units import Units
from jaxic._formulas import matrices
from jaxic._formulas.aliases import called
from jaxic._formulas.table import Table, formula_frame
from jaxic._formulas.terms import calls, label, uses
from jaxic._likelihoods.categorical import Categorical, Ordinal
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.kinds import FamilyKind
from jaxic._likelihoods.names import CATEGORICAL, as_family
from jaxic._likelihoods.protocol import SCALAR
from jaxic._likelihoods.support import BINARY, COUNTS, POSITIVE, UNIT, Finite, as_support
from jaxic._runtime.trees import one_row
from jaxic._tables import columns

_YES_NO = [{"no": 0.0, "yes": 1.0}, {"false": 0.0, "true": 1.0}, {"n": 0.0, "y": 1.0}]
_MOST_CATEGORIES = 30
_OTHERWISE: dict[Any, str] = {
    BINARY: " Recode it so that 1 is the event or, for counts of successes, pass trials=. For a "
    "share, use family='quasi_binomial'; for competing causes of an event, 'multinomial'.",
    COUNTS: " For any amount of zero or more, use family='quasi_poisson'.",
    POSITIVE: " For an amount with zeros, use family='quasi_poisson'.",
    UNIT: " For a share that reaches 0 or 1, use family='quasi_binomial'.",
}


class Response(NamedTuple):
    """What the outcome is called, and how it is coded and fitted."""

    name: str
    family: Family
    kind: FamilyKind
    labels: list[Any] | None = None  # of the codes 0, 1, 2, ..., if the column was coded so
    written: str | None = None  # the formula's left-hand side, unless that is the name
    causes: tuple[str | None, ...] = ()  # of an event, as they prefix their parameters' names
    ratio: str | None = None  # what the exponential of a coefficient is, if summaries show it

    @classmethod
    def of(
        cls,
        name: str,
        y: np.ndarray,
        family: Family,
        has_trials: bool = False,
        labels: list[Any] | None = None,
    ) -> "Response":
        """`y` has no missing value."""
        unit = Units.having(y=one_row(y), trials=SCALAR if has_trials else None)
        return cls(name, family, FamilyKind(family._bound_to(unit), y, has_trials), labels)

    @property
    def categories(self) -> list[Any] | None:
        """The labels of the mean's entries, if those are the chances of some categories."""
        count = None if self.labels else self.kind.n_categories
        return self.labels or (list(range(count)) if count else None)


def read_response(
    terms: Sequence[Term],
    rows: Table,
    given: Any,
    trials: np.ndarray | None,
    known: Response | None,
) -> tuple[Response, np.ndarray]:
    """With its values. `rows` are those that have one, with their columns as the user gave them.

    `given` is the family as the user gave it, and `known` the response of an earlier table.
    """
    name = " + ".join(map(label, terms))
    if isinstance(given, Categorical) or (isinstance(given, str) and given in CATEGORICAL):
        if len(terms) > 1 or trials is not None:
            raise InputError("An outcome in categories is one column, with no trials.")
        series = _values(terms[0], rows)
        response = known or _in_categories(name, series, given)
        return response, 1.0 * columns.codes(series, response.labels or ())
    family = as_family("gaussian" if given is None else given)
    parts = [as_numbers(_values(term, rows)) for term in terms]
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
    return known or Response.of(name, y, family, trials is not None), y


def _values(term: Term, rows: Table) -> pd.Series:
    name = label(term)
    if [factor.eval_method.value for factor in term.factors] == ["lookup"]:
        return columns.column(rows.frame, name)
    if any(called(call) in ("lag", "cum") for call in calls([term])):
        raise InputError(
            f"lag() and cum() are for the right-hand side. Compute the outcome {name!r} as a "
            "column first, within each person."
        )
    read = formula_frame(rows.frame, uses([term], rows.frame.columns), ())
    values = matrices.build([term], rows._replace(frame=read), "the outcome").values
    if values.shape[1] != 1:
        raise InputError(f"The outcome {name!r} must give one number a row.")
    return pd.Series(values[:, 0], name=name)


def as_numbers(series: pd.Series) -> np.ndarray:
    """An outcome with no missing value. Yes and no are 1 and 0."""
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
    if isinstance(family, Ordinal) and not _has_a_stated_order(series):
        raise InputError(
            f"The order of {listing(labels)} in {name!r} is unknown. Code them as numbers, or "
            "state it with pandas.Categorical(values, categories, ordered=True)."
        )
    return Response.of(name, values.codes.astype(np.float64), family, labels=labels)


def _has_a_stated_order(series: pd.Series) -> bool:
    """Categories in alphabetical order state none: `astype("category")` sorts any text so."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return columns.holds_numbers(series)
    listed = series.cat.categories
    is_sorted_text = (
        not columns.holds_numbers(listed.to_series()) and listed.is_monotonic_increasing
    )
    return bool(series.cat.ordered or isinstance(listed, pd.IntervalIndex) or not is_sorted_text)
