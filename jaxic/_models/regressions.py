"""What the columns of the built-in regressions give cause to warn of, before any is fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxic._base.errors import listing
from jaxic._data.data import Data
from jaxic._data.units import Units
from jaxic._engine import rank
from jaxic._likelihoods.regression import Regression
from jaxic._models.binding import BoundModel
from jaxic._models.model import Model
from jaxic._runtime.trees import is_traced

# Such a prediction varies four times as much as a single outcome does.
MOST_LEVERAGE = 4.0


def worst_leverages(
    by_arm: Sequence[np.ndarray], arm: np.ndarray, counts: np.ndarray, is_pooled: bool = False
) -> np.ndarray:
    """Each row's largest leverage in the outcome regression, over the arms it is predicted in.

    `by_arm` holds every row's design in each arm, and `counts` how many times a row is fitted.
    """
    root = np.sqrt(counts)[:, None] if ((counts != 0) & (counts != 1)).any() else None
    factors = [
        rank.triangle(design if root is None else design * root, (arm == h) & (counts > 0))
        for h, design in enumerate(by_arm)
    ]
    factors = [np.vstack(factors)] * len(factors) if is_pooled else factors
    return np.max([*map(rank.leverages, factors, by_arm)], axis=0)


def extrapolation(leverages: np.ndarray, labels: Sequence[Any], remedy: str) -> str | None:
    """`leverages` are zero outside the target population, and `labels` name their rows."""
    if not (count := (leverages > MOST_LEVERAGE).sum()):
        return None
    rows = listing(labels[k] for k in np.argsort(-leverages, kind="stable")[: min(count, 5)])
    return (
        f"The outcome model extrapolates: {count:,} rows lie far from those of some arm, with a "
        f"leverage of up to {leverages.max():.3g} where {MOST_LEVERAGE:g} is the limit (rows "
        f"{rows}). Their predictions are unstable, and so are the doubly robust estimate and its "
        f"penalty. {remedy}, or use criterion='ipwic'."
    )


def no_intercept(subject: str, remedy: str) -> str:
    return (
        f"The columns of {subject} span no constant, so that regression has no intercept, which "
        f"biases the result unless it is meant. {remedy}."
    )


def missing_intercepts(model: Model, data: Data, bound: BoundModel, units: Units) -> list[str]:
    """For the arrays that a built-in regression takes whole, wherever their values are known."""
    is_whole = {
        "outcome_z": isinstance(bound.outcome, Regression),
        "censoring_z": isinstance(model.censoring, str),
    }
    given = {n: getattr(units, n) for n in is_whole if is_whole[n] and getattr(data, n) is not None}
    return [
        no_intercept(name, "Unlike z, it is used as it is: add a column of ones")
        for name, values in given.items()
        if not (is_traced(values) or rank.spans_a_constant(values.reshape(-1, values.shape[-1])))
    ]


def extrapolation_of_arrays(bound: BoundModel, units: Units) -> str | None:
    """For a built-in outcome regression on arrays that the user put together."""
    if not isinstance(outcome := bound.outcome, Regression):
        return None
    arms = range(units.n_arms)
    if outcome.given_whole:
        by_arm = [units.outcome_z[:, h] if outcome.is_pooled else units.outcome_z for h in arms]
    else:
        by_arm = [np.column_stack([np.ones(len(units.z)), units.z, units.x[:, h]]) for h in arms]
    counts = (units.observed_weight > 0) * (1 if units.frequency is None else units.frequency)
    found = worst_leverages(by_arm, units.arm, counts, outcome.is_pooled)
    found *= bound.weighting.is_member(units)
    return extrapolation(found, range(len(found)), "Give it fewer columns, as outcome_z")
