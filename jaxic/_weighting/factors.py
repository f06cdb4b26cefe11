"""The models of single decisions, whose chances or densities multiply or divide a weight."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.errors import InputError
from jaxic._base.protocols import TreatmentLogDensity
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.block import fit_block, joined, usable_status
from jaxic._engine.fitting import Solver
from jaxic._engine.linalg import least_squares
from jaxic._runtime.functions import Bound, advice_on, checked_function, describe, shaped, traced
from jaxic._runtime.padding import with_columns
from jaxic._runtime.trees import Node
from jaxic._weighting.classes import Propensity, check_init, checked_init, chosen, logit
from jaxic._weighting.protocol import NuisanceFit


class Density(Node):
    """Your own model of a dose, or of one decision in a treatment history.

    Parameters
    ----------
    log_e
        `log_e(alpha, a, z)`, the log-probability or log-density of the treatment `a` on one row.
        The parameters alpha are fitted by maximum likelihood.
    init
        Start values of the parameters, as any pytree of arrays. With a formula, it may be a
        function from the names of z's columns to those.
    """

    _traced = ("init",)

    def __init__(self, log_e: TreatmentLogDensity, init: PyTree) -> None:
        self.log_e = checked_function(log_e, "log_e")
        self.init = checked_init(init, "The density's init")


class Decisions(NamedTuple):
    """The rows that one model is fitted to, and counts on."""

    value: Any
    z: PyTree
    counts: Any  # 1 on those rows, and 0 on others
    fitted: Any = None  # the same for the rows that it is fitted to, if those are fewer


class Factor(Node):
    """One model's part in the weight."""

    _traced = ("log_e", "init")

    def __init__(
        self,
        log_e: TreatmentLogDensity,
        init: PyTree,
        role: str,
        divides: bool,
        delayed: bool = False,
        may_repeat: bool = False,
        classes: int | None = None,
    ) -> None:
        self.classes = classes  # how many values a decision can take, if that is known
        self.log_e, self.init, self.role = log_e, init, role
        self.divides = divides  # or else it multiplies, as a numerator does
        self.delayed = delayed  # it counts only from a person's next row
        self.is_regression = isinstance(log_e, Bound)
        # Repeated columns leave the parameters loose, but not the fitted chances.
        self.may_repeat = may_repeat or self.is_regression

    @property
    def form(self) -> Hashable:
        """Equal for models that one piece of code can fit."""
        if self.is_regression:
            return cast(Hashable, self.log_e), len(self.init[0])
        return self.log_e.trace  # type: ignore[attr-defined]

    def log(self, params: PyTree, row: Decisions) -> Array:
        return self.log_e(params, row.value, row.z)

    def chances(self, params: PyTree, row: Decisions) -> Array:
        """Of each of its classes."""
        values = jnp.arange(self.classes, dtype=jnp.float64)
        return jnp.exp(jax.vmap(self.log_e, (None, 0, None))(params, values, row.z))

    def fit(
        self, name: str, rows: Decisions, units: Units, solver: Solver
    ) -> dict[str, NuisanceFit]:
        """Its block of the stack, under `name`."""
        weights = units.weight * (rows.counts if rows.fitted is None else rows.fitted)
        start = self.init
        if self.log_e == Bound(_normal):
            mean = least_squares(rows.z, rows.value, weights)
            variance = weights @ (rows.value - rows.z @ mean) ** 2 / weights.sum()
            start = jax.lax.stop_gradient((mean[None], jnp.log(variance) / 2))
        block = fit_block(
            lambda params, row: self.log(params, row[0]),
            start,
            (rows, units.present),
            weights,
            solver,
            is_regression=self.is_regression,
        )
        fit = NuisanceFit(block, usable_status(block, self.may_repeat))
        if self.is_regression or self.role not in ("censoring", "dropout"):
            return {name: fit}
        totals = [
            jax.vmap(self.chances, (None, 0))(at, rows).sum(1) for at in (block.params, start)
        ]
        return {name: fit._replace(unnormalized=(jnp.abs(jnp.stack(totals) - 1) > 1e-8).any())}

    def titles(self, name: str) -> dict[str, str]:
        """How messages name each of its fits."""
        function = "" if self.is_regression else f"'s {describe(self.log_e, 'log_e')}"
        return {name: f"The {self.role} model{function}"}

    def width(self, rows: Decisions) -> int | None:
        """The columns that padding must make room for, or None if a user's function sees them."""
        return rows.z.shape[1] if self.is_regression else None

    def widened(self, rows: Decisions, width: int) -> tuple["Factor", Decisions]:
        init = (with_columns(self.init[0], width), *self.init[1:])
        return self._replace(init=init), rows._replace(z=with_columns(rows.z, width))


class Stacked(Node):
    """Several models of one form, each for a treatment on the same row, fitted in one loop.

    Its rows have a second axis over the models, and its parameters a flat row for each model.
    """

    _traced = ("each",)
    delayed = False

    def __init__(self, each: Factor, roles: tuple[str, ...]) -> None:
        self.each, self.roles, self.divides = each, roles, each.divides

    @classmethod
    def of(
        cls, parts: Sequence[tuple[Factor, Decisions]], width: int
    ) -> tuple["Stacked", Decisions]:
        """Regressions are filled out to `width` with columns of zeros."""
        parts = [f.widened(rows, width) if f.is_regression else (f, rows) for f, rows in parts]
        value, z = (np.stack([rows[k] for _, rows in parts], axis=1) for k in (0, 1))
        roles = tuple(factor.role for factor, _ in parts)
        return cls(parts[0][0], roles), Decisions(value, z, parts[0][1].counts)

    def log(self, params: Array, row: Decisions) -> Array:
        unravel = ravel_pytree(self.each.init)[1]
        return jax.vmap(lambda flat, *own: self.each.log_e(unravel(flat), *own))(
            params, row.value, row.z
        ).sum()

    def fit(
        self, name: str, rows: Decisions, units: Units, solver: Solver
    ) -> dict[str, NuisanceFit]:
        def of_model(t: Array) -> tuple[Any, Array]:
            own = rows._replace(value=rows.value[:, t], z=rows.z[:, t])
            return self.each.fit(name, own, units, solver)[name][:2]

        blocks, statuses = jax.lax.map(of_model, jnp.arange(len(self.roles)))
        verdicts = {
            title: NuisanceFit(None, statuses[t]) for t, title in enumerate(self.titles(name))
        }
        return {name: NuisanceFit(joined(blocks), statuses.max())} | verdicts

    def titles(self, name: str) -> dict[str, str]:
        each = (
            self.each._replace(role=role).titles(f"{name}.{t}") for t, role in enumerate(self.roles)
        )
        return {key: title for titles in each for key, title in titles.items()}

    def width(self, rows: Decisions) -> int | None:
        """Padding would be multiplied by the number of models, so they keep their own width."""
        return 0 if self.each.is_regression else None

    def widened(self, rows: Decisions, width: int) -> tuple["Stacked", Decisions]:
        return self, rows


def as_density(model: Propensity | Density) -> Density:
    """A user's model of staying, in either form, as a model of one decision."""
    if isinstance(model, Density):
        return model
    if model.equations is not None:
        raise InputError("Over time, censoring is fitted by its likelihood, so omit equations=.")

    @functools.wraps(model.log_e)
    def log_e(alpha: PyTree, stays: Array, z: PyTree) -> Array:
        logs = model.log_e(alpha, z)
        if jnp.shape(logs) != (2,):
            raise InputError("The censoring model must give two log-probabilities: lost, and seen.")
        return chosen(logs, stays)

    return Density(log_e, model.init)


def as_propensity(model: Propensity | Density) -> Propensity:
    """The same, as a model of the two classes lost and seen."""
    if isinstance(model, Propensity):
        return model

    @functools.wraps(model.log_e)
    def log_e(alpha: PyTree, z: PyTree) -> Array:
        return jnp.stack([model.log_e(alpha, jnp.float64(stays), z) for stays in (0, 1)])

    return Propensity(log_e, model.init)


def own_factor(density: Density, role: str, value: Any, z: PyTree, **options: Any) -> Factor:
    """A user's model, traced for one row's treatment `value` and its `z`."""
    check_init(density.init, f"The init of the {role} model")
    log_e = traced(density.log_e, "log_e", density.init, value, z, advice=advice_on(z))
    log_e = shaped(log_e, "log_e", (), density.init, value, z)
    return Factor(log_e, density.init, role, **options)


def regression_factor(classes: int | None, width: int, role: str, **options: Any) -> Factor:
    """A logit over some `classes`, or else a normal model, on columns that hold any intercept."""
    if classes is None:
        return Factor(Bound(_normal), (np.zeros((1, width)), np.float64(0)), role, **options)
    init = (np.zeros((classes - 1, width)),)
    return Factor(Bound(_choice), init, role, classes=classes, **options)


def _normal(params: tuple[Array, Array], value: Array, z: Array) -> Array:
    (mean,), log_scale = params
    residual = (value - z @ mean) * jnp.exp(-log_scale)
    return -(residual**2) / 2 - log_scale - math.log(2 * math.pi) / 2


def _choice(params: tuple[Array], value: Array, z: Array) -> Array:
    return chosen(logit(params[0], z), value)
