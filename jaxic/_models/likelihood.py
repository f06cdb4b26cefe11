"""The model being selected: any likelihood, or one of a single linear index."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.errors import InputError, check_count
from jaxic._base.types import Function, PyTree
from jaxic._engine.linalg import least_squares
from jaxic._models import quadrature
from jaxic._models.data import Units
from jaxic._models.support import Support, SupportLike, checked_support, inferred_support
from jaxic._runtime.functions import checked_function, describe
from jaxic._runtime.precision import as_floats
from jaxic._runtime.structure import degree
from jaxic._runtime.trees import Node


class Likelihood(Node):
    """`log_f(theta, y, x)`, the log-density of one outcome given one arm's design row.

    `init` is any pytree of start values. A mask holds some of its entries at zero.
    """

    _traced = ("log_f", "init")

    def __init__(self, log_f: Function, init: PyTree) -> None:
        self.log_f = checked_function(log_f, "log_f")
        self.init = as_floats(init, "The likelihood's init")


class Family(Node):
    """`log_f(y, eta)`, a log-density that depends on the design through `eta = x @ theta` alone.

    Args:
        log_f: With `extra`, it is called as `log_f(y, eta, extra)`. If the data have trials, it
            also receives `trials=`.
        extra: Start values of further parameters, such as `{"log_scale": 0.0}`. They follow the
            coefficients in theta, and are free in every candidate.
        support: The outcome's range. By default, the one on which the density has total mass one.
        mean: `mean(eta)` or `mean(eta, extra)`, for effects. By default it is derived from `log_f`.
        start_eta: `start_eta(y)`, a rough index for one outcome, from which start values follow.
        nodes: How many quadrature nodes integrals over the outcome use.
        name: How summaries refer to the family.
    """

    _traced = ("log_f", "mean", "start_eta")
    # Extra parameters that are estimated once, from the largest candidate, and then held fixed.
    _shared = False

    def __init__(
        self,
        log_f: Function,
        *,
        extra: PyTree = None,
        support: SupportLike | None = None,
        mean: Function | None = None,
        start_eta: Function | None = None,
        nodes: int = quadrature.DEFAULT_NODES,
        name: str | None = None,
    ) -> None:
        check_count("nodes", nodes, 8)
        self.log_f = checked_function(log_f, "log_f")
        self.support = None if support is None else checked_support(support)
        self.mean = None if mean is None else checked_function(mean, "mean")
        self.start_eta = None if start_eta is None else checked_function(start_eta, "start_eta")
        self.nodes = nodes
        self.name = name or getattr(log_f, "__name__", "custom").replace("<lambda>", "custom")
        leaves, self._extra_structure = jax.tree.flatten(as_floats(extra, "extra"))
        self._extra_shapes = tuple(leaf.shape for leaf in leaves)
        self._extra_init = tuple(float(value) for leaf in leaves for value in leaf.flat)

    def __repr__(self) -> str:
        return f"<Family {self.name}>"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.log_f)

    @property
    def _n_free_extra(self) -> int:
        return 0 if self._shared else len(self._extra_init)

    @property
    def _extra_names(self) -> list[str]:
        names = []
        for path, leaf in jax.tree.leaves_with_path(self._extra_template()):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "extra"
            names += [f"{name}[{i}]" for i in range(leaf.size)] if leaf.ndim else [name]
        return names[: self._n_free_extra]

    def _extra_template(self) -> PyTree:
        return jax.tree.unflatten(self._extra_structure, map(np.zeros, self._extra_shapes))

    def _extra_arguments(self, extra: Array) -> tuple[PyTree, ...]:
        return (ravel_pytree(self._extra_template())[1](extra),) if self._extra_init else ()

    def _log_density(self, y: Array, eta: Array, extra: Array, trials: Any = None) -> Array:
        keywords = {} if trials is None else {"trials": trials}
        return self.log_f(y, eta, *self._extra_arguments(extra), **keywords)

    def _loss(self, y: Array, eta: Array, extra: Array, trials: Any = None) -> Array:
        """What is maximised. A robust family puts a divergence in place of the log-density."""
        return self._log_density(y, eta, extra, trials)

    def _for_outcome(self, spread_matters: bool) -> "Family":
        """The family that the per-arm outcome regressions use."""
        return self

    def _resolved_support(self, has_trials: bool) -> Support:
        if has_trials:
            return "count"
        assert self.support is not None
        return self.support

    def _with_support(self) -> "Family":
        if self.support is not None:
            return self
        return self._replace(support=inferred_support(_at_a_typical_index, self))

    def _start(self, units: Units, x: Array, weights: Array) -> tuple[Array, Array]:
        """Start values of the coefficients of `x` and of the extra parameters."""
        if self.start_eta is None:
            return jnp.zeros(x.shape[1]), jnp.array(self._extra_init)
        keywords = {} if units.trials is None else {"trials": units.trials}
        eta = shifted(jax.vmap(self.start_eta)(units.y, **keywords), units.offset, -1)
        coefficients = least_squares(x, eta, weights)
        return coefficients, self._start_extra(eta - x @ coefficients, weights)

    def _start_extra(self, residuals: Array, weights: Array) -> Array:
        return jnp.array(self._extra_init)

    def _score_is_linear(self, trials: Any = None) -> bool:
        zero, extra = np.float64(0), np.array(self._extra_init)
        return degree(jax.grad(self._log_density, 1), zero, zero, extra, trials) == 1

    def _score_root(self, eta: Array, extra: Array, trials: Any = None) -> Array:
        """The mean of a family whose score is linear in y, since the score has mean zero."""
        score = jax.grad(self._log_density, 1)
        zero, one = jnp.float64(0), jnp.float64(1)
        intercept, slope = jax.jvp(lambda y: score(y, eta, extra, trials), (zero,), (one,))
        return -intercept / slope

    def _mean(self, eta: Array, extra: Array, trials: Any = None) -> Array:
        """The outcome's mean, or NaN where its quadrature is not accurate."""
        if self.mean is not None:
            return self.mean(eta, *self._extra_arguments(extra))
        if self._score_is_linear(trials):
            return self._score_root(eta, extra, trials)
        support = self._resolved_support(trials is not None)

        def log_p(y: Array) -> Array:
            return self._log_density(y, eta, extra, trials)

        nodes = 4 * self.nodes
        grid = quadrature.place(log_p, support, eta, nodes)
        rule = quadrature.rule(log_p, support, grid, nodes)
        error = quadrature.error(log_p, support, grid, nodes, jnp.atleast_1d)
        return jnp.where(error < quadrature.TOLERANCE, rule.probabilities @ rule.nodes, jnp.nan)


def _at_a_typical_index(family: Family, y: Array) -> Array:
    return family._log_density(y, jnp.float64(0.3), jnp.array(family._extra_init))


def shifted(eta: Array, offset: Any, sign: int = 1) -> Array:
    return eta if offset is None else eta + sign * offset


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood | Family):
        raise InputError(
            f"likelihood must be a jaxic.Likelihood or a jaxic.Family, not {likelihood!r}."
        )


def name_of(likelihood: Likelihood | Family) -> str:
    return describe(likelihood.log_f, "log_f")
