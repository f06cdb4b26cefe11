"""What the summaries of a fit and of a selection say."""

import numpy as np
import pandas as pd

from jaxic._analysis.failures import OUT_OF_RANGE
from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._designs.design import Design
from jaxic._report.text import Summary, number, page
from jaxic._weighting.known import KnownPropensity


def fit_summary(
    analysis: FittedAnalysis, formula: str, score: Score, table: pd.DataFrame, alpha: float
) -> Summary:
    method, design, units = analysis.method, analysis.design, analysis.units
    options = ["observed-data risk"] * (method.risk == "observed")
    if method.small_sample:
        options.append(f"{'leave-one-out' if method.leaves_one_out else 'small-sample'} penalty")
    criterion = (
        f"{method.label} {score.value:.2f} = loss {score.loss:.2f} + penalty "
        f"{number(score.penalty)} (2p = {2 * len(table)})"
    )
    rows = f"{len(design.frame):,} used, {design.n_dropped:,} dropped"
    if units.frequency is not None:
        rows += f"; they stand for {units.frequency.sum():,.0f} units"
    if units.person is not None and design.source is None:
        rows += f"; {units.person.max() + 1:,} people"
    if design.source is None and units.observed is not None and not units.observed.all():
        rows += f"; {int((units.observed == 0).sum()):,} of those used lack the outcome"
    if design.request.cluster is not None:
        rows += f"; {units.cluster.max() + 1:,} clusters of {design.request.cluster}"
    family = design.response.family.name
    if len(constants := analysis.constants):
        family += f", shared scale {number(float(np.exp(constants[0])))}"
    facts = [
        ("Target", analysis.design.target),
        ("Criterion", ", ".join([criterion, *options])),
        ("Family", family),
        ("Weights", _weights(analysis)),
        ("Rows", rows),
        *design.facts(),
    ]
    if (measure := design.measure()).name != "mean" or measure.times is not None:
        facts.append(("Effects", f"on {measured(design)}"))
    p_values = ["<0.0001" if p < 1e-4 else f"{p:7.4f}" for p in table["p_value"]]
    notes = [
        f"The {100 * (1 - alpha):g}% intervals allow for the nuisance fits. They ignore model "
        "selection."
    ]
    own = {"ADRIC": method.augmented, "The leave-one-out penalty": method.leaves_one_out}
    own |= dict.fromkeys(design.own_methods, True)
    notes += [f"{name} has not been peer reviewed." for name, used in own.items() if used]
    tables = [
        design.coefficient_table(table.assign(p_value=p_values)),
        *([analysis.learned.losses] if analysis.learned else []),
    ]
    return page(formula, facts, tables, notes)


def selection_summary(
    analysis: FittedAnalysis, table: pd.DataFrame, search: str, top: int
) -> Summary:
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
        + f" Or else {OUT_OF_RANGE}."
        * (status == Status.SEPARATED and analysis.method.doubly_robust)
        for status, count in enumerate(failures)
        if status and count
    ]
    title = (
        f"{analysis.method.label} ranking of {len(table):,} candidates "
        f"({search} search, target {analysis.design.target})"
    )
    return page(title, (), [shown[np.isfinite(shown["value"])]], notes)


def joined(terms: tuple[str, ...]) -> str:
    return " + ".join(terms) or "(none)"


def _weights(analysis: FittedAnalysis) -> str:
    design, request = analysis.design, analysis.design.request
    kind = request.propensity if isinstance(request.propensity, str) else "custom"
    kind = "known" if isinstance(request.propensity, KnownPropensity) else kind
    parts = [f"{'cross-fitted' if 'propensity' in request.learners else kind} propensity"]
    parts += design.weight_facts(analysis.weighted)
    parts += [
        model.block for model in design.nuisance_models if model.block in ("censoring", "dropout")
    ]
    parts += [f"sampling weights {request.weights}"] * (request.weights is not None)
    estimator = "doubly robust" if analysis.method.doubly_robust else "IPW"
    return f"{', '.join(parts)}; {estimator} estimate"


def measured(design: Design) -> str:
    """What `effects` reports, in words."""
    measure = design.measure()
    when = ""
    if measure.times is not None:
        last = f"{t:g}" if isinstance(t := measure.times[-1], float) else t
        by_then = f" {'by' if measure.name == 'risk' else 'at'} {design.time} {last}"
        when = by_then if len(measure.times) == 1 else " in each period"
    return f"the {measure.name} of {design.response.name}{when}"
