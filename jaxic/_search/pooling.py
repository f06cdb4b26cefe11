"""One criterion over several imputations of a table. It is this project's own.

Each table's estimate varies by 2 B more than the complete data's would, and the pooled one by
(1 + 1/m) B more. The optimism gains the sum of the two, times the curvature J.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._runtime.batches import overlapped
from jaxic._search.preparation import SharedFits, fit_shared
from jaxic._search.scorer import Scorer

FIELDS = ("value", "loss", "penalty", "theta", "status", "curvature")
_MATRIX_BYTES = 2**26


class Pooled(NamedTuple):
    """An estimate by Rubin's rules."""

    value: np.ndarray
    error: np.ndarray
    added: np.ndarray  # the variance that the missing values add
    m: int  # the number of imputations

    @classmethod
    def of(cls, values: Sequence[np.ndarray], errors: Sequence[np.ndarray]) -> "Pooled":
        count = len(values)
        added = (1 + 1 / count) * np.var(np.subtract(values, values[0]), axis=0, ddof=1)
        error = np.sqrt(np.mean(np.square(errors), 0) + added)
        return cls(np.mean(values, 0), error, added, count)

    @property
    def missing_information(self) -> np.ndarray:
        return self.added / np.where(self.error > 0, self.error**2, 1)

    @property
    def df(self) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return (self.m - 1) / self.missing_information**2


def on_one_scale(fits: Sequence[SharedFits]) -> list[SharedFits]:
    """Where candidates share a Gaussian scale, with the root of the tables' mean squared one."""
    if len(fits) == 1 or fits[0].job.held is None:
        return list(fits)
    logs = np.array([np.asarray(own.problem.stack.objective.constants) for own in fits])
    shared = logs[0] + np.log(np.mean(np.exp(2 * (logs - logs[0])), 0)) / 2
    jobs = [(dataclasses.replace(own.job, constants=shared), own) for own in fits]
    return [*overlapped(lambda given: fit_shared(*given), jobs)]


def pooled(scores: Sequence[Score], curvatures: Sequence[np.ndarray]) -> Score:
    """From each table's, for one candidate or a batch. One that fails in any table fails."""
    count, statuses = len(scores), np.array([own.status for own in scores])
    status = np.take_along_axis(statuses, (statuses != Status.OK).argmax(0)[None], 0)[0]
    thetas = np.array([own.theta for own in scores])
    # A step with no hazard is minus infinity in every table.
    gaps = np.where(np.isinf(thetas), 0.0, thetas)
    gaps -= gaps.mean(0)
    between = np.einsum("k...i,k...j->...ij", gaps, gaps) / (count - 1)
    excess = (3 + 1 / count) * np.sum(sum(curvatures) * between, (-2, -1)) / count
    loss = np.mean([own.loss for own in scores], 0)
    penalty = np.mean([own.penalty for own in scores], 0) + excess
    cov = None
    if scores[0].cov is not None:
        cov = np.mean([own.cov for own in scores], 0) + (1 + 1 / count) * between
    value = np.where(status == Status.OK, loss + penalty, np.inf)
    return Score(value, loss, penalty, thetas.mean(0), cov, status)


def pooled_scores(scorers: Sequence[Scorer], masks: np.ndarray) -> tuple[Score, np.ndarray]:
    """The candidates' pooled `Score`, and each table's own values, (candidates, tables)."""
    size = max(1, _MATRIX_BYTES // (8 * len(scorers) * masks.shape[1] ** 2))
    parts, values = [], []
    for start in range(0, len(masks), size):
        each = (own.with_curvatures(masks[start : start + size]) for own in scorers)
        scores, curvatures = zip(*each, strict=True)
        parts.append(pooled(scores, curvatures))
        values.append(np.column_stack([own.value for own in scores]))
    fields = (None if own[0] is None else np.concatenate(own) for own in zip(*parts, strict=True))
    return Score(*fields), np.concatenate(values)
