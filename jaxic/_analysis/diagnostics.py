"""What the weights do: effective sample sizes, the largest weights, and balance."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import balance
from jaxic._analysis.shared import Shared

_LARGEST = 10


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """Tables on the weights, and the check on DRIC.

    Attributes:
        arms: For each arm, its rows with an outcome, their effective sample size, and their
            largest weight as a multiple of their mean weight. A dose or a history has one row.
        largest_weights: The ten rows with the largest such multiples, under the data's index.
        balance: Each confounder's mean in an arm, less its mean in the reference arm, in pooled
            unweighted standard deviations, before and after weighting. For a dose, its correlation
            with the dose. A history has these for each period, given the numerator's terms.
        agreement_p_value: Of the test that the largest candidate's IPW and DR estimates agree.
            None unless the criterion is DRIC.
        periods: For a dose or a history, the weights before any truncation, in each period: their
            count, mean, standard deviation, largest value and effective sample size.
    """

    arms: pd.DataFrame
    largest_weights: pd.DataFrame
    balance: pd.DataFrame
    agreement_p_value: float | None
    periods: pd.DataFrame | None = None

    def __repr__(self) -> str:
        tables = (self.arms, self.periods, self.largest_weights, self.balance)
        options: dict[str, Any] = {"float_format": "{:.3f}".format, "max_rows": 120}
        return "\n\n".join(table.to_string(**options) for table in tables if table is not None)


def diagnostics(shared: Shared) -> Diagnostics:
    return Diagnostics(
        arm_table(shared),
        largest_weights(shared),
        balance.table(shared),
        shared.agreement and shared.agreement.p_value,
        period_table(shared),
    )


def effective_size(weights: np.ndarray, counts: np.ndarray | float) -> float:
    """A row's weight is that of all the units that it stands for."""
    return float(weights.sum() ** 2 / np.sum(weights**2 / counts))


def arm_table(shared: Shared) -> pd.DataFrame:
    units, rows = shared.units, []
    for arm in range(units.n_arms):
        own = (units.arm == arm) & (units.observed_weight > 0)
        weights, counts = shared.weighting.weights[own], shared.counts[own]
        largest = (weights / counts).max() * counts.sum() / weights.sum()
        rows.append((int(counts.sum()), effective_size(weights, counts), largest))
    index = pd.Index(_labels(shared), name="arm")
    return pd.DataFrame(rows, index, ["n", "effective_n", "largest_weight"])


def largest_weights(shared: Shared) -> pd.DataFrame:
    units, weighting = shared.units, shared.weighting
    sizes = np.bincount(units.arm, shared.counts * (units.observed_weight > 0))
    each = weighting.weights / shared.counts
    relative = each / (np.bincount(units.arm, weighting.weights) / sizes)[units.arm]
    top = np.argsort(-relative, kind="stable")[:_LARGEST]
    table: dict[str, Any] = {"arm": [_labels(shared)[arm] for arm in units.arm[top]]}
    if weighting.report.propensity is not None:
        table["propensity"] = weighting.report.propensity[top, units.arm[top]]
    table |= {"weight": each[top], "times_mean": relative[top]}
    return pd.DataFrame(table, shared.sample.frame.index[top])


def period_table(shared: Shared) -> pd.DataFrame | None:
    ratios, periods, rows = shared.weighting.report.untruncated, shared.sample.periods, []
    if ratios is None:
        return None
    for _, own in balance.by_period(shared):
        weights, sampled = ratios[own], shared.units.weight[own]
        mean = np.average(weights, weights=sampled)
        spread = np.sqrt(np.average((weights - mean) ** 2, weights=sampled))
        effective = effective_size(weights * sampled, shared.counts[own])
        rows.append((int(shared.counts[own].sum()), mean, spread, weights.max(), effective))
    index = pd.Index(periods.period_labels if periods else ["all"], name="time")
    return pd.DataFrame(rows, index, ["n", "mean", "sd", "largest", "effective_n"])


def _labels(shared: Shared) -> tuple[Any, ...]:
    return shared.sample.arms.labels if shared.sample.arms else ("all",)
