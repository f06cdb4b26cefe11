"""Designs that can be fitted, but that may not answer the question that was asked."""

import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxic._data.data import Data
from jaxic._frames import columns, formulas, rank
from jaxic._frames.algebra import lookup
from jaxic._frames.arms import Arms
from jaxic._frames.design import Design
from jaxic._frames.matrices import Matrix
from jaxic._frames.sample import Reading
from jaxic._weighting.known import KnownPropensity

_FEW_CLUSTERS, _FEW_IN_AN_ARM = 20, 8
_LEVEL = 1e-3
_TESTED_ROWS = 50_000
_LIKE_TIME = re.compile(
    "time|period|visit|wave|day|week|month|year|quarter|date|cycle", re.IGNORECASE
)
# A warning that starts so explains a gap between the IPW and the doubly robust estimates.
DEPENDS_ON_THE_ARM = "Given the confounders, the arms differ in "


def of_point(
    reading: Reading,
    arms: Arms,
    design: Design,
    data: Data,
    confounders: Matrix,
    doubly_robust: bool,
) -> list[str]:
    found = [
        _no_treatment(design),
        _arms_on_a_line(arms, design, data.x),
        _hidden_treatment(arms, design, data, confounders),
        _few_clusters(reading, data.cluster, arms, data.treatment),
        _periods_as_a_cluster(reading, design, data),
        _unequal_trials(reading, data),
        _unequal_offset(reading, data) if doubly_robust else None,
    ]
    return [caution for caution in found if caution]


def of_sequence(reading: Reading, design: Design) -> list[str]:
    periods, draws = reading.kept.periods, reading.per_row.get("cluster")
    draws = periods.person if draws is None and periods else draws
    found = [_no_treatment(design), _few_clusters(reading, draws, None, None)]
    return [caution for caution in found if caution]


def _no_treatment(design: Design) -> str | None:
    if any(use.column in design.treatments for use in design.uses):
        return None
    return (
        f"The formula does not read the treatment {design.treatments[0]!r}, so every effect is "
        "zero by construction. Write the treatment itself, not a column that was made from it."
    )


def _arms_on_a_line(arms: Arms, design: Design, x: np.ndarray) -> str | None:
    own = {
        term
        for spec in design.specs
        for term in spec.formula
        if formulas.variables([term], design.dtypes) == {arms.column}
    }
    is_number = arms.column in design.dtypes and design.dtypes[arms.column].kind == "f"
    if len(arms.labels) < 3 or not is_number or own != {lookup(arms.column)}:
        return None
    return (
        f"The {len(arms.labels)} arms of {arms.column!r} are numbers, so their means are fitted as "
        f"a straight line. Write C({arms.column}) for a mean in each arm, or I({arms.column}) to "
        "keep the line without this warning."
    )


def _hidden_treatment(arms: Arms, design: Design, data: Data, confounders: Matrix) -> str | None:
    """A column made from the treatment obeys an exact relation in one arm that fails in another."""
    x, arm = data.x[:_TESTED_ROWS], data.treatment[:_TESTED_ROWS]
    fixed = np.flatnonzero((x == x[:, :1]).all((0, 1)) & (np.ptp(x[:, 0], axis=0) > 0))
    suspects = [j for j in fixed if design.names[j] not in confounders.names]
    if not suspects:
        return None
    values = np.column_stack(
        [np.ones(len(x)), confounders.values[:_TESTED_ROWS], x[:, 0, suspects]]
    )
    first = values.shape[1] - len(suspects)
    everywhere = rank.aliases(rank.triangle(values))
    for position, label in enumerate(arms.labels):
        inside = arm == position
        if inside.sum() < 2 * values.shape[1]:
            continue
        for j, sources in rank.aliases(rank.triangle(values, inside)).items():
            if j < first or j in everywhere:
                continue
            recipe = np.linalg.lstsq(values[inside][:, sources], values[inside, j])[0]
            misfit = (
                np.abs(values[:, j] - values[:, sources] @ recipe)
                > 1e-8 * np.abs(values[:, j]).max()
            )
            # A rare level may be absent from an arm by chance.
            if (1 - misfit.mean()) ** inside.sum() < 1e-6:
                return (
                    f"Within arm {label!r} alone, {design.names[suspects[j - first]]!r} is "
                    "constant or repeats other columns, so it looks made from the treatment. It "
                    "would not change with the arm, and effects would be wrong. Write it as "
                    f"{arms.column}:x."
                )
    return None


def _few_clusters(
    reading: Reading, codes: np.ndarray | None, arms: Arms | None, arm: np.ndarray | None
) -> str | None:
    if codes is None:
        return None
    name, counts = reading.request.cluster or reading.request.id, {"There are": codes.max() + 1}
    if counts["There are"] >= _FEW_CLUSTERS:
        labels = arms.labels if arms else ()
        counts = {
            f"Arm {label!r} has": len(np.unique(codes[arm == h])) for h, label in enumerate(labels)
        }
        counts = {whose: count for whose, count in counts.items() if count < _FEW_IN_AN_ARM}
    if not counts:
        return None
    whose = min(counts, key=counts.__getitem__)
    return (
        f"{whose} only {counts[whose]} clusters of {name!r}. Standard errors and penalties rest on "
        "the number of clusters, so they are too small and unstable. Treat the intervals as too "
        "narrow; small_sample='loo' corrects the penalty in part."
    )


def _periods_as_a_cluster(reading: Reading, design: Design, data: Data) -> str | None:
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
            is_dated or name in design.covariates or _LIKE_TIME.search(name)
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


def _unequal_trials(reading: Reading, data: Data) -> str | None:
    if data.trials is None or isinstance(reading.request.propensity, KnownPropensity):
        return None
    if not (_depends_on_arm(np.log(data.trials), data) or _is_a_table_of_cells(data)):
        return None
    return (
        f"{DEPENDS_ON_THE_ARM}their trials, {reading.request.trials!r}. The weights balance rows, "
        "not the people counted in them, so the effect is not adjusted. If a row is a group of "
        "people, give one row for its events and one for the rest, with their counts in frequency=."
    )


def _unequal_offset(reading: Reading, data: Data) -> str | None:
    if data.offset is None or not _depends_on_arm(data.offset, data):
        return None
    return (
        f"{DEPENDS_ON_THE_ARM}their offset, {reading.request.offset!r}, as when follow-up ends at "
        "the event. The doubly robust estimate takes a row's offset to be the same under every "
        "arm, so it is biased. Use criterion='ipwic', or a row for each period with id= and time=."
    )


def _depends_on_arm(values: np.ndarray, data: Data) -> bool:
    """By both the classical and the robust test, since each has false alarms of its own."""
    stride = slice(None, None, -(-len(values) // _TESTED_ROWS))
    values, z, arm = values[stride], data.z[stride], data.treatment[stride]
    if not np.ptp(values):
        return False
    z = np.column_stack([np.ones(len(z)), z])
    base, others = _span(z), np.arange(1, data.x.shape[1])
    shifts = (arm[:, None] == others).astype(np.float64)
    for extra in (shifts, (shifts[:, :, None] * base[:, None]).reshape(len(z), -1)):
        added = _span(extra - base @ (base.T @ extra), np.linalg.norm(extra, axis=0))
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


def _span(values: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    lengths = np.linalg.norm(values, axis=0) if lengths is None else lengths
    directions, sizes, _ = np.linalg.svd(
        values / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return directions[:, sizes > 1e-8]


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
