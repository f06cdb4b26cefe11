"""Tables of the weights' sizes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._designs.design import Weighted

_LARGEST = 10
PERIOD_COLUMNS = ["n", "mean", "sd", "largest", "effective_n"]


def effective_size(weights: np.ndarray, frequency: np.ndarray | float) -> float:
    """A row's weight is that of all the units that it stands for."""
    return float(weights.sum() ** 2 / np.sum(weights**2 / frequency))


def period_figures(
    ratios: np.ndarray, sampled: np.ndarray, frequency: np.ndarray
) -> tuple[float, ...]:
    """`PERIOD_COLUMNS` for some rows, whose sampling weights are `sampled`."""
    mean = np.average(ratios, weights=sampled)
    spread = np.sqrt(np.average((ratios - mean) ** 2, weights=sampled))
    effective = effective_size(ratios * sampled, frequency)
    return int(frequency.sum()), mean, spread, ratios.max(), effective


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
