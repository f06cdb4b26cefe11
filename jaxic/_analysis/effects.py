"""Means and their contrasts, as a labelled table."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from jaxic._analysis.scenarios import Scenarios
from jaxic._analysis.shared import Shared
from jaxic._base.choices import CONTRASTS
from jaxic._base.errors import InputError, check_between, check_choice, listing, warn
from jaxic._frames import columns
from jaxic._likelihoods.support import Continuous, Counts

MAX_SUBGROUPS = 50
Figures = dict[str, np.ndarray]  # by column, each with the axes of the means


class Contrast(NamedTuple):
    """A difference of means on some scale, and how to report it."""

    name: str
    reference: int

    def gaps(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The differences from the reference on that scale, and the scale's slope at the means."""
        scaled, slope = means, np.ones_like(means)
        if self.name != "difference":
            upper = 1 if self.name == "odds_ratio" else np.inf
            if ((means <= 0) | (means >= upper)).any():
                wanted = "between 0 and 1" if upper == 1 else "above 0"
                raise InputError(
                    f"The {self.name} needs arm means {wanted}, but they run from "
                    f"{np.nanmin(means):.4g} to {np.nanmax(means):.4g}. Use the difference."
                )
            rest = 1 - means if self.name == "odds_ratio" else 1
            scaled, slope = np.log(means / rest), 1 / (means * rest)
        return self.against_reference(scaled), slope

    def against_reference(self, values: np.ndarray) -> np.ndarray:
        return values - values[..., [self.reference], :]

    def reported(self, difference: np.ndarray) -> np.ndarray:
        return difference if self.name == "difference" else np.exp(difference)


def checked_contrast(name: str, reference: Any, plan: Scenarios) -> Contrast:
    check_choice("contrast", name, CONTRASTS)
    return Contrast(name, plan.reference if reference is None else plan.position(reference))


def critical_value(alpha: float) -> float:
    return float(ndtri(1 - check_between("alpha", alpha, 0, 1) / 2))


def subgroups(shared: Shared, by: Any) -> tuple[list[Any] | None, np.ndarray]:
    """The subgroups' labels, and an (N, G) indicator."""
    sample, members = shared.sample, shared.weighting.member
    if by is None:
        return None, np.ones((len(members), 1))
    series = columns.column(sample.frame, by)
    if by in sample.request.treatments:
        raise InputError("For the effect within one arm, set the fit's target rather than by=.")
    if gaps := columns.is_missing(series).sum():
        raise InputError(f"Column {by!r} is missing in {gaps} of the rows used. Fill those in.")
    values = columns.labels(series)
    if len(values.categories) > MAX_SUBGROUPS:
        raise InputError(f"Column {by!r} has more than {MAX_SUBGROUPS} values. Group it first.")
    if sample.periods and not sample.periods.is_fixed(values.codes):
        raise InputError(f"Column {by!r} changes over time. Subgroups are defined at baseline.")
    indicator = (values.codes[:, None] == np.arange(len(values.categories))).astype(np.float64)
    if (empty := members @ indicator == 0).any():
        absent = listing(values.categories[empty])
        raise InputError(f"The target population has nobody with {by!r} equal to {absent}.")
    return values.categories.tolist(), indicator


def warn_of_alike_subgroups(shared: Shared, mask: np.ndarray, by: Any, gaps: np.ndarray) -> None:
    name = str(by)
    remedy = f"Add {shared.sample.request.treatments[0]}:{name} to the formula, and `keep` it."
    if name not in shared.sample.design.covariates_of(mask):
        warn(
            f"{name!r} is not in the fitted model, so subgroups differ only through the terms that "
            f"are. {remedy}"
        )
    elif len(gaps) > 1 and np.ptp(gaps, axis=0).max() <= 1e-9 * np.abs(gaps).max():
        warn(
            f"The fitted model has one effect for all, so the subgroups of {name!r} are equal by "
            f"construction. {remedy}"
        )


def mean_range(shared: Shared) -> tuple[float, float]:
    family = shared.family
    if family.traits.mean_range or family.support is None:
        return family.traits.mean_range or (-np.inf, np.inf)
    if isinstance(family.support, Counts):
        return 0, np.inf
    if isinstance(family.support, Continuous):
        ends = (family.support.low, family.support.high, *family.support.masses)
        return min(ends), max(ends)
    return float(np.min(family.support.values)), float(np.max(family.support.values))


def mean_figures(
    means: np.ndarray, influence: np.ndarray, limits: tuple[float, float], alpha: float
) -> Figures:
    """`influence` has one more axis in front, over the independent draws."""
    error = np.linalg.norm(influence, axis=0)
    lower, upper = _interval(means, critical_value(alpha) * error, *limits)
    return {"estimate": means, "std_error": error, "lower": lower, "upper": upper}


def contrast_figures(
    contrast: Contrast,
    means: np.ndarray,
    influence: np.ndarray,
    limits: tuple[float, float],
    alpha: float,
) -> Figures:
    gaps, slope = contrast.gaps(means)
    widest = limits[1] - limits[0] if contrast.name == "difference" else np.inf
    scaled = mean_figures(
        gaps, contrast.against_reference(influence * slope), (-widest, widest), alpha
    )
    figures = {name: contrast.reported(part) for name, part in scaled.items()}
    rate = 1 if contrast.name == "difference" else figures["estimate"]
    return figures | {"std_error": scaled["std_error"] * rate}


def _interval(centre: np.ndarray, margin: np.ndarray, low: float, high: float) -> np.ndarray:
    """Symmetric, unless that would leave the range: then on the logit or the log scale."""
    signs = np.reshape([-1, 1], (2, *[1] * centre.ndim))
    plain = centre + signs * margin
    leaves = ((plain[0] < low) | (plain[1] > high)) & (low < centre) & (centre < high)
    if not leaves.any():
        return plain
    with np.errstate(all="ignore"):
        if np.isfinite([low, high]).all():
            share, reach = (centre - low) / (high - low), margin / (high - low)
            curved = low + (high - low) * expit(
                logit(share) + signs * reach / (share * (1 - share))
            )
        else:
            end = low if np.isfinite(low) else high
            curved = end + (centre - end) * np.exp(signs * margin / (centre - end))
    return np.where(leaves, curved, plain)


def tidy(
    shared: Shared,
    plan: Scenarios,
    groups: list[Any] | None,
    reference: int,
    quantities: dict[str, Figures],
    periods: list[int],
) -> pd.DataFrame:
    """A row for each quantity and scenario. All quantities but the first are contrasts."""
    first = next(iter(quantities.values()))
    n_groups, _, _, n_entries = first["estimate"].shape
    categories = shared.sample.categories or range(n_entries)
    keys = itertools.product(range(n_groups), periods, range(n_entries))
    rows = [
        (
            groups and groups[g],
            plan.times and plan.times[t],
            categories[c],
            name,
            label,
            plan.labels[reference] if kind else None,
            *(float(part[g, t, h, c]) for part in figures.values()),
        )
        for g, t, c in keys
        for kind, (name, figures) in enumerate(quantities.items())
        for h, label in enumerate(plan.labels)
        if not (kind and h == reference)
    ]
    table = pd.DataFrame(
        rows, columns=["subgroup", "time", "category", "quantity", "arm", "reference", *first]
    )
    table["reference"] = pd.Series([row[5] for row in rows], dtype=object)
    unused = {"subgroup": groups is None, "time": plan.times is None, "category": n_entries == 1}
    return table.drop(columns=[name for name, absent in unused.items() if absent])


def reported_periods(shared: Shared) -> list[int]:
    """Those with outcomes; for the risk of an event, only the last."""
    periods = shared.sample.periods
    if periods is None:
        return [0]
    seen = np.unique(periods.index[shared.units.observed > 0]).tolist()
    return seen[-1:] if shared.sample.ends_at_event else seen
