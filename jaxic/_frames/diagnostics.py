"""What the weights do: effective sample sizes, balance and overlap."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxic._criteria.weighting import Weighting
from jaxic._data.units import Units
from jaxic._frames.sample import Sample

_LARGEST = 10


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """Three tables, and the check on DRIC.

    Attributes:
        arms: For each arm, its rows with an outcome, their effective sample size, and their
            largest weight as a multiple of their mean weight.
        largest_weights: The ten rows with the largest such multiples, under the data's index.
        balance: Each confounder's mean in an arm, less its mean in the reference arm, in pooled
            unweighted standard deviations, before and after weighting.
        agreement_p_value: Of the test that the largest candidate's IPW and DR estimates agree.
            None unless the criterion is DRIC and both could be fitted.
    """

    arms: pd.DataFrame
    largest_weights: pd.DataFrame
    balance: pd.DataFrame
    agreement_p_value: float | None

    def __repr__(self) -> str:
        tables = (self.arms, self.largest_weights, self.balance)
        return "\n\n".join(table.to_string(float_format="{:.3f}".format) for table in tables)


def arm_table(sample: Sample, units: Units, weighting: Weighting) -> pd.DataFrame:
    rows = []
    for arm in range(units.n_arms):
        weights = weighting.weights[(units.arm == arm) & (units.observed_weight > 0)]
        effective = weights.sum() ** 2 / np.sum(weights**2)
        rows.append((len(weights), effective, weights.max() / weights.mean()))
    index = pd.Index(sample.arms.labels, name="arm")
    return pd.DataFrame(rows, index, ["n", "effective_n", "largest_weight"])


def largest_weights(sample: Sample, units: Units, weighting: Weighting) -> pd.DataFrame:
    counts = np.bincount(units.arm, units.observed_weight > 0)
    relative = weighting.weights / (np.bincount(units.arm, weighting.weights) / counts)[units.arm]
    top = np.argsort(-relative, kind="stable")[:_LARGEST]
    table = {
        "arm": [sample.arms.labels[arm] for arm in units.arm[top]],
        "propensity": weighting.propensity[top, units.arm[top]],
        "weight": weighting.weights[top],
        "times_mean": relative[top],
    }
    return pd.DataFrame(table, sample.frame.index[top])


def balance_table(sample: Sample, units: Units, weighting: Weighting) -> pd.DataFrame:
    varies = np.ptp(units.z, axis=0) > 0
    z, names = units.z[:, varies], np.array(sample.block_names["propensity"], object)[varies]
    in_arm = units.arm == np.arange(units.n_arms)[:, None]

    def means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (in_arm * weights) @ values / (in_arm @ weights)[:, None]

    before, after = means(z, units.weight), means(z, weighting.weights)
    pooled = np.sqrt(means((z - before[units.arm]) ** 2, units.weight).mean(0))
    reference = sample.arms.reference
    with np.errstate(divide="ignore", invalid="ignore"):
        before, after = ((each - each[reference]) / pooled for each in (before, after))
    rows = [
        (name, label, before[arm, j], after[arm, j])
        for j, name in enumerate(names)
        for arm, label in enumerate(sample.arms.labels)
        if arm != reference
    ]
    return pd.DataFrame(rows, columns=["confounder", "arm", "before", "after"])


def overlap_concern(sample: Sample, units: Units, weighting: Weighting) -> str | None:
    population = units.weight * weighting.tilt
    for arm, (label, row) in enumerate(arm_table(sample, units, weighting).iterrows()):
        own = units.arm == arm
        # Judge against the sampling weights, whose own spread says nothing about overlap.
        design = units.observed_weight[own]
        retained = row["effective_n"] / (design.sum() ** 2 / np.sum(design**2))
        typical = population.sum() / units.weight[own].sum()
        remote = weighting.tilt > 20 * typical * weighting.propensity[:, arm]
        share = population[remote].sum() / population.sum()
        if retained < 0.2 or share > 0.05:
            return (
                f"Poor overlap: the {row['n']:,.0f} rows of arm {label!r} count as "
                f"{row['effective_n']:,.0f} after weighting, and {share:.0%} of the target "
                "population would need over 20 times the mean weight there. See diagnostics() and "
                "plot_overlap(); consider restricting the data, or target='ATO'."
            )
    return None


def penalty_concern(sample: Sample, units: Units, shares: Any) -> str | None:
    clustered = units.cluster is not None
    draws = units.cluster.max() + 1 if clustered else len(shares)
    top = np.argsort(-shares, kind="stable")[:3]
    # With few draws, any three carry much of a sum.
    if draws < 100 or not shares[top].sum() > shares.sum() / 2 > 0:
        return None
    if clustered:
        first_rows = [int(np.argmax(units.cluster == code)) for code in top]
        who = f"clusters {sample.frame[sample.request.cluster].iloc[first_rows].tolist()}"
    else:
        who = f"rows {sample.frame.index[top].tolist()}"
    return (
        f"Three of {draws:,} {who.split()[0]} carry {shares[top].sum() / shares.sum():.0%} of the "
        f"penalty ({who}), so it is unstable. Check their outcomes and weights."
    )
