"""Predictions of the outcome that were cross-fitted elsewhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxic._base.errors import InputError
from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine import inputs
from jaxic._likelihoods.protocol import AbstractLikelihood, AbstractOutcome
from jaxic._likelihoods.support import REAL, Support
from jaxic._runtime.precision import as_float
from jaxic._runtime.trees import ModelPart


class KnownOutcome(ModelPart):
    """Predictions of the outcome that you made elsewhere.

    They count as known, so each must come from a model that was fitted without that unit.

    Parameters
    ----------
    means
        Each unit's mean under every arm, (N, H), with any trials or offset included. `fit` and
        `select` also take a mapping from each arm's label to a column name.
    """

    _traced = ("means",)

    def __init__(self, means: Any) -> None:
        self.means = means

    def _bound_to(self, unit: Units, likelihood: AbstractLikelihood) -> "KnownMeans":
        if self.means is None and unit.for_outcome is not None:  # each row's are in the data
            return KnownMeans(None)
        return KnownMeans(as_float(self.means, "The known outcome"))


class KnownMeans(AbstractOutcome):
    _traced = ("means",)
    ignores_zero_columns = is_smooth = is_known = True
    has_masses_of_its_density = False

    def __init__(self, means: Any) -> None:
        self.means = means

    @property
    def title(self) -> str:
        return "The known outcome"

    def refusal(self, method: Method, likelihood: AbstractLikelihood, unit: Units) -> str | None:
        if likelihood.degrees(unit).of_score_in_y == 1:
            return None
        return (
            "A predicted mean is enough only where the score is linear in the outcome, as for the "
            "gaussian, binomial and Poisson families, or a gamma of fixed shape. Choose one of "
            "those, or give a full outcome model."
        )

    def bound(self, units: Units) -> tuple[AbstractOutcome, Units]:
        means = units.for_outcome if self.means is None else self.means
        if means.shape != (wanted := units.x.shape[:2]):
            raise InputError(f"The known outcome must have shape {wanted}, not {means.shape}.")
        inputs.check_finite(means, "The known outcome")
        return KnownMeans(None), units._replace(for_outcome=means)

    def start(self, units: Units) -> None:
        return None

    def links(self, beta: PyTree, unit: Units, arm: Array) -> PyTree:
        return unit.for_outcome @ (arm == unit.all_arms)

    def log_density(self, links: PyTree, unit: Units, x: Array, arm: Array) -> None:
        return None

    def exact_nodes(self, links: PyTree, unit: Units) -> tuple[Array, Array]:
        return links[None], jnp.ones(1)

    def support_for(self, unit: Units) -> Support:
        return REAL

    def mean(self, links: PyTree, unit: Units) -> Array:
        return links
