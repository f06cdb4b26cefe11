"""Arm means and their contrasts, as a labelled table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxic._base.choices import CONTRASTS
from jaxic._base.errors import InputError, check_between, check_choice, listing, warn
from jaxic._frames import columns
from jaxic._frames.arms import Arms
from jaxic._frames.sample import Sample

MAX_SUBGROUPS = 50


class Contrast(NamedTuple):
    """A difference of arm means on some scale, and how to report it."""

    name: str
    reference: int

    def scaled(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means on the scale where the contrast is a difference, and that scale's slope."""
        if self.name == "difference":
            return means, np.ones_like(means)
        upper = 1 if self.name == "odds_ratio" else np.inf
        if ((means <= 0) | (means >= upper)).any():
            wanted = "between 0 and 1" if upper == 1 else "above 0"
            raise InputError(
                f"The {self.name} needs arm means {wanted}, but they run from "
                f"{np.nanmin(means):.4g} to {np.nanmax(means):.4g}. Use the difference."
            )
        if self.name == "ratio":
            return np.log(means), 1 / means
        return np.log(means / (1 - means)), 1 / (means * (1 - means))

    def reported(self, difference: np.ndarray) -> np.ndarray:
        return difference if self.name == "difference" else np.exp(difference)


def checked_contrast(name: str, reference: Any, arms: Arms) -> Contrast:
    check_choice("contrast", name, CONTRASTS)
    return Contrast(name, arms.reference if reference is None else arms.position(reference))


def critical_value(alpha: float) -> float:
    return float(ndtri(1 - check_between("alpha", alpha, 0, 1) / 2))


def subgroups(sample: Sample, by: str | None, members: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The subgroups' labels, and an (N, G) indicator."""
    if by is None:
        return [None], np.ones((len(members), 1))
    series = columns.column(sample.frame, by)
    if by == sample.arms.column:
        raise InputError("For the effect within one arm, set the fit's target rather than by=.")
    if gaps := columns.is_missing(series).sum():
        raise InputError(f"Column {by!r} is missing in {gaps} of the rows used. Fill those in.")
    values = columns.labels(series)
    if len(values.categories) > MAX_SUBGROUPS:
        raise InputError(f"Column {by!r} has more than {MAX_SUBGROUPS} values. Group it first.")
    indicator = (values.codes[:, None] == np.arange(len(values.categories))).astype(np.float64)
    if (empty := members @ indicator == 0).any():
        absent = listing(values.categories[empty])
        raise InputError(f"The target population has nobody with {by!r} equal to {absent}.")
    if by not in sample.design.covariates:
        warn(f"{by!r} is not in the formula, so subgroups differ only through the terms that are.")
    return values.categories.tolist(), indicator


def effects_table(
    arms: Arms,
    contrast: Contrast,
    groups: list[Any],
    means: np.ndarray,
    influence: np.ndarray,
    alpha: float,
) -> pd.DataFrame:
    """`means` is (G, H), and `influence` is (draws, G, H)."""
    critical, base = critical_value(alpha), contrast.reference
    scaled, slope = contrast.scaled(means)
    gap, moved = scaled - scaled[:, [base]], influence * slope
    gap_error = np.linalg.norm(moved - moved[..., [base]], axis=0)
    estimate, low, high = (contrast.reported(gap + k * critical * gap_error) for k in (0, -1, 1))
    error = gap_error if contrast.name == "difference" else gap_error * estimate
    mean_error = np.linalg.norm(influence, axis=0)
    margin = critical * mean_error
    figures = {"estimate": (means, estimate), "std_error": (mean_error, error)}
    figures |= {"lower": (means - margin, low), "upper": (means + margin, high)}
    return tidy_effects(arms, contrast, groups, figures)


def tidy_effects(
    arms: Arms, contrast: Contrast, groups: list[Any], figures: dict[str, tuple[Any, Any]]
) -> pd.DataFrame:
    """One row for each mean and contrast. Each figure has a (G, H) array for either kind."""
    rows = [
        (
            group,
            name,
            label,
            arms.labels[contrast.reference] if kind else None,
            *(float(pair[kind][g, arm]) for pair in figures.values()),
        )
        for g, group in enumerate(groups)
        for kind, name in enumerate(("mean", contrast.name))
        for arm, label in enumerate(arms.labels)
        if not (kind and arm == contrast.reference)
    ]
    table = pd.DataFrame(rows, columns=["subgroup", "quantity", "arm", "reference", *figures])
    table["reference"] = pd.Series([row[3] for row in rows], dtype=object)
    return table.drop(columns="subgroup") if groups == [None] else table
