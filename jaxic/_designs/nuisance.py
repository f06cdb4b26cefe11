"""The columns of the propensity, outcome and censoring models."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, warn
from jaxic._designs.reading import Reading
from jaxic._designs.request import is_given
from jaxic._engine import rank
from jaxic._formulas import matrices
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.table import Table
from jaxic._formulas.terms import label


def independent_columns(terms: Sequence[Term], table: Table, role: str) -> Matrix:
    """The columns of `terms`, less those that add nothing, which are named in a warning."""
    matrix = matrices.build(terms, table, role)
    assert matrix.encoding is not None
    if not matrix.names:
        raise InputError(f"There are no terms in {role}. Write '1' for an intercept alone.")
    check_rows(len(matrix.names), table.n_units, role, "Use fewer terms.")
    # The user wrote no twin of a lag, so one that is not needed goes last, and without a word.
    twins = matrix.encoding.twins
    matrix = _columns(matrix, sorted(range(len(matrix.names)), key=twins.__contains__))
    found = rank.aliases(rank.triangle(matrix.values))
    written = {j: sources for j, sources in found.items() if j < len(matrix.names) - len(twins)}
    reasons = [rank.describe(written, matrix.names)] if written else []
    assert matrix.encoding is not None
    reasons += [
        f"{label(t)!r} is constant" for t, own in matrix.encoding.positions.items() if not own
    ]
    if reasons:
        warn(f"Dropped from {role}, with no effect on the result: {'; '.join(reasons)}.")
    return _without(matrix, found)


def check_rows(n_columns: int, n_rows: float, role: str, remedy: str) -> None:
    if n_columns >= n_rows:
        raise InputError(
            f"There are {n_columns} parameters in {role} but only {n_rows:.0f} rows to fit them. "
            f"{remedy}"
        )


def extended(matrix: Matrix, more: Mapping[str, np.ndarray]) -> Matrix:
    """With those further columns that add something."""
    return joined(matrix, [*more.values()], [*more])


def joined(matrix: Matrix, extra: Sequence[np.ndarray], names: Sequence[str]) -> Matrix:
    whole = Matrix(np.column_stack([matrix.values, *extra]), [*matrix.names, *names])
    whole = _without(whole, rank.aliases(rank.triangle(whole.values)))
    return matrix if whole.names == matrix.names else whole


def censoring_matrix(
    reading: Reading, table: Table, confounders: Sequence[Matrix], treatments: dict[str, np.ndarray]
) -> Matrix | None:
    """For the model of which outcomes are missing: by default, every confounder and treatment."""
    if not is_given(reading.request.censoring):
        return None
    if reading.observed.all():
        warn("No outcome is missing, so no censoring model is fitted.")
        return None
    if (terms := reading.parsed.censoring) is not None:
        return independent_columns(terms, table, "the censoring model")
    later = {
        n: v for each in confounders[1:] for n, v in zip(each.names, each.values.T, strict=True)
    }
    return extended(confounders[0], later | treatments)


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


def _without(matrix: Matrix, dropped: Collection[int]) -> Matrix:
    return _columns(matrix, [j for j in range(len(matrix.names)) if j not in dropped])


def _columns(matrix: Matrix, kept: list[int]) -> Matrix:
    if kept == list(range(len(matrix.names))):
        return matrix
    return Matrix(matrix.values[:, kept], [matrix.names[j] for j in kept], matrix.encoding)
