"""The design matrices of the propensity, outcome and censoring models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, warn
from jaxic._frames import formulas, matrices, rank
from jaxic._frames.arms import Arms
from jaxic._frames.matrices import Matrix, Table
from jaxic._frames.request import is_given
from jaxic._frames.sample import Reading


def independent_columns(terms: Sequence[Term], table: Table, role: str) -> Matrix:
    """The columns of `terms`, less those that add nothing, which are named in a warning."""
    matrix = matrices.build(terms, table, role)
    if not matrix.names:
        raise InputError(f"There are no terms in {role}. Write '1' for an intercept alone.")
    n_units = len(table.frame) if table.frequency is None else table.frequency.sum()
    check_rows(len(matrix.names), n_units, role, "Use fewer terms.")
    found = rank.aliases(rank.triangle(matrix.values))
    reasons = [rank.describe(found, matrix.names)] if found else []
    reasons += [
        f"{formulas.label(term)!r} is constant"
        for term, positions in matrix.spec.term_indices.items()
        if not len(positions)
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


def default_outcome_design(confounders: Matrix, x: np.ndarray, names: list[str]) -> Matrix:
    """The confounders, and whatever else the formula reads under any arm."""
    extra, extra_names = [], []
    for j, name in enumerate(names):
        for arm in range(x.shape[1]):
            values = x[:, arm, j]
            seen = [x[:, earlier, j] for earlier in range(arm)]
            if name in confounders.names:
                seen.append(confounders.values[:, confounders.names.index(name)])
            if not any(np.array_equal(values, other) for other in seen):
                extra.append(values)
                extra_names.append(name)
    return extended(confounders, extra, extra_names)


def extended(matrix: Matrix, extra: Sequence[np.ndarray], names: Sequence[str]) -> Matrix:
    whole = Matrix(np.column_stack([matrix.values, *extra]), [*matrix.names, *names], None)
    whole = _without(whole, rank.aliases(rank.triangle(whole.values)))
    return matrix if whole.names == matrix.names else whole


def censoring_design(
    reading: Reading, table: Table, confounders: Matrix, treatment: dict[str, np.ndarray]
) -> Matrix | None:
    if not is_given(reading.request.censoring):
        return None
    if reading.kept.observed.all():
        warn("No outcome is missing, so no censoring model is fitted.")
        return None
    if (terms := reading.parsed.censoring) is not None:
        return independent_columns(terms, table, "the censoring model")
    return extended(confounders, [*treatment.values()], [*treatment])


def first_levels(matrix: Matrix) -> tuple[tuple[int, str, np.ndarray], ...]:
    """Each factor's level that has no column: the position it precedes, its name, and its rows."""
    spec, names = matrix.spec, matrices.names_of(matrix.spec)
    found: list[tuple[int, str, Any]] = []
    for term, positions in spec.term_indices.items():
        state = spec.factor_contrasts.get(term.factors[0]) if len(term.factors) == 1 else None
        own = [names[j] for j in positions]
        wanted = [f"{formulas.label(term)}[T.{level}]" for level in state.levels] if state else []
        if (
            len(absent := [name for name in wanted if name not in own]) == 1
            and own
            and {*own} <= {*matrix.names}
        ):
            places = [matrix.names.index(name) for name in own]
            found.append((min(places), absent[0], ~matrix.values[:, places].any(1)))
    return tuple(found)


def check_each_arm(design: Matrix, arm: np.ndarray, counts: np.ndarray, arms: Arms) -> list[str]:
    """Refuse an outcome model that an arm cannot fit. Returns cautions about lesser faults."""
    cautions = []
    for position, label in enumerate(arms.labels):
        rows = (counts > 0) & (arm == position)
        role = f"the outcome model of arm {label!r}"
        remedy = "Give a smaller outcome_model, or use criterion='ipwic'."
        check_rows(len(design.names), counts[rows].sum(), role, remedy)
        if found := rank.aliases(rank.triangle(design.values, rows)):
            cautions.append(
                f"Within arm {label!r}, {rank.describe(found, design.names)}, so that arm's "
                "outcome model leaves it out."
            )
    return cautions


def _without(matrix: Matrix, dropped: dict[int, np.ndarray]) -> Matrix:
    if not dropped:
        return matrix
    kept = [j for j in range(len(matrix.names)) if j not in dropped]
    return Matrix(matrix.values[:, kept], [matrix.names[j] for j in kept], matrix.spec)
