"""How far people keep to each regime, and whether the weights make up for those who leave it."""

from typing import NamedTuple

import numpy as np

from jaxic._designs.design import Followed
from jaxic._designs.reading.reading import Reading
from jaxic._formulas.running import cumulative, lagged


class Carried(NamedTuple):
    """Each array is (regimes, periods)."""

    share: np.ndarray  # of the weight of those at risk, which the followers still carry
    error: np.ndarray  # the standard error of its logarithm


def weight_carried(reading: Reading, followed: Followed, chances: np.ndarray) -> Carried:
    """Under a right model, those who keep to a decision take on the weight of all who faced it.

    `chances` are each row's of each arm. Dropout plays no part.
    """
    periods, row = reading.periods, followed.row
    shape = (len(followed.labels), len(periods.period_labels))
    own = chances[row, reading.treatments[0].values[row].astype(int)]
    step = 1 / np.where(followed.is_fixed, own, 1.0)
    sampled = reading.per_row.get("weights", np.ones(len(periods.person)))
    weight = sampled[row] * np.exp(cumulative(followed.history, np.log(step)))

    def total(values: np.ndarray, ahead: int = 0) -> np.ndarray:
        """By regime and by the period of each row, or of its person's next one."""
        has = ~periods.is_last[row] if ahead else np.ones(len(row), bool)
        cell = np.ravel_multi_index((followed.regime[has], periods.index[row[has] + ahead]), shape)
        return np.bincount(cell, values[has], shape[0] * shape[1]).reshape(shape)

    def facing(power: int) -> np.ndarray:
        first = periods.is_first
        entering = np.bincount(periods.index[first], sampled[first] ** power, shape[1])
        return entering + total(weight**power, ahead=1)

    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = (kept := total(weight)) / facing(1)
        squares = total(weight**2) - 2 * ratio * total(weight**2 / step) + ratio**2 * facing(2)
        variance = np.maximum(squares, 0) / kept**2
    return Carried(np.cumprod(ratio, 1), np.sqrt(np.cumsum(variance, 1)))


def told_to_change(reading: Reading, followed: Followed, k: int) -> tuple[np.ndarray, np.ndarray]:
    """By period, how many the k-th regime told to change their treatment, and how many did."""
    periods, (treatment,) = reading.periods, reading.treatments
    follows, wanted = np.zeros(len(periods.person), bool), followed.wanted(k)
    follows[followed.row[followed.regime == k]] = True
    before = lagged(periods.person, treatment.values, fill=treatment.course.untreated or 0)
    told = lagged(periods.person, follows, fill=True) & ~np.isnan(wanted) & (wanted != before)
    counts = (np.bincount(periods.index, rows).astype(int) for rows in (told, told & follows))
    return next(counts), next(counts)
