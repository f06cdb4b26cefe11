"""Weights that are ratios of densities: for a dose, or for several treatments on one row.

This extends the paper, and is this project's own.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.method import Method
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units
from jaxic._engine import inputs
from jaxic._engine.block import fit_block, usable_status
from jaxic._engine.fitting import Solver
from jaxic._engine.linalg import least_squares
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.functions import Bound, checked_function, describe, shaped
from jaxic._runtime.padding import with_columns
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import Node
from jaxic._weighting.classes import chosen, logit
from jaxic._weighting.protocol import (
    AbstractWeighting,
    Description,
    NuisanceFit,
    Params,
    Report,
    Weights,
)


class Density(Node):
    """`log_e(alpha, a, z)`, the log-probability or log-density of the treatment `a` on one row.

    alpha is fitted by maximum likelihood over all rows, from the pytree `init`.
    """

    _traced = ("init",)

    def __init__(self, log_e: Function, init: PyTree) -> None:
        self.log_e = checked_function(log_e, "log_e")
        self.init = as_floats(init, "The density's init")


class Decisions(NamedTuple):
    """The rows that one model is fitted to, and counts on."""

    value: Any
    z: PyTree
    counts: Any  # 1 on those rows, and 0 on others


class Factor(Node):
    """One model's part in the weight."""

    _traced = ("log_e", "init")

    def __init__(
        self, log_e: Function, init: PyTree, role: str, divides: bool, delayed: bool = False
    ) -> None:
        self.log_e, self.init, self.role = log_e, init, role
        self.divides = divides  # or else it multiplies, as a numerator does
        self.delayed = delayed  # it counts only from a person's next row
        self.is_regression = isinstance(log_e, Bound)

    def log(self, params: PyTree, row: Decisions) -> Array:
        return self.log_e(params, row.value, row.z)

    def start(self, rows: Decisions, weights: Array) -> PyTree:
        if self.log_e != Bound(_normal):
            return self.init
        mean = least_squares(rows.z, rows.value, weights)
        variance = weights @ (rows.value - rows.z @ mean) ** 2 / weights.sum()
        return jax.lax.stop_gradient((mean[None], jnp.log(variance) / 2))


def own_factor(density: Density, role: str, divides: bool, unit: Units) -> Factor:
    inputs.check_finite(density.init, f"The init of the {role} model")
    log_e = shaped(density.log_e, "log_e", (), density.init, unit.given, unit.z)
    return Factor(log_e, density.init, role, divides)


def regression_factor(classes: int | None, width: int, role: str, **options: bool) -> Factor:
    """A logit over some `classes`, or else a normal model, on columns that hold any intercept."""
    if classes is None:
        return Factor(Bound(_normal), (np.zeros((1, width)), np.float64(0)), role, **options)
    return Factor(Bound(_choice), (np.zeros((classes - 1, width)),), role, **options)


def _normal(params: tuple[Array, Array], value: Array, z: Array) -> Array:
    (mean,), log_scale = params
    residual = (value - z @ mean) * jnp.exp(-log_scale)
    return -(residual**2) / 2 - log_scale - math.log(2 * math.pi) / 2


def _choice(params: tuple[Array], value: Array, z: Array) -> Array:
    return chosen(logit(params[0], z), value)


class _Carried(NamedTuple):
    log_weight: Array
    slopes: dict[str, Array]  # of that, in each block's parameters


class Doses(AbstractWeighting):
    """With no `decisions`, every model reads the data's own treatment and z, on every row."""

    _traced = ("factors", "decisions")

    def __init__(
        self,
        factors: dict[str, Factor],
        decisions: dict[str, Decisions] | None,
        truncate: float | None,
    ) -> None:
        self.factors, self.decisions, self.truncate = factors, decisions, truncate

    def refusal(self, method: Method, units: Units) -> str | None:
        if method.doubly_robust:
            return (
                f"For a dose or a history, {method.label} would need an outcome model for every "
                "treatment that could have been given. Use criterion='ipwic' or 'qicw'."
            )
        if method.risk == "observed":
            return "risk='observed' is defined for arms at one time, not for a dose or a history."
        return None

    def bound(self, units: Units) -> tuple[Self, Units]:
        every_row = Decisions(units.given, units.z, np.ones(len(units.y)))
        decisions = self.decisions or dict.fromkeys(self.factors, every_row)
        return self._replace(decisions=None), units._replace(for_weights=decisions)

    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        def of_factor(factor: Factor, rows: Decisions) -> NuisanceFit:
            weights = units.weight * rows.counts
            block = fit_block(
                lambda params, row: factor.log(params, row[0]),
                factor.start(rows, weights),
                (rows, units.present),
                weights,
                solver,
                is_regression=factor.is_regression,
            )
            return NuisanceFit(block, usable_status(block, factor.is_regression))

        return {name: of_factor(f, units.for_weights[name]) for name, f in self.factors.items()}

    def descriptions(self, units: Units) -> dict[str, Description]:
        def of_factor(name: str, factor: Factor) -> Description:
            if factor.is_regression:
                return Description(f"The {factor.role} model", units.for_weights[name].z)
            return Description(f"The {factor.role} model's {describe(factor.log_e, 'log_e')}")

        return {name: of_factor(name, factor) for name, factor in self.factors.items()}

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
        return Report(jnp.ones_like(logs), truncated, untruncated=jnp.exp(logs))

    def width(self, units: Units) -> int | None:
        if not all(factor.is_regression for factor in self.factors.values()):
            return None
        return max(rows.z.shape[1] for rows in units.for_weights.values())

    def widened(self, units: Units, width: int) -> tuple[Self, Units]:
        factors = {
            name: factor._replace(init=(with_columns(factor.init[0], width), *factor.init[1:]))
            for name, factor in self.factors.items()
        }
        decisions = {
            name: rows._replace(z=with_columns(rows.z, width))
            for name, rows in units.for_weights.items()
        }
        return self._replace(factors=factors), units._replace(for_weights=decisions)

    def _untruncated(self, params: Params, units: Units) -> _Carried:
        total, slopes = jnp.zeros(len(units.y)), {}
        for name, factor in self.factors.items():

            def of_row(row: Any, factor: Factor = factor, name: str = name) -> Array:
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
        counts = (units.observed_weight > 0) * (1.0 if units.copies is None else units.copies)
        order = jnp.argsort(logs)
        below = jnp.cumsum(counts[order])
        assert self.truncate is not None
        beyond = jnp.floor(self.truncate * below[-1] + 1e-9)
        low, high = order[jnp.searchsorted(below, jnp.stack([beyond + 1, below[-1] - beyond]))]
        own = jnp.arange(len(logs))
        return jnp.where(logs < logs[low], low, jnp.where(logs > logs[high], high, own))
