"""What the summaries of a fit and of a selection say."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxic._analysis.failures import OUT_OF_RANGE
from jaxic._analysis.shared import Shared
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._report.text import Summary, number, page
from jaxic._weighting.known import KnownPropensity


def fit_summary(
    shared: Shared, formula: str, score: Score, table: pd.DataFrame, alpha: float
) -> Summary:
    method, sample, units = shared.method, shared.sample, shared.units
    options = ["observed-data risk"] * (method.risk == "observed")
    if method.small_sample:
        options.append(f"{'leave-one-out' if method.leaves_one_out else 'small-sample'} penalty")
    criterion = (
        f"{method.label} {score.value:.2f} = loss {score.loss:.2f} + penalty "
        f"{number(score.penalty)} (2p = {2 * len(table)})"
    )
    rows = f"{len(units.y):,} used, {sample.n_dropped:,} dropped"
    if units.frequency is not None:
        rows += f"; they stand for {units.frequency.sum():,.0f} units"
    if units.person is not None:
        rows += f"; {units.person.max() + 1:,} people"
    if units.observed is not None and not units.observed.all():
        rows += f"; {int((units.observed == 0).sum()):,} of those used lack the outcome"
    if sample.request.cluster is not None:
        rows += f"; {units.cluster.max() + 1:,} clusters of {sample.request.cluster}"
    family = sample.family_name
    if len(constants := shared.constants):
        family += f", shared scale {number(float(np.exp(constants[0])))}"
    facts = [
        ("Target", _target(shared)),
        ("Criterion", ", ".join([criterion, *options])),
        ("Family", family),
        ("Weights", _weights(shared)),
        ("Rows", rows),
    ]
    p_values = ["<0.0001" if p < 1e-4 else f"{p:7.4f}" for p in table["p_value"]]
    notes = [
        f"The {100 * (1 - alpha):g}% intervals allow for the nuisance fits. They ignore model "
        "selection."
    ]
    own = {"ADRIC": method.augmented, "The leave-one-out penalty": method.leaves_one_out}
    own["The criterion for a dose or a history"] = sample.arms is None
    notes += [f"{name} has not been peer reviewed." for name, used in own.items() if used]
    tables = [table.assign(p_value=p_values), *([] if sample.losses is None else [sample.losses])]
    return page(formula, facts, tables, notes)


def selection_summary(shared: Shared, table: pd.DataFrame, search: str, top: int) -> Summary:
    head = table.head(top)
    shown = pd.DataFrame(
        {
            "rank": np.arange(1, len(head) + 1),
            "terms": [joined(terms) for terms in head["terms"]],
            **{name: head[name].to_numpy() for name in table.columns[1:-1]},
        }
    )
    failures = np.bincount(table["status"].to_numpy(int))
    notes = [
        f"{count:,} failed ({Status(status).name}): {Status(status).message}."
        + f" Or else {OUT_OF_RANGE}." * (status == Status.SEPARATED and shared.method.doubly_robust)
        for status, count in enumerate(failures)
        if status and count
    ]
    title = (
        f"{shared.method.label} ranking of {len(table):,} candidates "
        f"({search} search, target {_target(shared)})"
    )
    return page(title, (), [shown[np.isfinite(shown["value"])]], notes)


def joined(terms: tuple[str, ...]) -> str:
    return " + ".join(terms) or "(none)"


def _target(shared: Shared) -> str:
    target, arms = shared.sample.request.target, shared.sample.arms
    if isinstance(target, Mapping):
        return "d = " + ", ".join(f"{label}: {d:g}" for label, d in target.items())
    if target in ("ATT", "ATU") and arms and arms.treated is not None:
        return f"{target}, treated {arms.column} = {arms.labels[arms.treated]}"
    return str(target)


def _weights(shared: Shared) -> str:
    sample, request = shared.sample, shared.sample.request
    kind = request.propensity if isinstance(request.propensity, str) else "custom"
    kind = "known" if isinstance(request.propensity, KnownPropensity) else kind
    parts = [f"{'cross-fitted' if 'propensity' in request.learners else kind} propensity"]
    parts += [f"treatment {sample.pattern}"] * bool(sample.pattern)
    if request.truncate is not None:
        count = shared.counts[shared.weighting.report.truncated].sum()
        at = (
            f"{request.truncate:g}"
            if sample.arms
            else f"the {request.truncate:g} and {1 - request.truncate:g} quantiles"
        )
        parts.append(f"truncated at {at} in {count:,.0f} rows")
    if numerator := sample.steps and sample.steps[-1].numerator:
        given = [name for name in sample.block_names[numerator] if name != "Intercept"]
        parts.append("stabilised" + f" on {' + '.join(given)}" * bool(given))
    elif not sample.steps and request.stabilize:
        parts.append("stabilised")
    parts += [name for name in ("censoring", "dropout") if name in sample.block_names]
    parts += [f"sampling weights {request.weights}"] * (request.weights is not None)
    estimator = "doubly robust" if shared.method.doubly_robust else "IPW"
    return f"{', '.join(parts)}; {estimator} estimate"
