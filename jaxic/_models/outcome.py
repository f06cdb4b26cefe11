"""Models of the outcome given the confounders, which the doubly robust criteria need."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.errors import InputError, check_count
from jaxic._base.types import Function, PyTree
from jaxic._models import quadrature
from jaxic._models.data import Units
from jaxic._models.likelihood import Family, shifted
from jaxic._models.quadrature import LogDensity
from jaxic._models.support import Support, SupportLike, checked_support
from jaxic._runtime.functions import checked_function
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import Node


class Outcome(Node):
    """`log_p(beta, y, x, z, arm)`, the outcome's log-density in one arm given the confounders.

    Args:
        log_p: `x` is that arm's full design row, whatever the candidate.
        init: Any pytree of start values.
        support: `"real"`, `"positive"`, `"count"`, or a list of the possible values.
        expected: `expected(theta, beta, x, z, arm)`, the expectation of the likelihood under
            `log_p` in closed form. It replaces the quadrature.
        nodes: How many quadrature nodes each expectation uses.
    """

    _traced: ClassVar[tuple[str, ...]] = ("log_p", "init", "expected")
    _is_regression = False

    def __init__(
        self,
        log_p: Function,
        init: PyTree,
        support: SupportLike = "real",
        *,
        expected: Function | None = None,
        nodes: int = quadrature.DEFAULT_NODES,
    ) -> None:
        check_count("nodes", nodes, 8)
        self.log_p = checked_function(log_p, "log_p")
        self.init = as_floats(init, "The outcome model's init")
        self.support = checked_support(support)
        self.expected = None if expected is None else checked_function(expected, "expected")
        self.nodes = nodes

    def _log_density(self, beta: PyTree, unit: Units, x: Array, arm: Array) -> LogDensity:
        return lambda y: self.log_p(beta, y, x, unit.z_for_outcome, arm, **unit.keywords)

    def _start(self, units: Units) -> PyTree:
        return self.init

    def _resolved_support(self, has_trials: bool) -> Support:
        return self.support

    def _closed_mean(self, beta: PyTree, unit: Units, x: Array, arm: Array) -> Array | None:
        """The conditional mean, where it needs no integral."""
        return None


class Regression(Outcome):
    """A family's regression, fitted in each arm: on `outcome_z`, or else on 1, z and x."""

    _traced = ("family",)
    _is_regression = True

    def __init__(self, family: Family, units: Units) -> None:
        z = units.z_for_outcome
        if getattr(z, "ndim", None) != 2 or units.y.ndim != 1:
            raise InputError(
                "The built-in outcome regression needs z as one (N, s) array and an outcome with "
                "one part. Give a jaxic.Outcome of your own, or use criterion='ipwic'."
            )
        self.family, self.given_whole = family, units.outcome_z is not None
        self.expected, self.nodes = None, family.nodes

    def _log_density(self, beta: PyTree, unit: Units, x: Array, arm: Array) -> LogDensity:
        index = _index(self.given_whole, beta, x, unit.z_for_outcome, arm, unit.offset)
        return lambda y: self.family._log_density(y, *index, unit.trials)

    def _start(self, units: Units) -> PyTree:
        def in_one_arm(arm: Array) -> Array:
            rows = jax.vmap(_row, (None, 0, 0))(
                self.given_whole, units.x[:, arm], units.z_for_outcome
            )
            weights = units.observed_weight * (units.arm == arm)
            return jnp.concatenate(self.family._start(units, rows, weights))

        return jax.lax.map(in_one_arm, jnp.arange(units.n_arms))

    def _resolved_support(self, has_trials: bool) -> Support:
        return self.family._resolved_support(has_trials)

    def _closed_mean(self, beta: PyTree, unit: Units, x: Array, arm: Array) -> Array | None:
        if not self.family._score_is_linear(unit.trials):
            return None
        eta, extra = _index(self.given_whole, beta, x, unit.z_for_outcome, arm, unit.offset)
        if self.family.mean is None:
            return self.family._score_root(eta, extra, unit.trials)
        return self.family._mean(eta, extra) * (1 if unit.trials is None else unit.trials)


def _row(given_whole: bool, x: Array, z: Array) -> Array:
    return z if given_whole else jnp.concatenate([jnp.ones(1), z, x])


def _index(
    given_whole: bool, beta: Array, x: Array, z: Array, arm: Array, offset: Any
) -> tuple[Array, Array]:
    row = _row(given_whole, x, z)
    # Indexing by arm would turn every gradient into a scatter.
    chosen = jax.nn.one_hot(arm, len(beta), dtype=beta.dtype)
    eta = jnp.sum(chosen * (beta[:, : len(row)] @ row))
    return shifted(eta, offset), chosen @ beta[:, len(row) :]
