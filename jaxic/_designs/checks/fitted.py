"""A finished fit as its checks see it, and those checks that are not of the weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxic._designs.design import Lowered, Sample
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.tables import Shown, Weighted
from jaxic._engine import rank
from jaxic._models import regressions

_LEVEL = 0.01


class Fitted(NamedTuple):
    sample: Sample
    lowered: Lowered
    scored: Weighted  # the rows of the data
    shown: Shown
    columns: np.ndarray  # those of the formula's that the candidate has
    residuals: Callable[[], np.ndarray]  # its outcomes less their means, (rows, entries)
    hazard_fault: Callable[[], str | None]  # why its cumulative hazard is none, if it has one
    penalty_shares: np.ndarray  # of each draw
    agreement: Any  # the test of that name, unless an earlier finding would explain its failure

    @property
    def reading(self) -> Reading:
        return self.sample.reading

    @property
    def weighted(self) -> Weighted:
        return self.lowered.weighted or self.scored


def no_intercept(fitted: Fitted) -> str | None:
    for model in fitted.lowered.nuisance_models:
        if model.matrix and not rank.spans_a_constant(model.matrix.values, model.rows):
            subject = f"the {model.block.rstrip('0123456789').replace('_', ' ')} model"
            return regressions.no_intercept(subject, "Remove the '0 +' or '- 1' from its terms")
    return None


def improper_hazard(fitted: Fitted) -> str | None:
    return fitted.hazard_fault()


def disagreement(fitted: Fitted) -> str | None:
    if (test := fitted.agreement) is None or test.p_value >= _LEVEL:
        return None
    found = (
        "The IPW and doubly robust estimates of the largest candidate differ by more than chance "
        f"(chi-squared {test.statistic:.1f} on {test.df} df, p = {test.p_value:.1g})"
    )
    if truncated := fitted.scored.frequency[fitted.scored.weighting.report.truncated].sum():
        return (
            f"{found}. truncate changed {truncated:,.0f} rows' weights, which alone can cause "
            "that. DRIC then scores in another population: truncate less, or use criterion='adric' "
            "(ADRIC)."
        )
    return (
        f"{found}, so a nuisance model looks wrong, most likely the propensity's. DRIC then scores "
        "in the wrong population: revise it, or use criterion='adric' (ADRIC)."
    )


def few_carry_the_penalty(fitted: Fitted) -> str | None:
    reading, method, shares = fitted.reading, fitted.sample.design.method, fitted.penalty_shares
    cluster, request = fitted.scored.units.cluster, reading.request
    frequency = (
        fitted.scored.frequency if cluster is None else np.arange(len(shares)) <= cluster.max()
    )
    each = shares / np.maximum(frequency, 1)
    top = np.argsort(-each, kind="stable")[:3]
    top = np.repeat(top, np.minimum(frequency[top], 3).astype(int))[:3]
    # With few draws, any three carry much of a sum.
    if (
        method.criterion == "qicw"
        or frequency.sum() < 100
        or not each[top].sum() > shares.sum() / 2 > 0
    ):
        return None
    rows = top if cluster is None else np.argmax(cluster == top[:, None], axis=1)
    rows = rows if fitted.lowered.source is None else fitted.lowered.source[rows]
    kind, name = (
        "clusters" if request.cluster else "people" if request.id else "rows",
        request.cluster or request.id,
    )
    who = (reading.frame.index[rows] if name is None else reading.column(name).iloc[rows]).tolist()
    advice = ", and use small_sample='loo', which allows for them" * (not method.leaves_one_out)
    share = each[top].sum() / shares.sum()  # other draws' parts may be negative
    amount = f"{share:.0%} of the" if share <= 1 else "more than the whole"
    return (
        f"Three of {frequency.sum():,.0f} {kind} carry {amount} "
        f"penalty ({kind} {who}), so it is unstable. Check their outcomes and weights{advice}."
    )
