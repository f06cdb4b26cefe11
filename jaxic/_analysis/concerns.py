"""What a finished fit gives cause to warn of."""

import functools

import numpy as np

from jaxic._analysis.agreement import LEVEL
from jaxic._analysis.averages import residuals
from jaxic._analysis.shared import FittedAnalysis
from jaxic._designs.design import NuisanceModel
from jaxic._engine import rank
from jaxic._models.regressions import no_intercept


def concerns(
    analysis: FittedAnalysis, mask: np.ndarray, theta: np.ndarray, penalty_shares: np.ndarray
) -> list[str]:
    design = analysis.design
    found = [
        *analysis.separations,
        *design.cautions,
        *filter(None, [_no_intercept(design.nuisance_models)]),
        *(analysis.learned.cautions if analysis.learned else ()),
    ]
    of_weights = design.concerns(
        analysis.weighted, mask, functools.partial(residuals, analysis, theta)
    )
    others = [*of_weights, _disagreement(analysis)]
    if analysis.method.criterion != "qicw":
        others.append(_few_carry_the_penalty(analysis, penalty_shares))
    return [*found, *filter(None, others)]


def _no_intercept(models: list[NuisanceModel]) -> str | None:
    for model in models:
        if model.matrix and not rank.spans_a_constant(model.matrix.values, model.rows):
            subject = f"the {model.block.rstrip('0123456789').replace('_', ' ')} model"
            return no_intercept(subject, "Remove the '0 +' or '- 1' from its terms")
    return None


def _disagreement(analysis: FittedAnalysis) -> str | None:
    test = analysis.agreement
    if test is None or test.p_value >= LEVEL or analysis.design.explains_disagreement:
        return None
    found = (
        "The IPW and doubly robust estimates of the largest candidate differ by more than chance "
        f"(chi-squared {test.statistic:.1f} on {test.df} df, p = {test.p_value:.1g})"
    )
    if truncated := analysis.frequency[analysis.weighting.report.truncated].sum():
        return (
            f"{found}. truncate changed {truncated:,.0f} rows' weights, which alone can cause "
            "that. DRIC then scores in another population: truncate less, or use criterion='adric' "
            "(ADRIC)."
        )
    return (
        f"{found}, so a nuisance model looks wrong, most likely the propensity's. DRIC then scores "
        "in the wrong population: revise it, or use criterion='adric' (ADRIC)."
    )


def _few_carry_the_penalty(analysis: FittedAnalysis, shares: np.ndarray) -> str | None:
    design, cluster = analysis.design, analysis.units.cluster
    frequency = analysis.frequency if cluster is None else np.arange(len(shares)) <= cluster.max()
    each = shares / np.maximum(frequency, 1)
    top = np.argsort(-each, kind="stable")[:3]
    top = np.repeat(top, np.minimum(frequency[top], 3).astype(int))[:3]
    # With few draws, any three carry much of a sum.
    if frequency.sum() < 100 or not each[top].sum() > shares.sum() / 2 > 0:
        return None
    kind, who = "rows", []
    if cluster is None:
        who = design.frame.index[top].tolist()
    else:
        kind, name = (
            ("clusters", design.request.cluster)
            if design.request.cluster
            else ("people", design.request.id)
        )
        who = design.column(name).iloc[[int(np.argmax(cluster == code)) for code in top]].tolist()
    advice = ", and use small_sample='loo', which allows for them" * (
        not analysis.method.leaves_one_out
    )
    share = each[top].sum() / shares.sum()  # other draws' parts may be negative
    amount = f"{share:.0%} of the" if share <= 1 else "more than the whole"
    return (
        f"Three of {frequency.sum():,.0f} {kind} carry {amount} "
        f"penalty ({kind} {who}), so it is unstable. Check their outcomes and weights{advice}."
    )
