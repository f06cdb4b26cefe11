"""The rows that formulas are evaluated on."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxic._base.errors import InputError
from jaxic._formulas.aliases import aliased_columns, shown
from jaxic._formulas.scope import Scope
from jaxic._formulas.terms import Use
from jaxic._formulas.value_labels import coded_columns, compared_with_text
from jaxic._tables import columns

_MOST_REPEATED_ROWS = 5_000_000


class Table(NamedTuple):
    frame: pd.DataFrame  # each column holds float64 numbers or labels
    scope: Scope
    person: np.ndarray | None = None  # whose each row is, in long data
    frequency: np.ndarray | None = None
    whole: str | None = None  # a column whose levels are named as whole numbers

    @property
    def context(self) -> dict[str, Any]:
        return self.scope.context(self.person)

    @property
    def n_units(self) -> float:
        return len(self.frame) if self.frequency is None else self.frequency.sum()

    @property
    def can_repeat(self) -> bool:
        return self.n_units <= _MOST_REPEATED_ROWS

    def rows(self, positions: np.ndarray) -> "Table":
        """Those rows, each of them once."""
        frame = columns.by_position(self.frame.take(positions))
        person = None if self.person is None else self.person[positions]
        return self._replace(frame=frame, person=person, frequency=None)

    def with_only(self, names: Iterable[str]) -> "Table":
        """Those columns, which are shared and not copied."""
        shared = {name: self.frame[name] for name in names}
        return self._replace(frame=pd.DataFrame(shared, index=self.frame.index, copy=False))

    def repeated(self) -> "Table":
        """With each row as often as its frequency says."""
        assert self.frequency is not None
        if not self.can_repeat:
            raise InputError(
                f"With frequencies that total over {_MOST_REPEATED_ROWS:,}, no knots or centres "
                "are learnt from the data. Compute those terms as columns first."
            )
        return self.rows(np.arange(len(self.frame)).repeat(self.frequency.astype(int)))

    def for_terms(self, terms: Sequence[Term]) -> "Table":
        """With a copy of each column under any alias that the terms have for it."""
        code = " ".join(factor.expr for term in terms for factor in term.factors)
        copies = {alias: self.frame[name] for alias, name in aliased_columns(code).items()}
        copies |= coded_columns(code, self.frame, self.scope.codes)
        return self._replace(frame=columns.assigned(self.frame, copies)) if copies else self

    def evaluated(self, factor: Factor, state: dict[str, Any] | None = None) -> Any:
        """One factor's values. `state` keeps knots and centres from one call to the next."""
        if factor.eval_method.value == "lookup":
            return self.frame[factor.expr]
        for name, text in compared_with_text(factor.expr):
            if name in self.frame and self.frame[name].dtype.kind in "biuf":
                raise InputError(
                    f"{shown(name)!r} holds numbers, so it never equals the text {text!r}. Compare "
                    "it with a number."
                )
        names = TRANSFORMS | self.context | dict(self.frame.items())
        return stateful_eval(factor.expr, names, {}, {} if state is None else state, None)


def formula_frame(
    frame: pd.DataFrame, uses: Iterable[Use], treatments: Collection[str]
) -> pd.DataFrame:
    """The columns that formulas read, each as numbers or as a categorical."""
    only_as_factor: dict[str, bool] = {}
    filled = set()
    for use in uses:
        filled |= {use.column} if use.fills_gaps else set()
        only_as_factor[use.column] = only_as_factor.get(use.column, True) and use.as_factor
    cleaned: dict[str, Any] = {}
    for name, as_factor in only_as_factor.items():
        series = columns.column(frame, name)
        if columns.holds_numbers(series) and not as_factor:
            cleaned[name] = columns.numbers(series)
            continue
        if not (as_factor or name in treatments or isinstance(series.dtype, pd.CategoricalDtype)):
            columns.check_text(series)
        # A term may fill in a label that a categorical would not allow.
        cleaned[name] = series.astype(object) if name in filled else columns.labels(series)
    return pd.DataFrame(cleaned, index=pd.RangeIndex(len(frame)), copy=False)


def typed_frame(frame: pd.DataFrame, dtypes: Mapping[str, Any]) -> pd.DataFrame:
    """Those columns, with the types and levels that `formula_frame` gave another table's."""
    read: dict[str, Any] = {}
    for name, dtype in dtypes.items():
        series = columns.column(frame, name)
        if isinstance(dtype, pd.CategoricalDtype):
            codes = columns.codes(series, dtype.categories.tolist())
            read[name] = pd.Categorical.from_codes(codes, dtype=dtype)
        else:
            read[name] = series.astype(object) if dtype.kind == "O" else columns.numbers(series)
    return pd.DataFrame(read, index=pd.RangeIndex(len(frame)), copy=False)
