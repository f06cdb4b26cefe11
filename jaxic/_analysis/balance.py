"""How alike the confounders are across treatments, before and after weighting."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Shared
from jaxic._frames.arms import Arms
from jaxic._frames.sample import Step

_COLUMNS = ["confounder", "arm", "before", "after"]


def table(shared: Shared) -> pd.DataFrame:
    sample, units = shared.sample, shared.units
    if sample.arms is None:
        rows = [row for step in sample.steps for row in _of_step(shared, step)]
        return pd.DataFrame(rows, columns=["time", *_COLUMNS])
    z, names = list(units.z.T), list(sample.block_names["propensity"])
    for position, name, indicator in sorted(sample.first_levels, key=lambda level: -level[0]):
        z.insert(position, indicator.astype(np.float64))
        names.insert(position, name)
    weights = (units.weight, shared.weighting.weights)
    both = _differences([np.stack(z, axis=1)] * 2, units.arm, sample.arms, weights)
    return pd.DataFrame(_rows(names, np.ptp(z, axis=1) > 0, sample.arms, both), columns=_COLUMNS)


def by_period(shared: Shared) -> Iterator[tuple[Any, np.ndarray]]:
    """Each period's label and rows."""
    if (periods := shared.sample.periods) is None:
        yield "all", np.arange(len(shared.units.y))
        return
    order = np.argsort(periods.index, kind="stable")
    rows = np.split(order, np.bincount(periods.index).cumsum()[:-1])
    yield from zip(periods.period_labels, rows, strict=True)


def _of_step(shared: Shared, step: Step) -> Iterator[tuple[Any, ...]]:
    """The weights leave the numerator's terms unbalanced on purpose, so those are taken out."""
    models, ratios = shared.units.for_weights, shared.weighting.report.untruncated
    decisions, names = models[step.block], shared.sample.block_names[step.block]
    for time, rows in by_period(shared):
        rows = rows[decisions.counts[rows] > 0]
        value, z = decisions.value[rows], decisions.z[rows]
        given = np.ones((len(rows), 1))
        given = (
            np.column_stack([given, models[step.numerator].z[rows]]) if step.numerator else given
        )
        n_values = len(np.unique(value))
        if len(rows) <= given.shape[1] or n_values < (len(step.arms.labels) if step.arms else 2):
            continue
        weights = (shared.units.weight[rows], shared.units.weight[rows] * ratios[rows])
        left = [_residuals(np.column_stack([value, z]), given, w) for w in weights]
        varies = np.abs(left[0][:, 1:]).max(0) > 1e-8 * np.abs(z).max(0)
        if step.arms is None:
            both = [_correlations(part, w) for part, w in zip(left, weights, strict=True)]
        else:
            both = _differences(
                [part[:, 1:] for part in left], value.astype(int), step.arms, weights
            )
        label = time if shared.sample.periods else step.column
        yield from ((label, *row) for row in _rows(names, varies, step.arms, both))


def _residuals(values: np.ndarray, given: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = np.sqrt(weights)[:, None]
    given = given / np.maximum(np.abs(given).max(0), 1e-300)
    return values - given @ np.linalg.lstsq(given * root, values * root)[0]


def _correlations(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the first column with each other one, as one row."""
    sizes = np.sqrt(weights @ residuals**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return ((weights * residuals[:, 0]) @ residuals / (sizes * sizes[0]))[None, 1:]


def _differences(
    z: list[np.ndarray], arm: np.ndarray, arms: Arms, weights: tuple[np.ndarray, np.ndarray]
) -> list[np.ndarray]:
    """(arms, columns), before and after."""
    in_arm = arm == np.arange(len(arms.labels))[:, None]

    def means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (in_arm * weights) @ values / (in_arm @ weights)[:, None]

    both = [means(values, w) for values, w in zip(z, weights, strict=True)]
    pooled = np.sqrt(means((z[0] - both[0][arm]) ** 2, weights[0]).mean(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        return [(each - each[arms.reference]) / pooled for each in both]


def _rows(names: list[str], varies: Any, arms: Arms | None, both: list[np.ndarray]) -> list[Any]:
    compared = (
        [(h, label) for h, label in enumerate(arms.labels) if h != arms.reference]
        if arms
        else [(0, "dose")]
    )
    return [
        (names[j], label, both[0][h, j], both[1][h, j])
        for j in np.flatnonzero(varies)
        for h, label in compared
    ]
