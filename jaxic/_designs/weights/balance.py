"""How alike the confounders are across treatments, before and after weighting."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.ratio_models import Ratio
from jaxic._designs.weights.tables import Weighted
from jaxic._formulas.matrices import Matrix
from jaxic._tables.arms import ArmLabels

COLUMNS = ["confounder", "arm", "before", "after"]
Weights = tuple[np.ndarray, np.ndarray]  # before and after


def of_arms(confounders: Matrix, arms: ArmLabels, weighted: Weighted) -> pd.DataFrame:
    """Each row of the table is from the units that have its confounder."""
    z, units = confounders.values, weighted.units
    both = _differences([z, z], units.arm, arms, (units.weight, weighted.weighting.weights))
    varies = np.nanmax(z, axis=0) > np.nanmin(z, axis=0)
    return pd.DataFrame(_rows(confounders.names, varies, arms, both), columns=COLUMNS)


def of_ratios(reading: Reading, ratios: tuple[Ratio, ...], weighted: Weighted) -> pd.DataFrame:
    """For each period, or else for each treatment."""
    strata: Any = [
        (ratio.treatment.column, ratio, np.arange(len(reading.frame))) for ratio in ratios
    ]
    if (periods := reading.kept.periods) is not None:
        ends = np.bincount(periods.index).cumsum()[:-1]
        by_period = np.split(np.argsort(periods.index, kind="stable"), ends)
        strata = zip(periods.period_labels, itertools.repeat(ratios[0]), by_period, strict=False)
    rows = [
        (label, *row)
        for label, ratio, own in strata
        for row in _of_ratio(ratio, own[ratio.treatment.decided[own]], weighted)
    ]
    return pd.DataFrame(rows, columns=["time", *COLUMNS])


def _of_ratio(ratio: Ratio, rows: np.ndarray, weighted: Weighted) -> list[Any]:
    """The weights leave the numerator's terms unbalanced on purpose, so those are taken out."""
    arms, value, z = (
        ratio.treatment.arms,
        ratio.treatment.values[rows],
        ratio.confounders.values[rows],
    )
    given = np.ones((len(rows), 1))
    if ratio.numerator is not None:
        given = np.column_stack([given, ratio.numerator.values[rows]])
    if weighted.frequency[rows].sum() <= given.shape[1] or len(np.unique(value)) < (
        ratio.treatment.n_arms or 2
    ):
        return []
    sampled = weighted.units.weight[rows]
    weights = (sampled, sampled * weighted.weighting.report.untruncated[rows])
    left = [_residuals(np.column_stack([value, z]), given, w) for w in weights]
    varies = np.abs(left[0][:, 1:]).max(0) > 1e-8 * np.abs(z).max(0)
    if arms is None:
        both = [_correlations(part, w) for part, w in zip(left, weights, strict=True)]
    else:
        both = _differences([part[:, 1:] for part in left], value.astype(int), arms, weights)
    return _rows(ratio.confounders.names, varies, arms, both)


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
    z: list[np.ndarray], arm: np.ndarray, arms: ArmLabels, weights: Weights
) -> list[np.ndarray]:
    """(arms, columns), before and after."""
    in_arm = arm == np.arange(len(arms.labels))[:, None]

    def means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if (gaps := np.isnan(values)).any():
            return (in_arm * weights) @ np.where(gaps, 0, values) / ((in_arm * weights) @ ~gaps)
        return (in_arm * weights) @ values / (in_arm @ weights)[:, None]

    with np.errstate(divide="ignore", invalid="ignore"):
        both = [means(values, w) for values, w in zip(z, weights, strict=True)]
        pooled = np.sqrt(means((z[0] - both[0][arm]) ** 2, weights[0]).mean(0))
        return [(each - each[arms.reference]) / pooled for each in both]


def _rows(
    names: list[str], varies: Any, arms: ArmLabels | None, both: list[np.ndarray]
) -> list[Any]:
    compared = [(0, "dose")]
    if arms is not None:
        compared = [(h, label) for h, label in enumerate(arms.labels) if h != arms.reference]
    return [
        (names[j], label, both[0][h, j], both[1][h, j])
        for j in np.flatnonzero(varies)
        for h, label in compared
    ]
