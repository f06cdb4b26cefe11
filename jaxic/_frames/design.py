"""The formula's columns, for the rows that were fitted, for other treatments and for new rows."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, listing
from jaxic._frames import columns, formulas, matrices, periods
from jaxic._frames.algebra import MAX_COLUMNS, too_wide
from jaxic._frames.arms import Arms
from jaxic._frames.matrices import Table
from jaxic._frames.scope import Scope

_RECHECKED_ROWS = 200


@dataclasses.dataclass(frozen=True)
class Design:
    """The union of the columns of one or more formulas, and how to build them for any rows."""

    specs: tuple[Any, ...]
    names: list[str]
    treatments: tuple[str, ...]
    uses: tuple[formulas.Use, ...]
    dtypes: dict[str, Any]
    scope: Scope

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(u.column for u in self.uses if u.column not in self.treatments))

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def positions(self, spec: Any) -> np.ndarray:
        return np.array([self._positions[name] for name in matrices.names_of(spec)], int)

    def columns_of(self, spec: Any, term: Term | None = None) -> np.ndarray:
        """The mask of one formula's columns, or of one of its terms'."""
        mask, positions = np.zeros(len(self.names), bool), self.positions(spec)
        mask[positions if term is None else positions[spec.term_indices[term]]] = True
        return mask

    def terms_of(self, mask: np.ndarray) -> list[Term]:
        """Those with a free column."""
        free = mask[: len(self.names)]
        pairs = ((spec, term) for spec in self.specs for term in spec.formula)
        return [term for spec, term in pairs if (self.columns_of(spec, term) & free).any()]

    def covariates_of(self, mask: np.ndarray) -> list[str]:
        read = formulas.variables(self.terms_of(mask), self.dtypes)
        return [name for name in self.covariates if name in read]

    def at(self, frame: pd.DataFrame, person: np.ndarray | None = None) -> np.ndarray:
        """For rows that `typed` has prepared. `person` marks whose they are, in long data."""
        x = np.empty((len(frame), len(self.names)))
        table = Table(frame, self.scope.context(periods.functions(person)))
        for spec in self.specs:
            x[:, self.positions(spec)] = matrices.rebuild(spec, table)
        return x

    def with_treatment(self, frame: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
        if (dtype := self.dtypes.get(name)) is None:
            return frame
        return frame.assign(**{name: pd.Series(values, frame.index).astype(dtype)})

    def by_arm(self, frame: pd.DataFrame, arms: Arms) -> np.ndarray:
        x = np.empty((len(frame), len(arms.labels), len(self.names)))
        for arm, label in enumerate(arms.labels):
            x[:, arm] = self.at(self.with_treatment(frame, arms.column, label))
        return x

    def typed(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Those columns, with the types and levels that they had in the fit."""
        read: dict[str, Any] = {}
        for name in names:
            series, dtype = columns.column(frame, name), self.dtypes[name]
            if not isinstance(dtype, pd.CategoricalDtype):
                read[name] = series.astype(object) if dtype.kind == "O" else columns.numbers(series)
                continue
            series = series.astype(object)
            if len(unseen := series[~series.isin(dtype.categories)].unique()):
                raise InputError(f"The fit never saw {listing(unseen)} in column {name!r}.")
            read[name] = series.astype(dtype)
        return pd.DataFrame(read, index=pd.RangeIndex(len(frame)))

    def beside(
        self, fitted: "Rows", new: pd.DataFrame, person: np.ndarray | None, mask: np.ndarray
    ) -> np.ndarray:
        """The columns for new rows, as the fitted ones would have had them.

        A term may read other rows, as `x - x.min()` does. So the new rows are evaluated beside the
        fitted ones, whose values they must leave alone, and so are a few of those a second time.
        """
        if not any(f.eval_method.value == "python" for t in self.terms_of(mask) for f in t.factors):
            return self.at(new, person)
        n, parts = len(fitted.frame), [fitted.frame[new.columns], new]
        alone = self.at(parts[0], fitted.person)
        if person is not None:
            assert fitted.person is not None
            person = np.concatenate([fitted.person, fitted.person.max() + 1 + person])
        both = self.at(pd.concat(parts, ignore_index=True), person)
        pairs = [(both[:n], alone)]
        if person is None:
            again = np.arange(min(n // 2, _RECHECKED_ROWS))[::-1]
            twice = self.at(pd.concat([parts[0], parts[0].iloc[again]], ignore_index=True))
            pairs.append((twice[n:], alone[again]))
        for j in np.flatnonzero(mask[: len(self.names)]):
            for found, expected in pairs:
                check_row_wise(self.names[j], found[:, j], expected[:, j])
        return both[n:]


@dataclasses.dataclass(frozen=True)
class Rows:
    """The columns that the formula reads, as it read them."""

    frame: pd.DataFrame
    person: np.ndarray | None


def observed_design(
    right_sides: Sequence[Sequence[Term]], table: Table, treatments: Sequence[str], scope: Scope
) -> tuple[Design, np.ndarray]:
    """With each row's own treatment."""
    specs = []
    values: dict[Any, Any] = {}
    for terms in right_sides:
        matrix = matrices.build(terms, table, "the formula")
        specs.append(matrix.spec)
        values |= {
            n: v.copy()
            for n, v in zip(matrix.names, matrix.values.T, strict=True)
            if n not in values
        }
        if len(values) > MAX_COLUMNS:
            raise too_wide("the formula and its candidates together", len(values))
    if not values:
        raise InputError("The formula has no terms on its right-hand side.")
    uses = tuple(use for terms in right_sides for use in formulas.uses(terms, table.frame.columns))
    dtypes = {use.column: table.frame[use.column].dtype for use in uses}
    design = Design(tuple(specs), [*values], tuple(treatments), uses, dtypes, scope)
    return design, np.stack([*values.values()]).T


def build_design(
    right_sides: Sequence[Sequence[Term]],
    frame: pd.DataFrame,
    arms: Arms,
    arm: np.ndarray,
    scope: Scope | None = None,
    frequency: np.ndarray | None = None,
) -> tuple[Design, np.ndarray]:
    """x(h): the formula's columns with the treatment set to each arm in turn."""
    scope = scope or Scope()
    table = Table(frame, scope.context({}), frequency)
    design, observed = observed_design(right_sides, table, [arms.column], scope)
    x = design.by_arm(frame, arms)
    for j, name in enumerate(design.names):
        check_row_wise(name, x[np.arange(len(arm)), arm, j], observed[:, j])
    return design, x


def check_row_wise(name: str, rebuilt: np.ndarray, original: np.ndarray) -> None:
    if np.abs(rebuilt - original).max(initial=0) > 1e-9 * np.abs(original).max(initial=0):
        raise InputError(
            f"{name!r} depends on other rows, so it cannot be evaluated for another arm or for new "
            "data. Use center() or scale(), or compute it as a column first."
        )
