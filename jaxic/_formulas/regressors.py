"""The formula's columns, for the rows that were fitted, for other treatments and for new rows."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._base.memory import aligned
from jaxic._formulas import matrices
from jaxic._formulas.algebra import MAX_COLUMNS, too_wide
from jaxic._formulas.matrices import Encoding
from jaxic._formulas.other_rows import SPELLING, is_by_row
from jaxic._formulas.table import Table
from jaxic._formulas.terms import code_of, uses, variables
from jaxic._tables.columns import assigned

_RECHECKED_ROWS = 200


@dataclasses.dataclass(frozen=True)
class Regressors:
    """The union of the columns of one or more formulas, and how to build them for any rows.

    A mask says which of these columns a candidate has. It may go on to other parameters.
    """

    encodings: tuple[Encoding, ...]  # the formula's, and then each listed candidate's
    names: list[str]
    treatments: tuple[str, ...]
    fitted: Table  # the columns of the data that they read

    @functools.cached_property
    def dtypes(self) -> dict[str, Any]:
        return dict(self.fitted.frame.dtypes)

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.dtypes if name not in self.treatments]

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(term for each in self.encodings for term in each.terms))

    def reads(self, term: Term) -> set[str]:
        return variables([term], self.dtypes)

    def columns_of(self, encoding: Encoding, term: Term | None = None) -> np.ndarray:
        """The mask of one formula's columns, or of one of its terms'."""
        positions = range(len(encoding.names)) if term is None else encoding.positions[term]
        own = {encoding.names[j] for j in positions}
        return np.array([name in own for name in self.names], bool)

    def terms_of(self, mask: np.ndarray) -> list[Term]:
        """Those that the mask has whole."""
        free = mask[: len(self.names)]
        pairs = ((each, term) for each in self.encodings for term in each.terms)
        owned = ((term, self.columns_of(each, term)) for each, term in pairs)
        return list(dict.fromkeys(term for term, own in owned if own.any() and free[own].all()))

    def covariates_of(self, mask: np.ndarray) -> list[str]:
        read = variables(self.terms_of(mask), self.dtypes)
        return [name for name in self.covariates if name in read]

    def reading(self, names: Sequence[str]) -> np.ndarray:
        """The mask of the columns whose terms read any of those columns of the data."""
        mask = np.zeros(len(self.names), bool)
        for each in self.encodings:
            for term in each.terms:
                mask |= self.columns_of(each, term) & bool(self.reads(term) & {*names})
        return mask

    def at(self, frame: pd.DataFrame, person: np.ndarray | None = None) -> np.ndarray:
        """For rows with the types of the fitted ones. `person` says whose they are."""
        x, table = aligned((len(frame), len(self.names))), Table(frame, self.fitted.scope, person)
        lacking = {*self.names}
        for encoding in self.encodings:
            if not (kept := [j for j, name in enumerate(encoding.names) if name in lacking]):
                continue
            lacking -= {*encoding.names}
            values = encoding.at(table)
            values = values if len(kept) == len(encoding.names) else values[:, kept]
            x[:, [self.names.index(encoding.names[j]) for j in kept]] = values
        return x

    def of_table(self, table: Table) -> "Regressors":
        """The same columns, with the rows of another table as the fitted ones."""
        return dataclasses.replace(self, fitted=table.with_only(self.dtypes))

    def with_values(self, frame: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
        """With other values in one column, if the formulas read it."""
        if (dtype := self.dtypes.get(name)) is None:
            return frame
        return assigned(frame, {name: pd.Series(values, frame.index).astype(dtype)})

    def beside(self, new: pd.DataFrame, person: np.ndarray | None, mask: np.ndarray) -> np.ndarray:
        """The columns for new rows, as the fitted ones would have had them.

        A term may read other rows, as `x - x.min()` does. So the new rows are evaluated beside the
        fitted ones, whose values they must leave alone, and so are a few of those a second time.
        """
        if all(is_by_row(factor.expr) for factor in code_of(self.terms_of(mask))):
            return self.at(new, person)
        old, whose = self.fitted.frame[new.columns], self.fitted.person
        n, alone = len(old), self.at(old, whose)
        again = np.arange(min(n // 2, _RECHECKED_ROWS))[::-1]
        if whose is not None:  # whole histories, in their own order
            again = np.flatnonzero(whose <= whose[again[0]])

        def after_the_fitted(frame: pd.DataFrame, people: Any) -> np.ndarray:
            people = None if whose is None else np.concatenate([whose, whose.max() + 1 + people])
            return self.at(pd.concat([old, frame], ignore_index=True), people)

        both = after_the_fitted(new, person)
        twice = after_the_fitted(old.iloc[again], None if whose is None else whose[again])
        advice = "" if whose is None else f" {SPELLING}"
        for j in np.flatnonzero(mask[: len(self.names)]):
            check_row_wise(self.names[j], both[:n, j], alone[:, j], advice)
            check_row_wise(self.names[j], twice[n:, j], alone[again, j], advice)
        return both[n:]


def read_regressors(
    right_sides: Sequence[Sequence[Term]],
    table: Table,
    treatments: Sequence[str],
    observed: np.ndarray,
    absorbed: Collection[Term] = (),
) -> tuple[Regressors, np.ndarray]:
    """With x for each row's own treatment. `observed` marks the rows that have an outcome.

    The `absorbed` terms shape how others are coded, but get no columns.
    """
    encodings = []
    values: dict[str, np.ndarray] = {}
    for terms in right_sides:
        matrix = matrices.build(terms, table, "the formula")
        assert matrix.encoding is not None
        encodings.append(matrix.encoding)
        unwanted = {j for term in absorbed for j in matrix.encoding.positions.get(term, ())}
        for j, name in enumerate(matrix.names):
            is_idle = j in matrix.encoding.twins and not matrix.values[observed, j].any()
            if name not in values and not (is_idle or j in unwanted):
                values[name] = matrix.values[:, j]
        if len(values) > MAX_COLUMNS:
            raise too_wide("the formula and its candidates together", len(values))
    if not (values or absorbed):
        raise InputError("The formula has no terms on its right-hand side.")
    read = [use.column for terms in right_sides for use in uses(terms, table.frame.columns)]
    fitted = table.with_only(read)
    regressors = Regressors(tuple(encodings), [*values], tuple(treatments), fitted)
    x = aligned((len(observed), len(values)))
    return regressors, np.stack([*values.values()], axis=1, out=x) if values else x


def check_row_wise(name: str, rebuilt: np.ndarray, original: np.ndarray, advice: str = "") -> None:
    if np.abs(rebuilt - original).max(initial=0) > 1e-9 * np.abs(original).max(initial=0):
        raise InputError(
            f"{name!r} depends on other rows, so it cannot be evaluated for another arm or for new "
            f"data. Use center() or scale(), or compute it as a column first.{advice}"
        )
