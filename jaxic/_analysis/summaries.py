"""What the summaries of a fit and of a selection say."""

import numpy as np
import pandas as pd

from jaxic._analysis.failures import OUT_OF_RANGE
from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._designs.histories.at_risk import BASELINE
from jaxic._designs.weights.arm_options import target_in_words
from jaxic._report.text import Summary, number, page, rounded
from jaxic._search.pooling import Pooled
from jaxic._weighting.known import KnownPropensity


def fit_summary(
    analysis: FittedAnalysis,
    formula: str,
    score: Score,
    table: pd.DataFrame,
    alpha: float,
    pooled: Pooled | None,
) -> Summary:
    method, design, units, reading = (
        analysis.method,
        analysis.design,
        analysis.units,
        analysis.reading,
    )
    options = ["observed-data risk"] * (method.risk == "observed")
    if method.small_sample:
        options.append(f"{'leave-one-out' if method.leaves_one_out else 'small-sample'} penalty")
    criterion = (
        f"{method.label} {score.value:.2f} = loss {score.loss:.2f} + penalty "
        f"{number(score.penalty)} (2p = {2 * len(table)})"
    )
    rows = f"{len(reading.users_rows):,} used, {reading.kept.n_dropped:,} dropped"
    if units.frequency is not None:
        rows += f"; they stand for {units.frequency.sum():,.0f} units"
    if units.person is not None and analysis.has_the_users_rows:
        rows += f"; {units.person.max() + 1:,} people"
    if analysis.has_the_users_rows and units.observed is not None and not units.observed.all():
        rows += f"; {int((units.observed == 0).sum()):,} of those used lack the outcome"
    if reading.request.cluster is not None:
        rows += f"; {units.cluster.max() + 1:,} clusters of {reading.request.cluster}"
    family = reading.response.family.name
    if analysis.family.traits.shares_extra:
        family += f", shared scale {number(float(np.exp(analysis.constants[0])))}"
    facts = [
        ("Target", _target(analysis)),
        ("Criterion", ", ".join([criterion, *options])),
        ("Family", family),
        ("Weights", _weights(analysis)),
        ("Rows", rows),
        *design.outcome.facts(reading),
        *analysis.lowered.facts,
    ]
    if pooled is not None:
        share = pooled.missing_information.max()
        drift = f"{np.sqrt(share / (pooled.m + 1)):.2f} standard errors"
        found = f"missing information up to {share:.0%}, Monte Carlo error up to {drift}"
        facts.append(("Pooled", f"m = {pooled.m} imputations; {found}"))
    if (measure := analysis.measure()).name != "mean" or measure.times is not None:
        facts.append(("Effects", f"on {_measured(analysis)}"))
    p_values = ["<0.0001" if p < 1e-4 else f"{p:7.4f}" for p in table["p_value"]]
    notes = [
        f"The {100 * (1 - alpha):g}% intervals allow for the nuisance fits. They ignore model "
        "selection."
    ]
    own = {"ADRIC": method.augmented, "The leave-one-out penalty": method.leaves_one_out}
    own |= {name: True for name in (design.outcome.own_method, design.exposure.own_method) if name}
    own["The criterion for imputations"] = pooled is not None
    notes += [f"{name} has not been peer reviewed." for name, used in own.items() if used]
    table = table.assign(term=table["term"].map(rounded), p_value=p_values)
    tables = [
        _coefficients(analysis, table.drop(columns=["df", "missing_information"], errors="ignore"))
    ]
    tables += [] if analysis.lowered.losses is None else [analysis.lowered.losses]
    return page(formula, facts, tables, notes)


def selection_summary(
    analysis: FittedAnalysis, table: pd.DataFrame, search: str, top: int
) -> Summary:
    head = table.head(top)
    shown = pd.DataFrame(
        {
            "rank": np.arange(1, len(head) + 1),
            **{name: head[name].to_numpy() for name in table.columns[:-1]},
            "terms": [joined(terms) for terms in head["terms"]],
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
        f"({search} search, target {_target(analysis)})"
    )
    return page(title, (), [shown[np.isfinite(shown["value"])]], notes)


def joined(terms: tuple[str, ...]) -> str:
    return " + ".join(terms) or "(none)"


def _weights(analysis: FittedAnalysis) -> str:
    request = analysis.reading.request
    kind = request.propensity if isinstance(request.propensity, str) else "custom"
    kind = "known" if isinstance(request.propensity, KnownPropensity) else kind
    parts = [f"{'cross-fitted' if 'propensity' in request.learners else kind} propensity"]
    parts += analysis.shown.facts
    blocks = (model.block for model in analysis.lowered.nuisance_models)
    parts += [name for name in blocks if name in ("censoring", "dropout")]
    parts += [f"sampling weights {request.weights}"] * (request.weights is not None)
    estimator = "doubly robust" if analysis.method.doubly_robust else "IPW"
    return f"{', '.join(parts)}; {estimator} estimate"


def _target(analysis: FittedAnalysis) -> str:
    return target_in_words(analysis.reading.request.target, analysis.sample.exposed.arms)


def _coefficients(analysis: FittedAnalysis, table: pd.DataFrame) -> pd.DataFrame:
    """Without any steps of a baseline, and with any ratios, which only terms have."""
    if (response := analysis.reading.response).ratio is None:
        return table
    own = table[~table["term"].str.contains(f"{BASELINE}[", regex=False)]
    with np.errstate(over="ignore"):
        ratios = np.exp(own[["estimate", "lower", "upper"]])
    ratios = ratios.rename(columns={"estimate": response.ratio})
    is_extra = np.arange(len(own)) >= len(own) - analysis.family.n_extra
    ratios[is_extra | (own["term"].str.removeprefix("competing: ") == "Intercept")] = np.nan
    return pd.concat([own[["term", "estimate", "std_error"]], ratios, own["p_value"]], axis=1)


def _measured(analysis: FittedAnalysis) -> str:
    """What `effects` reports, in words."""
    measure, reading = analysis.measure(), analysis.reading
    when = ""
    if measure.times is not None:
        last = f"{t:g}" if isinstance(t := measure.times[-1], float) else t
        by_then = f" {'by' if measure.name == 'risk' else 'at'} {reading.coding.clock} {last}"
        when = by_then if len(measure.times) == 1 else " in each period"
    return f"the {measure.name} of {reading.response.name}{when}"
