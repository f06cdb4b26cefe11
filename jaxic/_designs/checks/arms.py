"""Signs that rows with arms at one time are not what their weights take them for."""

import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxic._designs.checks.formula import tested_rows
from jaxic._designs.design import Sample
from jaxic._engine.rank import span
from jaxic._tables import columns
from jaxic._weighting.known import KnownPropensity

_LEVEL = 1e-3
_LIKE_TIME = re.compile(
    "time|period|visit|wave|day|week|month|year|quarter|date|cycle", re.IGNORECASE
)


def periods_as_a_cluster(sample: Sample) -> str | None:
    frame, request, y = sample.reading.frame, sample.reading.request, sample.reading.y
    cluster, regressors = sample.reading.per_row.get("cluster"), sample.regressors
    if cluster is None or (longest := np.bincount(cluster).max()) < 2:
        return None
    is_last = ~pd.Series(cluster).duplicated(keep="last").to_numpy()
    events = y == 1 if y.ndim == 1 and np.isin(y, (0, 1)).all() else ~is_last
    is_alone = np.bincount(cluster)[cluster] == 1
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
            order = series.groupby(cluster).rank()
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


def unequal_trials(sample: Sample) -> str | None:
    reading, trials = sample.reading, sample.reading.per_row.get("trials")
    if trials is None or isinstance(reading.request.propensity, KnownPropensity):
        return None
    if not (_depends_on_arm(np.log(trials), sample) or _is_a_table_of_cells(trials, sample)):
        return None
    return (
        f"Given the confounders, the arms differ in their trials, {reading.request.trials!r}. The "
        "weights balance rows, not the people counted in them, so the effect is not adjusted. If a "
        "row is a group of people, give one row for its events and one for the rest, with their "
        "counts in frequency=."
    )


def unequal_offset(sample: Sample) -> str | None:
    reading, offset = sample.reading, sample.reading.per_row.get("offset")
    if (
        offset is None
        or not sample.design.method.doubly_robust
        or not _depends_on_arm(offset, sample)
    ):
        return None
    return (
        f"Given the confounders, the arms differ in their offset, {reading.request.offset!r}, as "
        "when follow-up ends at the event. The doubly robust estimate takes a row's offset to be "
        "the same under every arm, so it is biased. Use criterion='ipwic', or a row for each "
        "period with id= and time=."
    )


def _depends_on_arm(values: np.ndarray, sample: Sample) -> bool:
    """By both the classical and the robust test, since each has false alarms of its own."""
    rows = tested_rows(len(values))
    values, z, arm = (
        values[rows],
        *(sample.exposed.arrays[name][rows] for name in ("z", "treatment")),
    )
    if not np.ptp(values):
        return False
    z = np.column_stack([np.ones(len(z)), z])
    base, others = span(z), np.arange(1, sample.x.shape[1])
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


def _is_a_table_of_cells(trials: np.ndarray, sample: Sample) -> bool:
    """Whether the confounders' patterns have as many rows in every arm, but unequal trials."""
    z, arm = sample.exposed.arrays["z"], sample.exposed.arrays["treatment"]
    pattern = np.unique(z, axis=0, return_inverse=True)[1].ravel()
    rows, people = (np.zeros((pattern.max() + 1, sample.x.shape[1])) for _ in range(2))
    np.add.at(rows, (pattern, arm), 1)
    np.add.at(people, (pattern, arm), trials)
    expected = np.outer(people.sum(1), people.sum(0)) / people.sum()
    statistic, df = (
        np.sum((people - expected) ** 2 / expected),
        (len(rows) - 1) * (rows.shape[1] - 1),
    )
    return bool(df and (np.ptp(rows, axis=1) == 0).mean() > 0.75 and chdtrc(df, statistic) < _LEVEL)
