"""Weights that are ratios of densities: for a dose, or for several treatments on one row.

This extends the paper, and is this project's own.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.fitting import Solver
from jaxic._runtime.blocks import map_rows
from jaxic._weighting.factors import Decisions, Factor, Stacked
from jaxic._weighting.protocol import AbstractWeighting, NuisanceFit, Params, Report, Weights


class _Carried(NamedTuple):
    log_weight: Array
    slopes: dict[str, Array]  # of that, in each block's parameters


class Doses(AbstractWeighting):
    """Each model reads its own `Decisions` in the data, or else every row's treatment and z."""

    _traced = ("factors",)

    def __init__(self, factors: Mapping[str, Factor | Stacked], truncate: float | None) -> None:
        self.factors, self.truncate = dict(factors), truncate

    def refusal(self, method: Method, units: Units) -> str | None:
        if method.doubly_robust:
            return (
                f"For a dose or a history, {method.label} would need an outcome model for every "
                "treatment that could have been given. Use criterion='ipwic' or 'qicw' or, for "
                "arms in long data or with a baseline of steps, criterion='adric'."
            )
        if method.risk == "observed":
            return "risk='observed' is defined for arms at one time, not for a dose or a history."
        return None

    def bound(self, units: Units) -> tuple[Self, Units]:
        if units.for_weights is not None or not self.factors:
            return self, units
        every_row = Decisions(units.given, units.z, np.ones(len(units.y)))
        return self, units._replace(for_weights=dict.fromkeys(self.factors, every_row))

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        fits: dict[str, NuisanceFit] = {}
        for name, factor in self.factors.items():
            fits |= factor.fit(name, units.for_weights[name], units, solver)
        return fits

    def titles(self) -> dict[str, str]:
        return {
            k: v for name, factor in self.factors.items() for k, v in factor.titles(name).items()
        }

    def accumulated(self, values: Array, units: Units, delayed: bool) -> Array:
        """Each row's sum over the rows that its weight depends on."""
        return values

    def carried(self, params: Params, units: Units) -> PyTree:
        whole = self._untruncated(params, units)
        if self.truncate is None:
            return whole
        source = self._sources(whole.log_weight, units)
        return jax.tree.map(lambda part: part[source], whole)

    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        change = sum(
            slope @ (ravel_pytree(params[name])[0] - ravel_pytree(fitted[name])[0])
            for name, slope in carried.slopes.items()
        )
        inverse = unit.observed_weight * jnp.exp(carried.log_weight) * (1 + change)
        return Weights(inverse, inverse, unit.weight, unit.weight[None])

    def report(self, params: Params, units: Units) -> Report:
        logs = self._untruncated(params, units).log_weight
        capped = logs if self.truncate is None else logs[self._sources(logs, units)]
        truncated = (capped != logs) & (units.observed_weight > 0)
        chances = None
        if isinstance(factor := self.factors.get("propensity"), Factor) and factor.classes:
            rows = units.for_weights["propensity"]
            chances = jax.vmap(factor.chances, (None, 0))(params["propensity"], rows)
        return Report(jnp.ones_like(logs), truncated, untruncated=jnp.exp(logs), chances=chances)

    def width(self, units: Units) -> int | None:
        widths = [factor.width(units.for_weights[name]) for name, factor in self.factors.items()]
        return None if None in widths else max(filter(None, widths), default=0)

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        wider = {
            name: f.widened(units.for_weights[name], width) for name, f in self.factors.items()
        }
        factors, decisions = ({name: pair[k] for name, pair in wider.items()} for k in (0, 1))
        return self._replace(factors=factors), units._replace(for_weights=decisions)

    def _untruncated(self, params: Params, units: Units) -> _Carried:
        total, slopes = jnp.zeros(len(units.y)), {}
        for name, factor in self.factors.items():

            def of_row(row: Any, factor: Factor | Stacked = factor, name: str = name) -> Array:
                value, slope = jax.value_and_grad(factor.log)(params[name], row[0])
                both = jnp.append(value, ravel_pytree(slope)[0])
                return jnp.where(row[0].counts > 0, -both if factor.divides else both, 0.0)

            own = map_rows(of_row, (units.for_weights[name], units.present))
            so_far = self.accumulated(own, units, factor.delayed)
            total, slopes[name] = total + so_far[:, 0], so_far[:, 1:]
        return _Carried(total, slopes)

    def _sources(self, logs: Array, units: Units) -> Array:
        """The row whose weight each row takes: its own, or that at the quantile it lies beyond.

        A cap is one row's weight, so it moves with the models, and the penalty allows for that.
        """
        counts = (units.observed_weight > 0) * (
            1.0 if units.draw_frequency is None else units.draw_frequency
        )
        if units.cluster is not None and units.frequency is not None:  # draws are then clusters
            counts *= units.frequency
        order = jnp.argsort(logs)
        below = jnp.cumsum(counts[order])
        assert self.truncate is not None
        beyond = jnp.floor(self.truncate * below[-1] + 1e-9)
        low, high = order[jnp.searchsorted(below, jnp.stack([beyond + 1, below[-1] - beyond]))]
        own = jnp.arange(len(logs))
        return jnp.where(logs < logs[low], low, jnp.where(logs > logs[high], high, own))
