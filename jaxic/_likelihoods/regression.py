"""The built-in outcome model: a family's regression in each arm, or one for all arms."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._likelihoods.index_model import IndexModel, shifted
from jaxic._likelihoods.inference import with_support
from jaxic._likelihoods.protocol import AbstractOutcome
from jaxic._likelihoods.quadrature import LogDensity, SharedNodes, first_counts
from jaxic._likelihoods.support import COUNTS, Support
from jaxic._runtime.trees import is_traced

_TAIL_REACH = 6
_MOST_SHARED = 512


def regression_for(
    likelihood: IndexModel, unit: Units, y: np.ndarray | Array, augmented: bool
) -> "Regression":
    """`augmented` says that the expected loss is itself scored, and not only maximised."""
    if not (getattr(unit.z_for_outcome, "ndim", None) == 1 or _is_pooled(unit)) or unit.y.ndim:
        raise InputError(
            "The built-in outcome regression needs z as one (N, s) array and an outcome with "
            "one part. Give a jaxic.Outcome of your own, or use criterion='ipwic'."
        )
    degrees, family = likelihood.degrees(unit), likelihood.plain
    needs_density = degrees.of_score_in_y != 1 or (augmented and degrees.in_y > 1)
    if family.traits.outcome_family is not None:
        family = family.traits.outcome_family(needs_density)._bound_to(unit)
    if unit.trials is None and (needs_density or not family.score_is_linear()):
        family = with_support(family, y)
    may_share = needs_density and family.support == COUNTS and unit.trials is None
    # A robust loss is no longer linear in the statistics that exact nodes rely on.
    is_exact = family.traits.exact_nodes is not None and likelihood.plain is likelihood
    return Regression(family, unit, may_share, is_exact)


def _is_pooled(unit: Units) -> bool:
    return getattr(unit.outcome_z, "shape", ())[:-1] == (unit.n_arms,)


class Regression(AbstractOutcome):
    """On `outcome_z`, or else on 1, z and x. The links are an arm's indices and extras.

    beta has a row for each arm or, if `outcome_z` has a design row for each, one row for them all.
    """

    _traced = ("family",)
    is_regression = ignores_zero_columns = True

    def __init__(self, family: IndexModel, unit: Units, may_share: bool, is_exact: bool) -> None:
        self.family, self.given_whole = family, unit.outcome_z is not None
        self.is_pooled = _is_pooled(unit)
        self.nodes, self.is_smooth = family.nodes, family.is_smooth
        self.may_share, self.shares = may_share, False
        self.has_masses_of_its_density = not is_exact

    @property
    def title(self) -> str:
        return "The outcome model"

    def start(self, units: Units) -> PyTree:
        each = self._by_arm(functools.partial(self.family.start_on, units), units)
        return jax.lax.stop_gradient(each)

    def bases(self, units: Units) -> Basis:
        return self._by_arm(functools.partial(self.family.basis, units=units), units)

    def _by_arm(self, function: Callable[[Array, Array], PyTree], units: Units) -> PyTree:
        """`function` of each arm's design and weights."""
        if self.is_pooled:
            rows = jnp.sum(units.in_arm[..., None] * units.outcome_z, axis=1)
            return jax.tree.map(lambda leaf: leaf[None], function(rows, units.observed_weight))

        def in_one_arm(arm: Array) -> PyTree:
            rows = jax.vmap(self.design_row)(units.x[:, arm], units.z_for_outcome)
            return function(rows, units.observed_weight * (units.arm == arm))

        return jax.lax.map(in_one_arm, jnp.arange(units.n_arms))

    def links(self, beta: PyTree, unit: Units, arm: Array) -> PyTree:
        coefficients, extras = jax.vmap(self.family.split)(beta)
        if self.is_pooled:
            etas = unit.outcome_z @ coefficients[0].T
        elif self.given_whole:
            etas = coefficients @ unit.outcome_z
        else:
            rows = jax.vmap(self.design_row, (0, None))(unit.x, unit.z)
            etas = jnp.einsum("h...r,hr->h...", coefficients, rows)
        # Indexing by arm would turn every gradient into a scatter.
        chosen = (arm == unit.all_arms).astype(jnp.float64)
        eta, extra = (jnp.sum(part.T * chosen, axis=-1) for part in (etas, extras))
        return shifted(eta, unit.offset), extra

    def log_density(self, links: PyTree, unit: Units, x: Array, arm: Array) -> LogDensity:
        eta, extra = links
        return lambda y: self.family.log_density(y, eta, extra, unit.trials)

    def support_for(self, unit: Units) -> Support:
        return self.family.support_for(unit.trials)

    def mean(self, links: PyTree, unit: Units) -> Array | None:
        if not self.family.score_is_linear(unit.trials):
            return None
        eta, extra = links
        if self.family.mean_function is None or (mean := self.family.mean(eta, extra)).ndim:
            return self.family.score_root(eta, extra, unit.trials)
        return mean * (1 if unit.trials is None else unit.trials)

    def exact_nodes(self, links: PyTree, unit: Units) -> tuple[Array, Array] | None:
        rule = None if self.has_masses_of_its_density else self.family.traits.exact_nodes
        return rule(*links) if rule else None

    def n_nodes(self, unit: Units) -> int:
        return super().n_nodes(unit) if self.has_masses_of_its_density else 3

    def bound(self, units: Units) -> tuple[AbstractOutcome, Units]:
        if not self.may_share or is_traced(units.y):
            return self, units
        # The check on the quadrature asks for more, if the fitted tails reach further.
        nodes = max(self.nodes, 1 << int(_TAIL_REACH * units.y.max()).bit_length())
        return (
            self._replace(shares=True).with_nodes(nodes) if nodes <= _MOST_SHARED else self
        ), units

    def shared_nodes(self) -> SharedNodes | None:
        typical = self.family.at_typical(jnp.float64(0.3))
        return first_counts(typical, self.nodes) if self.shares else None

    def with_nodes(self, nodes: int) -> AbstractOutcome:
        return self._replace(nodes=nodes, shares=self.shares and nodes <= 2 * _MOST_SHARED)

    def design_row(self, x: Array, z: Array) -> Array:
        return z if self.given_whole else jnp.concatenate([jnp.ones(1), z, x])
