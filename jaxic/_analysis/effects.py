"""Means and their contrasts, as a labelled table."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from jaxic._analysis.shared import Analysis
from jaxic._base.choices import CONTRASTS
from jaxic._base.errors import InputError, check_between, check_choice, listing, unknown, warn
from jaxic._designs.design import Scenarios
from jaxic._designs.measures import Measure
from jaxic._search.pooling import Pooled
from jaxic._tables import columns

MAX_SUBGROUPS = 50
ACROSS = "_vs_first"  # ends the name of a contrast between subgroups
Figures = dict[str, np.ndarray]  # by column, each with the axes of the means


class Estimate(NamedTuple):
    """Means, or their differences on a contrast's scale."""

    value: np.ndarray
    error: np.ndarray
    df: Any = np.inf  # of the t distribution that the interval takes


def pooled_estimate(each: Sequence[Estimate]) -> Estimate:
    """Over imputations, if there are several."""
    if len(each) == 1:
        return each[0]
    found = Pooled.of([own.value for own in each], [own.error for own in each])
    return Estimate(found.value, found.error, found.df)


class Contrast(NamedTuple):
    """A difference of means on some scale, and how to report it."""

    name: str
    reference: int
    across: bool = False  # whether each subgroup's is set against the first subgroup's
    of_risks: bool = False  # which start from 0, where they have no ratio

    def gaps(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The differences from the reference on that scale, and the scale's slope at the means."""
        scaled, slope = means, np.ones_like(means)
        if self.name != "difference":
            upper = 1 if self.name == "odds_ratio" else np.inf
            means = np.where(means == 0, np.nan, means) if self.of_risks else means
            if ((means <= 0) | (means >= upper)).any():
                wanted = "between 0 and 1" if upper == 1 else "above 0"
                raise InputError(
                    f"The {self.name} needs arm means {wanted}, but they run from "
                    f"{np.nanmin(means):.4g} to {np.nanmax(means):.4g}. Use the difference."
                )
            rest = 1 - means if self.name == "odds_ratio" else 1
            scaled, slope = np.log(means / rest), 1 / (means * rest)
        return self.against_reference(scaled), slope

    def linearised(self, means: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The map from small changes in the means to those in the differences."""
        slope = self.gaps(means)[1]
        return lambda change: self.against_reference(change * slope)

    def against_reference(self, values: np.ndarray) -> np.ndarray:
        gaps = values - values[..., [self.reference], :]
        return gaps - gaps[..., :1, :, :, :] if self.across else gaps

    def reported(self, difference: np.ndarray) -> np.ndarray:
        return difference if self.name == "difference" else np.exp(difference)


def checked_contrast(name: str, reference: Hashable, scenarios: Scenarios) -> Contrast:
    check_choice("contrast", name, CONTRASTS)
    if reference is None:
        return Contrast(name, scenarios.reference)
    if np.ndim(reference) or reference not in scenarios.labels:  # type: ignore[arg-type]
        raise unknown("reference", reference, scenarios.labels)
    return Contrast(name, scenarios.labels.index(reference))


def critical_value(alpha: float, df: Any = np.inf) -> Any:
    level = 1 - check_between("alpha", alpha, 0, 1) / 2
    return np.where(np.isinf(df), ndtri(level), stdtrit(df, level))


def subgroups(
    analysis: Analysis, by: Any, member: np.ndarray
) -> tuple[list[Any] | None, np.ndarray]:
    """The subgroups' labels, and an indicator of each member's, (members, G).

    `member` says how much each row counts in the target population.
    """
    reading, members = analysis.reading, member[analysis.lowered.members]
    if by is None:
        return None, np.ones((len(members), 1))
    series = reading.column(by)
    if by in reading.request.treatments:
        raise InputError("For the effect within one arm, set the fit's target rather than by=.")
    if gaps := columns.is_missing(series).sum():
        raise InputError(f"Column {by!r} is missing in {gaps} of the rows used. Fill those in.")
    values = columns.labels(series)
    if len(values.categories) > MAX_SUBGROUPS:
        raise InputError(f"Column {by!r} has more than {MAX_SUBGROUPS} values. Group it first.")
    if reading.kept.periods is not None and not reading.periods.is_fixed(values.codes):
        raise InputError(f"Column {by!r} changes over time. Subgroups are defined at baseline.")
    indicator = np.eye(len(values.categories))[values.codes[reading.members]]
    if (empty := members @ indicator == 0).any():
        absent = listing(values.categories[empty])
        raise InputError(f"The target population has nobody with {by!r} equal to {absent}.")
    return values.categories.tolist(), indicator


def warn_of_alike_subgroups(analysis: Analysis, own: np.ndarray, by: Any, gaps: np.ndarray) -> None:
    """`own` marks the formula's columns that the model has."""
    name = str(by)
    remedy = f"Add {analysis.design.regressors.treatments[0]}:{name} to the formula, and `keep` it."
    if name not in analysis.design.regressors.covariates_of(own):
        warn(
            f"{name!r} is not in the fitted model, so subgroups differ only through the terms that "
            f"are. {remedy}"
        )
    elif len(gaps) > 1 and np.ptp(gaps, axis=0).max() <= 1e-9 * np.abs(gaps).max():
        warn(
            f"The fitted model has one effect for all, so the subgroups of {name!r} are equal by "
            f"construction. {remedy}"
        )


def mean_figures(means: Estimate, limits: tuple[float, float], alpha: float) -> Figures:
    lower, upper = _interval(means.value, critical_value(alpha, means.df) * means.error, *limits)
    return {"estimate": means.value, "std_error": means.error, "lower": lower, "upper": upper}


def contrast_figures(
    contrast: Contrast, gaps: Estimate, limits: tuple[float, float], alpha: float
) -> Figures:
    widest = limits[1] - limits[0] if contrast.name == "difference" else np.inf
    widest *= 1 + contrast.across
    scaled = mean_figures(gaps, (-widest, widest), alpha)
    figures = {name: contrast.reported(part) for name, part in scaled.items()}
    rate = 1 if contrast.name == "difference" else figures["estimate"]
    return figures | {"std_error": scaled["std_error"] * rate}


def percentile_figures(draws: np.ndarray, centre: np.ndarray, alpha: float) -> Figures:
    """`draws` has one more axis in front, over resamples."""
    lower, upper = np.nanquantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    return {
        "estimate": centre,
        "std_error": np.nanstd(draws, axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }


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
    measure: Measure,
    labels: Sequence[Any],
    groups: list[Any] | None,
    reference: int,
    quantities: dict[str, Figures],
) -> pd.DataFrame:
    """A row for each quantity and scenario. All quantities but the first are contrasts."""
    first = next(iter(quantities.values()))
    n_groups, n_times, _, n_entries = first["estimate"].shape
    categories = measure.categories or range(n_entries)
    keys = itertools.product(range(n_groups), range(n_times), range(n_entries))
    rows = [
        (
            groups and groups[g],
            measure.times and measure.times[t],
            categories[c],
            name,
            label,
            labels[reference] if kind else None,
            *(float(part[g, t, h, c]) for part in figures.values()),
        )
        for g, t, c in keys
        for kind, (name, figures) in enumerate(quantities.items())
        for h, label in enumerate(labels)
        if not (kind and h == reference) and (g or not name.endswith(ACROSS))
    ]
    table = pd.DataFrame(
        rows, columns=["subgroup", "time", "category", "quantity", "arm", "reference", *first]
    )
    table["reference"] = pd.Series([row[5] for row in rows], dtype=object)
    unused = {"subgroup": groups is None, "time": measure.times is None, "category": n_entries == 1}
    if measure.followed_until is not None:
        table["extrapolated"] = table["time"] > measure.followed_until * (1 + 1e-10)
    return table.drop(columns=[name for name, absent in unused.items() if absent])
