"""Doubly robust totals of a regime's outcomes, by regressions that go backwards through time.

They are right if either the weights or the regressions are. The method is this project's own.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxic._designs.reading.periods import Periods
from jaxic._designs.reading.reading import Dropout
from jaxic._engine import rank
from jaxic._formulas.running import cumulative

# From some rows, the flags of those to fit, and q on all of them, to the fit on all of them.
Regress: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ROWS_A_COLUMN = 3


class History(NamedTuple):
    """Each array has an entry for each row of long data."""

    periods: Periods
    outcomes: np.ndarray  # (rows, parts): the outcome and then the count, or zeros without one
    arm: np.ndarray
    decided: np.ndarray
    dropout: Dropout | None
    chance: np.ndarray  # of the arm that was received
    staying: np.ndarray  # the chance of what the row did, which is 1 where nobody could leave

    def weights(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Under the regime `wanted`: up to each row's treatment, and then with its staying too."""
        is_fixed = self.decided & ~np.isnan(wanted)
        logs = np.log(np.where(is_fixed, self.chance, 1.0) * self.staying)
        follows = ~self.periods.so_far(is_fixed & (wanted != self.arm))
        whole = follows * np.exp(-cumulative(self.periods.person, logs))
        return whole * self.staying, whole


def robust_totals(history: History, wanted: np.ndarray, regress: Regress) -> np.ndarray:
    """(people, periods, parts), for the regime that gives each row the arm `wanted`, or NaN.

    q holds what each person is expected to add from now on, had they followed the regime. At each
    point where a person may depart from it, q is replaced by its regression on what was known, and
    the weighted residuals of those who kept to it correct any error in that regression.
    """
    periods, dropout = history.periods, history.dropout
    shape = (periods.person[-1] + 1, len(periods.period_labels), history.outcomes.shape[1])
    q, corrections = np.zeros(shape), np.zeros(shape)
    to_treatment, to_staying = history.weights(wanted)

    def step(rows: np.ndarray, groups: np.ndarray, kept: np.ndarray, weights: np.ndarray) -> None:
        for group in np.unique(groups[rows]):
            own = rows[groups[rows] == group]
            people, t = periods.person[own], periods.index[own[0]]
            seen = q[people, t:]
            fit = regress(own, kept[own], seen.reshape(len(own), -1)).reshape(seen.shape)
            counts = np.flatnonzero(share := kept[own] * weights[own])  # few still follow
            residuals = seen[counts] - fit[counts]
            corrections[people[counts], t:] += share[counts, None, None] * residuals
            q[people, t:] = fit

    is_fixed, complied = history.decided & ~np.isnan(wanted), wanted == history.arm
    is_after = dropout is not None and dropout.after_the_outcome

    def for_staying(rows: np.ndarray) -> None:
        if dropout is not None:
            step(rows[dropout.possible[rows]], history.arm, ~dropout.lost, to_staying)

    for t in reversed(range(shape[1])):
        rows = np.flatnonzero(periods.index == t)
        if is_after:
            for_staying(rows)
        q[periods.person[rows], t] = history.outcomes[rows]
        if not is_after:
            for_staying(rows)
        step(rows[is_fixed[rows]], wanted, complied, to_treatment)
    return q + corrections


def least_squares(
    z: np.ndarray, weights: np.ndarray, fitted: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """The fit on all rows of `z`, from the `fitted` ones. With too few of those, their mean."""
    if fitted.sum() < _ROWS_A_COLUMN * z.shape[1]:
        return np.tile(np.average(q[fitted], 0, weights[fitted]), (len(q), 1))
    root = np.sqrt(weights[fitted])[:, None]
    basis, triangle = np.linalg.qr(z[fitted] * root)
    if repeated := rank.aliases(triangle):
        z = np.delete(z, [*repeated], axis=1)
        basis, triangle = np.linalg.qr(z[fitted] * root)
    # q is much wider than z, so it is left where it is.
    projector = np.zeros(z.shape)
    projector[fitted] = basis * root
    return z @ np.linalg.solve(triangle, projector.T @ q)
