"""Fitted weights as diagnostics show them, and tables of their sizes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._criteria.weighting import Weighting
from jaxic._data.units import Units
from jaxic._designs.reading.reading import Reading
from jaxic._designs.reading.roles import REGIME
from jaxic._weighting.protocol import Report

_LARGEST = 10


class Weighted(NamedTuple):
    """Some rows, and the weights that were fitted to them."""

    units: Units
    weighting: Weighting

    @property
    def frequency(self) -> np.ndarray:
        """How many units each row stands for."""
        given = self.units.frequency
        return np.ones(len(self.units.y)) if given is None else given

    @classmethod
    def of(
        cls, sampled: np.ndarray, ratios: np.ndarray, arm: Any = 0, n_arms: int = 1, **report: Any
    ) -> "Weighted":
        """Rows that hold nothing but their sampling weights, further `ratios` and arms."""
        n = len(sampled)
        arm, x = np.broadcast_to(arm, n), np.zeros((n, n_arms, 0))
        found = Report(np.ones(n), np.zeros(n, bool), untruncated=ratios, **report)
        units = Units.having(y=ratios, arm=arm, x=x, weight=sampled)
        return cls(units, Weighting(sampled * ratios, sampled, found, {}))


class ByPeriod(NamedTuple):
    """Weights that are products of ratios, with the period and any regime that each belongs to."""

    times: list[Any]
    period: np.ndarray
    weighted: Weighted  # its arms are the regimes
    regimes: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, reading: Reading, weighted: Weighted) -> "ByPeriod":
        if reading.kept.periods is None:
            return cls(["all"], np.zeros(len(reading.frame), int), weighted)
        return cls(reading.periods.period_labels, reading.periods.index, weighted)

    def ratios(self) -> dict[Any, np.ndarray]:
        groups = pd.Series(self.weighted.weighting.report.untruncated).groupby(self.period)
        return {self.times[t]: own.to_numpy() for t, own in groups}

    def table(self) -> pd.DataFrame:
        (units, weighting), frequency = self.weighted, self.weighted.frequency
        ratios, cell = weighting.report.untruncated, units.arm * len(self.times) + self.period
        index = pd.Index(self.times, name="time")
        if self.regimes is not None:
            index = pd.MultiIndex.from_product([self.regimes, self.times], names=[REGIME, "time"])

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, values, len(index))

        weights, sampled = ratios * units.weight, total(units.weight)
        with np.errstate(invalid="ignore"):
            mean = total(weights) / sampled
            table = {
                "n": total(frequency).astype(int),
                "mean": mean,
                "sd": np.sqrt(total(units.weight * (ratios - mean[cell]) ** 2) / sampled),
                "largest": pd.Series(ratios).groupby(cell).max().reindex(range(len(index))).array,
                "effective_n": np.nan_to_num(total(weights) ** 2 / total(weights**2 / frequency)),
            }
        return pd.DataFrame(table, index).astype({"largest": float})


class Shown(NamedTuple):
    """The weights as users see them, which for most designs are those of the data's own rows."""

    weighted: Weighted
    row_labels: Callable[[], pd.Index]
    positions: np.ndarray  # by which to sort the rows into the data's order
    arms: tuple[Any, ...] | None  # the labels of `units.arm`
    balance: Callable[[], pd.DataFrame]
    by_period: ByPeriod | None
    facts: list[str]  # how the weights were made, after the kind of propensity model


def effective_size(weights: np.ndarray, frequency: np.ndarray | float) -> float:
    """A row's weight is that of all the units that it stands for."""
    return float(weights.sum() ** 2 / np.sum(weights**2 / frequency))


def arm_table(weighted: Weighted, labels: Sequence[Any] | None) -> pd.DataFrame:
    """For each arm, or for all rows together, how many have an outcome and what they count as."""
    units, rows = weighted.units, []
    for arm in range(units.n_arms):
        own = (units.arm == arm) & (units.observed_weight > 0)
        weights, frequency = weighted.weighting.weights[own], weighted.frequency[own]
        largest = (weights / frequency).max() * frequency.sum() / weights.sum()
        rows.append((int(frequency.sum()), effective_size(weights, frequency), largest))
    index = pd.Index(labels or ["all"], name="arm")
    return pd.DataFrame(rows, index, ["n", "effective_n", "largest_weight"])


def largest_weights(
    weighted: Weighted, labels: Sequence[Any] | None, index: pd.Index
) -> pd.DataFrame:
    (units, weighting), frequency = weighted, weighted.frequency
    sizes = np.bincount(units.arm, frequency * (units.observed_weight > 0))
    each = weighting.weights / frequency
    relative = each / (np.bincount(units.arm, weighting.weights) / sizes)[units.arm]
    top = np.argsort(-relative, kind="stable")[:_LARGEST]
    table: dict[str, Any] = {"arm": [(labels or ["all"])[arm] for arm in units.arm[top]]}
    if weighting.report.propensity is not None:
        table["propensity"] = weighting.report.propensity[top, units.arm[top]]
    return pd.DataFrame(table | {"weight": each[top], "times_mean": relative[top]}, index[top])
