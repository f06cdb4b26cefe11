"""Signs that a few rows carry the weights, or that the weights leave the treatments unlike."""

from typing import Any

import numpy as np

from jaxic._base.errors import listing
from jaxic._designs.checks.fitted import Fitted
from jaxic._designs.checks.options import accepts
from jaxic._designs.weights.tables import Weighted, arm_table, effective_size

# `python -m examples.weight_warnings` shows what this limit catches, and what it lets pass.
_HEAVY_TAIL = 0.4
_ROBUST = " With regimes= and criterion='adric' (ADRIC), the estimate depends less on the weights."


def _considering(fitted: Fitted, always: str, *options: tuple[str, dict[str, Any]]) -> str:
    """Remedies, of which each is named only if the design accepts the options that it needs."""
    accepted = [words for words, changes in options if accepts(fitted.reading, **changes)]
    return f"consider {', or '.join(filter(None, [*accepted, always]))}."


def _more_robust(fitted: Fitted) -> str:
    reading, (first, *_) = fitted.reading, fitted.reading.treatments
    if fitted.sample.design.method.augmented or not (reading.request.has_periods and first.arms):
        return ""
    return _ROBUST * bool(reading.request.is_timed or reading.response.kind.canonical)


_STABILIZE = ("a richer `stabilize`", {"stabilize": "1"})


def _in_arms(fitted: Fitted) -> Weighted:
    """A row for each person, with the chance of each arm, where the treatment never changes."""
    if fitted.sample.exposed.arms is not None:
        return fitted.shown.weighted
    first, (units, weighting) = fitted.reading.members, fitted.weighted
    arm, chances = (
        fitted.reading.treatments[0].values[first].astype(int),
        weighting.report.chances[first],
    )
    inverse = 1 / chances[np.arange(len(arm)), arm]
    return Weighted.of(units.weight[first], inverse, arm, chances.shape[1], propensity=chances)


def poor_overlap(fitted: Fitted) -> str | None:
    weighted, arms = _in_arms(fitted), fitted.reading.treatments[0].arms
    assert arms is not None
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
            is_robust, has_plot = (
                fitted.sample.design.method.doubly_robust,
                fitted.sample.exposed.arms,
            )
            ato = "target='ATO'" + " with criterion='ipwic'" * is_robust
            changes = {"target": "ATO", "criterion": "ipwic", "estimator": None}
            return (
                f"Poor overlap: the {row['n']:,.0f} rows of arm {label!r} count as "
                f"{row['effective_n']:,.0f} after weighting, and {share:.0%} of the target "
                "population would need over 20 times the mean weight there. See diagnostics()"
                f"{' and plot_overlap()' if has_plot else ''}; "
                + _considering(fitted, "restricting the data", (ato, changes))
            )
    return None


def imbalance(fitted: Fitted) -> str | None:
    """Only what chance would not give, so that a small sample is not warned of for being small."""
    weighted, arms, table = (
        fitted.shown.weighted,
        fitted.sample.exposed.arms,
        fitted.shown.balance(),
    )
    assert arms is not None
    units, sizes, given = weighted.units, {}, fitted.reading.request.propensity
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
    limit = np.maximum(0.1, (2.5 if isinstance(given, str) else 4.0) * error)
    if (table := table[table["after"].abs() > limit]).empty:
        return None
    is_truncated = weighted.weighting.report.truncated.any()
    cause = "truncate leaves some" if is_truncated else "the propensity model may be wrong"
    return (
        f"After weighting, the arms still differ in {listing(table['confounder'].unique(), 4)}, by "
        f"up to {table['after'].abs().max():.2f} standard deviations: {cause}. See plot_balance(); "
        "consider more flexible confounder terms, or propensity='balance'."
    )


def few_effective_rows(fitted: Fitted) -> str | None:
    row = arm_table(fitted.weighted, None).iloc[0]
    if row["effective_n"] >= 0.05 * row["n"]:
        return None
    remedies = _considering(
        fitted, "restricting the data", _STABILIZE, ("`truncate`", {"truncate": 0.01})
    )
    return (
        f"Poor overlap: the {row['n']:,.0f} rows count as {row['effective_n']:,.0f} after "
        "weighting, and such heavy weights make the intervals too narrow. See diagnostics(); "
        f"{remedies}{_more_robust(fitted)}"
    )


def tail_index(weighted: Weighted) -> float:
    """Hill's estimate of the Pareto index of people's weights. From 1/2, a variance is infinite."""
    units = weighted.units
    weights, frequency = weighted.weighting.weights / units.weight, weighted.frequency
    if units.person is not None:
        scored = np.bincount(units.person, units.observed_weight > 0)
        weights = np.bincount(units.person, weights) / np.maximum(scored, 1)
        frequency = np.ones(len(weights))
    order = np.argsort(-weights)[: np.count_nonzero(weights)]
    logs, ranks = np.log(weights[order]), frequency[order].cumsum()
    count = int(min(ranks[-1] / 5, 3 * ranks[-1] ** 0.5))
    if count < 10:
        return 0.0
    in_tail = np.diff(np.minimum(ranks, count), prepend=0)
    return float(in_tail @ logs / count - logs[np.searchsorted(ranks, count + 1)])


def heavy_tail(fitted: Fitted) -> str | None:
    weighted = fitted.shown.weighted if fitted.reading.is_assigned_once else fitted.weighted
    if (index := tail_index(weighted)) < _HEAVY_TAIL:
        return None
    remedies = _considering(fitted, "treatments that more people could have had", _STABILIZE)
    return (
        f"The weights have a heavy tail (Pareto index {index:.2f}), so the estimate leans toward "
        "the unweighted one and its intervals are too narrow: a 95% interval may cover 80% of the "
        f"time. See plot_weights(); {remedies}{_more_robust(fitted)}"
    )
