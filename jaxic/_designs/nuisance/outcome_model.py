"""The built-in outcome regression of arms at one time, and the rule that chooses its default.

The default has the confounders and the formula's covariates in each arm. With flexible terms, one
arm's fit then extrapolates to the other arms' units. Where it would, one regression serves all the
arms instead. The rule is this project's own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._designs.reading.columns import check_rows
from jaxic._engine import rank
from jaxic._formulas.matrices import Matrix
from jaxic._models.regressions import MOST_LEVERAGE, extrapolation, worst_leverages
from jaxic._tables.arms import ArmLabels

POOLED = (
    "one regression for all arms, with the confounders in each and the formula's terms as they "
    "are, since a fit in each arm would extrapolate"
)


class Rows(NamedTuple):
    """Each array has an entry for each row."""

    arms: ArmLabels
    arm: np.ndarray
    counts: np.ndarray  # how many times the row is fitted
    is_member: np.ndarray  # of the target population, and so predicted in every arm

    def leverages(self, values: np.ndarray) -> np.ndarray:
        is_pooled = values.ndim == 3
        by_arm = [values[:, h] if is_pooled else values for h in range(len(self.arms.labels))]
        return self.is_member * worst_leverages(by_arm, self.arm, self.counts, is_pooled)


def default_columns(confounders: Matrix, x: np.ndarray, names: list[str], rows: Rows) -> Matrix:
    """(N, r) for a fit in each arm or, where that would extrapolate, (N, H, r) for a single one."""
    apart = _in_each_arm(confounders, x, names)
    if apart.names == confounders.names or not _extrapolates(apart, len(confounders.names), rows):
        return apart
    pooled = _over_all_arms(confounders, x, names, rows.arms.labels)
    # Where the formula shares nothing between the arms, the two are one model.
    return pooled if len(pooled.names) < x.shape[1] * len(apart.names) else apart


def check_columns(matrix: Matrix, rows: Rows, index: pd.Index) -> list[str | None]:
    """Refuse a regression that cannot be fitted. Returns cautions about lesser faults."""
    parts = {
        (f"the outcome model of arm {label!r}", f"Within arm {label!r}", "that arm's"): rows.arm
        == h
        for h, label in enumerate(rows.arms.labels)
    }
    if matrix.values.ndim == 3:
        parts = {("the outcome model", "In the rows that are fitted", "the"): rows.counts > 0}
    values, cautions = as_fitted(matrix, rows.arm).values, list[str | None]()
    for (role, where, whose), own in parts.items():
        remedy = "Give a smaller outcome_model, or use criterion='ipwic'."
        check_rows(len(matrix.names), rows.counts[own].sum(), role, remedy)
        if found := rank.aliases(rank.triangle(values, own & (rows.counts > 0))):
            cautions.append(
                f"{where}, {rank.describe(found, matrix.names)}, so {whose} outcome model leaves "
                "it out."
            )
    remedy = "Give an outcome_model with fewer or simpler terms"
    return [*cautions, extrapolation(rows.leverages(matrix.values), index.tolist(), remedy)]


def as_fitted(matrix: Matrix, arm: np.ndarray) -> Matrix:
    """With each row's design in its own arm."""
    if matrix.values.ndim == 2:
        return matrix
    return matrix._replace(values=matrix.values[np.arange(len(arm)), arm])


def _in_each_arm(confounders: Matrix, x: np.ndarray, names: list[str]) -> Matrix:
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
    values, names = np.column_stack([confounders.values, *extra]), confounders.names + extra_names
    repeated = rank.aliases(rank.triangle(values)).keys() - range(len(confounders.names))
    kept = [j for j in range(len(names)) if j not in repeated]
    return Matrix(values[:, kept] if repeated else values, [names[j] for j in kept])


def _extrapolates(apart: Matrix, n_confounders: int, rows: Rows) -> bool:
    """A covariate that one arm lacks has an infinite leverage there.

    A confounder that it lacks does not count, since a single regression would be no better off.
    """
    for h in range(len(rows.arms.labels)):
        fitted = (rows.arm == h) & (rows.counts > 0)
        lacking = rank.aliases(rank.triangle(apart.values, fitted)).keys() - range(n_confounders)
        either = fitted | rows.is_member
        if lacking and lacking - rank.aliases(rank.triangle(apart.values, either)).keys():
            return True
    return bool(rows.leverages(apart.values).max() > MOST_LEVERAGE)


def _over_all_arms(
    confounders: Matrix, x: np.ndarray, names: list[str], labels: Sequence[Any]
) -> Matrix:
    own = np.einsum("hk,ns->nhks", np.eye(len(labels)), confounders.values)
    values = np.concatenate([own.reshape(*x.shape[:2], -1), x], axis=2)
    names = [*(f"{name} in arm {label}" for label in labels for name in confounders.names), *names]
    repeated = rank.aliases(rank.triangle(values.reshape(-1, len(names))))
    kept = [j for j in range(len(names)) if j not in repeated]
    return Matrix(values[..., kept], [names[j] for j in kept])
