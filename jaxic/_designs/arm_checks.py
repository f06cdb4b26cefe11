"""Signs that weights for arms at one time will not give a sound answer."""

import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxic._base.errors import listing
from jaxic._data.data import Data
from jaxic._designs.design import Weighted
from jaxic._designs.guards import span, tested_rows
from jaxic._designs.reading import Reading
from jaxic._designs.weight_tables import arm_table, effective_size
from jaxic._formulas.regressors import Regressors
from jaxic._tables import columns
from jaxic._tables.arms import ArmLabels
from jaxic._weighting.known import KnownPropensity

_LEVEL = 1e-3
_LIKE_TIME = re.compile(
    "time|period|visit|wave|day|week|month|year|quarter|date|cycle", re.IGNORECASE
)


def poor_overlap(weighted: Weighted, arms: ArmLabels) -> str | None:
    units, report = weighted.units, weighted.weighting.report
    population = units.weight * report.tilt
    for arm, (label, row) in enumerate(arm_table(weighted, arms.labels).iterrows()):
        own = units.arm == arm
        # Judge against the sampling weights, whose own spread says nothing about overlap.
        sampled = effective_size(units.observed_weight[own], weighted.frequency[own])
        typical = population.sum() / units.weight[own].sum()
        remote = report.tilt > 20 * typical * report.propensity[:, arm]
        share = population[remote].sum() / population.sum()
        if row["effective_n"] < 0.2 * sampled or share > 0.05:
            return (
                f"Poor overlap: the {row['n']:,.0f} rows of arm {label!r} count as "
                f"{row['effective_n']:,.0f} after weighting, and {share:.0%} of the target "
                "population would need over 20 times the mean weight there. See diagnostics() and "
                "plot_overlap(); consider restricting the data, or target='ATO'."
            )
    return None


def imbalance(
    table: pd.DataFrame, weighted: Weighted, arms: ArmLabels, is_built_in: bool
) -> str | None:
    """Only what chance would not give, so that a small sample is not warned of for being small."""
    units, sizes = weighted.units, {}
    for arm, label in enumerate(arms.labels):
        own = weighted.weighting.weights * (units.arm == arm)
        by_cluster = own if units.cluster is None else np.bincount(units.cluster, own)
        sizes[label] = effective_size(
            by_cluster, weighted.frequency if units.cluster is None else 1.0
        )
    error = np.sqrt(
        1 / table["arm"].map(sizes).astype(float) + 1 / sizes[arms.labels[arms.reference]]
    )
    # A fitted logit leaves less imbalance than chance does.
    table = table[table["after"].abs() > np.maximum(0.1, (2.5 if is_built_in else 4.0) * error)]
    if table.empty:
        return None
    is_truncated = weighted.weighting.report.truncated.any()
    cause = "truncate leaves some" if is_truncated else "the propensity model may be wrong"
    return (
        f"After weighting, the arms still differ in {listing(table['confounder'].unique(), 4)}, by "
        f"up to {table['after'].abs().max():.2f} standard deviations: {cause}. See plot_balance(); "
        "consider more flexible confounder terms, or propensity='balance'."
    )


def periods_as_a_cluster(reading: Reading, regressors: Regressors, data: Data) -> str | None:
    if data.cluster is None or (longest := np.bincount(data.cluster).max()) < 2:
        return None
    frame, request = reading.frame, reading.request
    is_last = ~pd.Series(data.cluster).duplicated(keep="last").to_numpy()
    events = data.y == 1 if data.y.ndim == 1 and np.isin(data.y, (0, 1)).all() else ~is_last
    is_alone = np.bincount(data.cluster)[data.cluster] == 1
    ends_at_event = (events <= is_last).all() and (events & ~is_alone).sum() >= 20
    clock = None
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        series = columns.column(frame, name)
        is_dated = series.dtype.kind == "M"
        if name == request.cluster or not (
            is_dated or name in regressors.covariates or _LIKE_TIME.search(name)
        ):
            continue
        if is_dated or (columns.holds_numbers(series) and series.nunique() <= 2 * longest):
            order = series.groupby(data.cluster).rank()
            if (order == series.rank(method="dense")).mean() > 0.9 or (
                is_dated and (order % 1 == 0).all()
            ):
                clock = name
                break
    if clock is None and not ends_at_event:
        return None
    return (
        f"The clusters of {request.cluster!r} look like a person's periods. cluster= weights each "
        "row as if its treatment had been assigned alone, among those still followed, which can "
        f"even reverse an effect. Pass id={request.cluster!r} and time={clock or '...'!r} instead."
    )


def unequal_trials(reading: Reading, data: Data) -> str | None:
    if data.trials is None or isinstance(reading.request.propensity, KnownPropensity):
        return None
    if not (_depends_on_arm(np.log(data.trials), data) or _is_a_table_of_cells(data)):
        return None
    return (
        f"Given the confounders, the arms differ in their trials, {reading.request.trials!r}. The "
        "weights balance rows, not the people counted in them, so the effect is not adjusted. If a "
        "row is a group of people, give one row for its events and one for the rest, with their "
        "counts in frequency=."
    )


def unequal_offset(reading: Reading, data: Data) -> str | None:
    if data.offset is None or not _depends_on_arm(data.offset, data):
        return None
    return (
        f"Given the confounders, the arms differ in their offset, {reading.request.offset!r}, as "
        "when follow-up ends at the event. The doubly robust estimate takes a row's offset to be "
        "the same under every arm, so it is biased. Use criterion='ipwic', or a row for each "
        "period with id= and time=."
    )


def _depends_on_arm(values: np.ndarray, data: Data) -> bool:
    """By both the classical and the robust test, since each has false alarms of its own."""
    rows = tested_rows(len(values))
    values, z, arm = values[rows], data.z[rows], data.treatment[rows]
    if not np.ptp(values):
        return False
    z = np.column_stack([np.ones(len(z)), z])
    base, others = span(z), np.arange(1, data.x.shape[1])
    shifts = (arm[:, None] == others).astype(np.float64)
    for extra in (shifts, (shifts[:, :, None] * base[:, None]).reshape(len(z), -1)):
        added = span(extra - base @ (base.T @ extra), np.linalg.norm(extra, axis=0))
        pull, spare = values @ added, len(z) - base.shape[1] - added.shape[1]
        residuals = values - base @ (values @ base) - added @ pull
        if spare < 1 or not added.size or pull @ pull < 1e-16 * values @ values:
            continue
        with np.errstate(divide="ignore"):
            classical = fdtrc(
                len(pull), spare, pull @ pull / len(pull) / (residuals @ residuals / spare)
            )
        scores = added * residuals[:, None]
        variance = scores.T @ scores + 1e-20 * (pull @ pull) * np.eye(len(pull))
        if max(classical, chdtrc(len(pull), pull @ np.linalg.solve(variance, pull))) < _LEVEL:
            return True
    return False


def _is_a_table_of_cells(data: Data) -> bool:
    """Whether the confounders' patterns have as many rows in every arm, but unequal trials."""
    pattern = np.unique(data.z, axis=0, return_inverse=True)[1].ravel()
    rows, people = (np.zeros((pattern.max() + 1, data.x.shape[1])) for _ in range(2))
    np.add.at(rows, (pattern, data.treatment), 1)
    np.add.at(people, (pattern, data.treatment), data.trials)
    expected = np.outer(people.sum(1), people.sum(0)) / people.sum()
    statistic, df = (
        np.sum((people - expected) ** 2 / expected),
        (len(rows) - 1) * (rows.shape[1] - 1),
    )
    return bool(df and (np.ptp(rows, axis=1) == 0).mean() > 0.75 and chdtrc(df, statistic) < _LEVEL)
