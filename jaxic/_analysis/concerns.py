"""What a finished fit gives cause to warn of."""

import numpy as np

from jaxic._analysis import balance
from jaxic._analysis.diagnostics import arm_table, effective_size, period_table
from jaxic._analysis.shared import Shared
from jaxic._base.errors import listing
from jaxic._criteria.agreement import LEVEL
from jaxic._frames.cautions import DEPENDS_ON_THE_ARM

_USUAL_MEANS = (0.75, 1.33)  # of stabilised weights


def concerns(shared: Shared, penalty_shares: np.ndarray) -> list[str]:
    of_weights = _overlap(shared) or _imbalance(shared) if shared.sample.arms else _drift(shared)
    found = [*shared.separations, *shared.sample.cautions, of_weights, _disagreement(shared)]
    if shared.method.criterion != "qicw":
        found.append(_few_carry_the_penalty(shared, penalty_shares))
    return [concern for concern in found if concern]


def _overlap(shared: Shared) -> str | None:
    units, report = shared.units, shared.weighting.report
    population = units.weight * report.tilt
    for arm, (label, row) in enumerate(arm_table(shared).iterrows()):
        own = units.arm == arm
        # Judge against the sampling weights, whose own spread says nothing about overlap.
        retained = row["effective_n"] / effective_size(
            units.observed_weight[own], shared.counts[own]
        )
        typical = population.sum() / units.weight[own].sum()
        remote = report.tilt > 20 * typical * report.propensity[:, arm]
        share = population[remote].sum() / population.sum()
        if retained < 0.2 or share > 0.05:
            return (
                f"Poor overlap: the {row['n']:,.0f} rows of arm {label!r} count as "
                f"{row['effective_n']:,.0f} after weighting, and {share:.0%} of the target "
                "population would need over 20 times the mean weight there. See diagnostics() and "
                "plot_overlap(); consider restricting the data, or target='ATO'."
            )
    return None


def _imbalance(shared: Shared) -> str | None:
    """Only what chance would not give, so that a small sample is not warned of for being small."""
    sample, units, table = shared.sample, shared.units, balance.table(shared)
    assert sample.arms is not None
    weights, sizes = shared.weighting.weights, {}
    for arm, label in enumerate(sample.arms.labels):
        own = weights * (units.arm == arm)
        by_cluster = own if units.cluster is None else np.bincount(units.cluster, own)
        sizes[label] = effective_size(by_cluster, shared.counts if units.cluster is None else 1.0)
    error = np.sqrt(
        1 / table["arm"].map(sizes).astype(float)
        + 1 / sizes[sample.arms.labels[sample.arms.reference]]
    )
    # A fitted logit leaves less imbalance than chance does.
    errors = 2.5 if isinstance(sample.request.propensity, str) else 4.0
    table = table[table["after"].abs() > np.maximum(0.1, errors * error)]
    if table.empty:
        return None
    cause = (
        "truncate leaves some"
        if shared.weighting.report.truncated.any()
        else "the propensity model may be wrong"
    )
    return (
        f"After weighting, the arms still differ in {listing(table['confounder'].unique(), 4)}, by "
        f"up to {table['after'].abs().max():.2f} standard deviations: {cause}. See plot_balance(); "
        "consider more flexible confounder terms, or propensity='balance'."
    )


def _drift(shared: Shared) -> str | None:
    table = period_table(shared)
    assert table is not None
    far = table[(table["n"] >= 50) & ~table["mean"].between(*_USUAL_MEANS)]
    if shared.sample.steps[0].numerator and len(far):
        worst = np.abs(np.log(far["mean"])).idxmax()
        when = f" at {shared.sample.request.time} {worst}" * (shared.sample.periods is not None)
        return (
            f"The stabilised weights should have a mean near one, but it drifts to "
            f"{far['mean'][worst]:.2f}{when}. A treatment model is wrong, or some treatments are "
            "nearly impossible for some people. See diagnostics() and plot_weights()."
        )
    row = arm_table(shared).iloc[0]
    if row["effective_n"] < 0.05 * row["n"]:
        return (
            f"Poor overlap: the {row['n']:,.0f} rows count as {row['effective_n']:,.0f} after "
            "weighting. See diagnostics(); consider a richer `stabilize`, or `truncate`."
        )
    return None


def _disagreement(shared: Shared) -> str | None:
    test = shared.agreement
    is_explained = any(caution.startswith(DEPENDS_ON_THE_ARM) for caution in shared.sample.cautions)
    if test is None or test.p_value >= LEVEL or is_explained:
        return None
    found = (
        "The IPW and doubly robust estimates of the largest candidate differ by more than chance "
        f"(chi-squared {test.statistic:.1f} on {test.df} df, p = {test.p_value:.1g})"
    )
    if truncated := shared.counts[shared.weighting.report.truncated].sum():
        return (
            f"{found}. truncate changed {truncated:,.0f} rows' weights, which alone can cause "
            "that. DRIC then scores in another population: truncate less, or use criterion='adric' "
            "(ADRIC)."
        )
    return (
        f"{found}, so a nuisance model looks wrong, most likely the propensity's. DRIC then scores "
        "in the wrong population: revise it, or use criterion='adric' (ADRIC)."
    )


def _few_carry_the_penalty(shared: Shared, shares: np.ndarray) -> str | None:
    sample, cluster = shared.sample, shared.units.cluster
    counts = shared.counts if cluster is None else np.arange(len(shares)) <= cluster.max()
    each = shares / np.maximum(counts, 1)
    top = np.argsort(-each, kind="stable")[:3]
    top = np.repeat(top, np.minimum(counts[top], 3).astype(int))[:3]
    # With few draws, any three carry much of a sum.
    if counts.sum() < 100 or not each[top].sum() > shares.sum() / 2 > 0:
        return None
    kind, who = "rows", sample.frame.index[top].tolist()
    if cluster is not None:
        kind, name = (
            ("clusters", sample.request.cluster)
            if sample.request.cluster
            else ("people", sample.request.id)
        )
        who = sample.frame[name].iloc[[int(np.argmax(cluster == code)) for code in top]].tolist()
    advice = ", and use small_sample='loo', which allows for them" * (
        not shared.method.leaves_one_out
    )
    return (
        f"Three of {counts.sum():,.0f} {kind} carry {each[top].sum() / shares.sum():.0%} of the "
        f"penalty ({kind} {who}), so it is unstable. Check their outcomes and weights{advice}."
    )
