"""The design matrices of the propensity, outcome and censoring models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, warn
from jaxic._frames import formulas, matrices, rank
from jaxic._frames.arms import Arms
from jaxic._frames.matrices import Matrix


def independent_columns(terms: Sequence[Term], frame: pd.DataFrame, role: str) -> Matrix:
    """The columns of `terms`, less those that add nothing, which are named in a warning."""
    matrix = matrices.build(terms, frame, role)
    if not matrix.names:
        raise InputError(f"There are no terms in {role}. Write '1' for an intercept alone.")
    check_rows(len(matrix.names), len(frame), role, "Use fewer terms.")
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


def check_rows(n_columns: int, n_rows: int, role: str, remedy: str) -> None:
    if n_columns >= n_rows:
        raise InputError(
            f"There are {n_columns} parameters in {role} but only {n_rows} rows to fit them. "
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


def check_each_arm(design: Matrix, arm: np.ndarray, fitted: np.ndarray, arms: Arms) -> list[str]:
    """Refuse an outcome model that an arm cannot fit. Returns cautions about lesser faults."""
    cautions = []
    for position, label in enumerate(arms.labels):
        rows = fitted & (arm == position)
        role = f"the outcome model of arm {label!r}"
        remedy = "Give a smaller outcome_model, or use criterion='ipwic'."
        check_rows(len(design.names), int(rows.sum()), role, remedy)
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
    return Matrix(matrix.values[:, kept], [matrix.names[j] for j in kept], None)
