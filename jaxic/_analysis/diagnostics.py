"""What the weights do: effective sample sizes, the largest weights, and balance."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.shared import FittedAnalysis
from jaxic._designs.histories import adherence
from jaxic._designs.weights.tables import arm_table, largest_weights


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """Tables on the weights, from `Fit.diagnostics`.

    An effective sample size is how many equally weighted rows would be as precise.

    Attributes
    ----------
    arms
        For each arm or regime: its rows with an outcome, their effective sample size, and their
        largest weight as a multiple of their mean weight. A dose or a history has one row.
    largest_weights
        The ten rows with the largest such multiples, under the data's index.
    balance
        Each confounder's mean in an arm, less its mean in the reference arm, in pooled unweighted
        standard deviations, before and after weighting. For a dose it is the correlation with the
        dose. A history has these for each period, given the numerator's terms.
    agreement_p_value
        Of the test that the largest candidate's IPW and doubly robust estimates agree. It is None
        unless the criterion is DRIC.
    periods
        For a dose, a history or `Surv`, the weights in each period: their count, mean, standard
        deviation, largest value and effective sample size. With `regimes`, these are for the people
        who still follow each regime. Those of a history are before any truncation. A regime adds
        how many were `told_to_change` their treatment, how many `changed`, and its `weight_left`:
        the share of those at risk that its followers' weights stand for.
    """

    arms: pd.DataFrame
    largest_weights: pd.DataFrame
    balance: pd.DataFrame
    agreement_p_value: float | None
    periods: pd.DataFrame | None = None

    def __repr__(self) -> str:
        tables = (self.arms, self.periods, self.largest_weights, self.balance)
        options: dict[str, Any] = {"float_format": "{:.3f}".format, "max_rows": 120}
        return "\n\n".join(table.to_string(**options) for table in tables if table is not None)


def diagnostics(analysis: FittedAnalysis) -> Diagnostics:
    shown = analysis.shown
    return Diagnostics(
        arm_table(shown.weighted, shown.arms),
        largest_weights(shown.weighted, shown.arms, shown.row_labels()),
        shown.balance(),
        analysis.agreement and analysis.agreement.p_value,
        shown.by_period and shown.by_period.table().assign(**_adherence(analysis)),
    )


def _adherence(analysis: FittedAnalysis) -> dict[str, np.ndarray]:
    if (followed := analysis.sample.exposed.followed) is None:
        return {}
    reading, chances = analysis.reading, analysis.weighted.weighting.report.chances
    each = [adherence.told_to_change(reading, followed, k) for k in range(len(followed.labels))]
    told, changed = map(np.concatenate, zip(*each, strict=True))
    left = np.nan_to_num(adherence.weight_carried(reading, followed, chances).share.ravel())
    return {"told_to_change": told, "changed": changed, "weight_left": left}
