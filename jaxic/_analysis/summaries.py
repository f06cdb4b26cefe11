"""What the summaries of a fit and of a selection say."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Shared
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._report.text import Summary, number, page


def fit_summary(
    shared: Shared, formula: str, score: Score, table: pd.DataFrame, alpha: float
) -> Summary:
    method, sample, units = shared.method, shared.sample, shared.units
    options = ["observed-data risk"] * (method.risk == "observed")
    options += ["small-sample penalty"] * method.small_sample
    criterion = (
        f"{method.label} {score.value:.2f} = loss {score.loss:.2f} + penalty "
        f"{number(score.penalty)} (2p = {2 * len(table)})"
    )
    rows = f"{len(units.y):,} used, {sample.n_dropped:,} dropped"
    if units.observed is not None:
        rows += f"; {int((units.observed == 0).sum()):,} of those used lack the outcome"
    if units.cluster is not None:
        rows += f"; {units.cluster.max() + 1:,} clusters of {sample.request.cluster}"
    family = shared.model.likelihood.name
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
    notes += ["ADRIC has not been peer reviewed."] * method.augmented
    return page(formula, facts, [table.assign(p_value=p_values)], notes)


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
    if target in ("ATT", "ATU") and arms.treated is not None:
        return f"{target}, treated {arms.column} = {arms.labels[arms.treated]}"
    return str(target)


def _weights(shared: Shared) -> str:
    request, model = shared.sample.request, shared.model
    kind = request.propensity if isinstance(request.propensity, str) else "custom"
    parts = [f"{'known' if model.propensity is None else kind} propensity"]
    if model.truncate is not None:
        count = shared.weighting.truncated.sum()
        parts.append(f"truncated at {model.truncate:g} in {count:,} rows")
    parts += ["stabilised"] * model.stabilize + ["censoring"] * (model.censoring is not None)
    parts += [f"sampling weights {request.weights}"] * (request.weights is not None)
    estimator = "doubly robust" if shared.method.doubly_robust else "IPW"
    return f"{', '.join(parts)}; {estimator} estimate"
