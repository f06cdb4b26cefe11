"""The columns of the propensity, outcome and censoring models."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, warn
from jaxic._designs.reading.reading import Reading
from jaxic._engine import rank
from jaxic._formulas.matrices import Encoding, Matrix
from jaxic._formulas.terms import label

More: TypeAlias = Mapping[str, np.ndarray]  # columns that a design adds, by name
NO_MORE: More = MappingProxyType({})


class Columns(NamedTuple):
    """Which columns a model has, for any table."""

    encoding: Encoding
    kept: tuple[int, ...]  # among the encoding's columns, and then those that the design adds

    @classmethod
    def every(cls, terms: list[Term], reading: Reading, role: str) -> "Columns":
        encoding = reading.encoded(terms, role)
        return cls(encoding, (*range(len(encoding.names)),))

    @classmethod
    def independent(cls, terms: list[Term], reading: Reading, role: str) -> "Columns":
        """Those of `terms`, less any that add nothing, which are named in a warning."""
        encoding, every = cls.every(terms, reading, role)
        if not every:
            raise InputError(f"There are no terms in {role}. Write '1' for an intercept alone.")
        check_rows(len(every), reading.table.n_units, role, "Use fewer terms.")
        # The user wrote no twin of a lag, so one that is not needed goes last, and without a word.
        order = sorted(every, key=encoding.twins.__contains__)
        found = rank.aliases(rank.triangle(reading.values_of(encoding))[:, order])
        written = {j: sources for j, sources in found.items() if order[j] not in encoding.twins}
        reasons = [rank.describe(written, [encoding.names[j] for j in order])] if written else []
        reasons += [f"{label(t)!r} is constant" for t, own in encoding.positions.items() if not own]
        if reasons:
            warn(f"Dropped from {role}, with no effect on the result: {'; '.join(reasons)}.")
        return cls(encoding, (*(j for k, j in enumerate(order) if k not in found),))

    def extended(self, reading: Reading, more: More) -> "Columns":
        """With those of `more` that add something."""
        first = len(self.encoding.names)
        whole = self._replace(kept=(*self.kept, *range(first, first + len(more))))
        found = rank.aliases(rank.triangle(whole.at(reading, more).values))
        return self._replace(kept=(*(j for k, j in enumerate(whole.kept) if k not in found),))

    def at(self, reading: Reading, more: More = NO_MORE) -> Matrix:
        values, names = reading.values_of(self.encoding), [*self.encoding.names, *more]
        if has_more := max(self.kept, default=0) >= values.shape[1]:
            values = np.column_stack([values, *more.values()])
        if self.kept != (*range(values.shape[1]),):
            values = values[:, self.kept]
        return Matrix(values, [names[j] for j in self.kept], None if has_more else self.encoding)


def check_rows(n_columns: int, n_rows: float, role: str, remedy: str) -> None:
    if n_columns >= n_rows:
        raise InputError(
            f"There are {n_columns} parameters in {role} but only {n_rows:.0f} rows to fit them. "
            f"{remedy}"
        )


def columns_reading(matrix: Matrix, names: Collection[str]) -> dict[str, np.ndarray]:
    """Those whose terms read any of the named columns of the data."""
    assert matrix.encoding is not None
    return {
        matrix.names[j]: matrix.values[:, j]
        for term, own in matrix.encoding.positions.items()
        for j in own
        if matrix.encoding.reads[term] & {*names}
    }


def with_every_level(matrix: Matrix) -> Matrix:
    """With a column for each factor's first level too, which a regression leaves out."""
    if (encoding := matrix.encoding) is None:
        return matrix
    values, names = list(matrix.values.T), list(matrix.names)
    for term, positions in encoding.positions.items():
        state = (
            encoding.spec.factor_contrasts.get(term.factors[0]) if len(term.factors) == 1 else None
        )
        own = [encoding.names[j] for j in positions]
        wanted = [f"{label(term)}[T.{level}]" for level in state.levels] if state else []
        absent = [name for name in wanted if name not in own]
        if len(absent) == 1 and own and {*own} <= {*names}:
            places = [names.index(name) for name in own]
            values.insert(min(places), 1.0 - np.any([values[j] for j in places], axis=0))
            names.insert(min(places), absent[0])
    return matrix if names == matrix.names else Matrix(np.stack(values, axis=1), names)
