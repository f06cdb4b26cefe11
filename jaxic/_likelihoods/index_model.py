"""A `Family` with its functions traced.

theta holds the first index's coefficients, then each other's, and then the extra parameters.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units, require
from jaxic._engine.linalg import Basis, conditioning, least_squares
from jaxic._engine.structure import degree
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.protocol import AbstractLikelihood, Degrees, Loss
from jaxic._likelihoods.quadrature import LogDensity
from jaxic._likelihoods.support import COUNTS, Support
from jaxic._runtime import versions
from jaxic._runtime.functions import describe
from jaxic._runtime.trees import is_traced


class Extra(NamedTuple):
    """A family's further parameters."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    init: tuple[float, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Extra":
        leaves, structure = jax.tree.flatten(tree)
        init = tuple(float(value) for leaf in leaves for value in leaf.flat)
        return cls(structure, tuple(leaf.shape for leaf in leaves), init)

    @property
    def template(self) -> PyTree:
        return self.structure.unflatten(map(np.zeros, self.shapes))

    @property
    def names(self) -> list[str]:
        names = []
        for path, leaf in jax.tree.leaves_with_path(self.template):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "extra"
            names += [f"{name}[{i}]" for i in range(leaf.size)] if leaf.ndim else [name]
        return names

    def arguments(self, flat: Array) -> tuple[PyTree, ...]:
        return (ravel_pytree(self.template)[1](flat),) if self.init else ()


class Traits(NamedTuple):
    """What a built-in family knows of itself. None of it changes a derivative."""

    is_smooth: bool = False
    is_density: bool = True  # or else only the mean is modelled
    # Whether the first index's score is linear in y. It is asked only where no trace can be read.
    has_linear_score: bool = False
    shares_extra: bool = False  # estimated once, from the largest candidate, and then held fixed
    extra_is_log_scale: bool = False
    mean_range: tuple[float, float] | None = None
    # From whether the spread matters to the family of the outcome regressions, if it is another.
    outcome_family: Function | None = None
    # From eta and the extra parameters to three outcomes, with masses that integrate log_f exactly.
    exact_nodes: Function | None = None
    integrates_itself: bool = False  # whether log_f holds a quadrature, and so is slow


class IndexModel(AbstractLikelihood):
    _traced = ("log_f", "mean_function", "start_eta")
    ignores_zero_columns = True
    n_steps = 0  # of a baseline, which come before each index's coefficients

    def __init__(
        self,
        functions: tuple[Function, Function | None, Function | None],
        indices: int,
        extra: Extra,
        support: Support | None,
        nodes: int,
        name: str,
        traits: Traits,
    ) -> None:
        self.log_f, self.mean_function, self.start_eta = functions
        self.indices, self.extra, self.support, self.nodes = indices, extra, support, nodes
        self.traits, self.is_smooth = traits, traits.is_smooth
        # A user's name for it would only split the compiled programs.
        self.built_in_name = name if traits.is_smooth else None
        if not traits.is_density:
            self.not_a_log_likelihood = "a quasi-likelihood"

    @property
    def title(self) -> str:
        return f"{self.built_in_name} family" if self.is_smooth else describe(self.log_f, "log_f")

    @property
    def n_extra(self) -> int:
        """Of the extra parameters, how many each candidate estimates."""
        return 0 if self.traits.shares_extra else len(self.extra.init)

    @property
    def plain(self) -> "IndexModel":
        """Without any robust loss."""
        return self

    def n_masked(self, units: Units) -> int:
        return units.x.shape[-1]

    def over_theta(self, masks: Any) -> Any:
        if self.indices == 1 and not self.n_extra:
            return masks
        xp: Any = jnp if is_traced(masks) else np
        extra = xp.ones((*masks.shape[:-1], self.n_extra), bool)
        return xp.concatenate([*[masks] * self.indices, extra], axis=-1)

    def check(self, units: Units) -> Units:
        if self.support is None or units.trials is not None:
            return units
        owner = f"the {self.title}" if self.is_smooth else self.title
        demand = f"For {owner}, y must be {self.support}"
        return require(units, self.support.contains(units.y), demand)

    def support_for(self, trials: Array | None) -> Support:
        support = self.support if trials is None else COUNTS
        assert support is not None
        return support

    def split(self, params: Any) -> tuple[Any, Any]:
        """The coefficients, (p,) or (indices, p), and the free extra parameters."""
        size = params.shape[-1] - self.n_extra
        coefficients = params[:size]
        shaped = coefficients if self.indices == 1 else coefficients.reshape(self.indices, -1)
        return shaped, params[size:]

    def log_density(self, y: Array, eta: Array, extra: Array, trials: Array | None = None) -> Array:
        keywords = {} if trials is None else {"trials": trials}
        return self.log_f(y, eta, *self.extra.arguments(extra), **keywords)

    def at_typical(self, eta: Array) -> LogDensity:
        spread = eta if self.indices == 1 else eta * np.linspace(1, 0.5, self.indices)
        return lambda y: self.log_density(y, spread, jnp.array(self.extra.init))

    def index_loss(self, eta: Array, extra: Array, constants: Array, unit: Units) -> Loss:
        """`eta` is without the offset, and `extra` holds the free extra parameters."""
        extra = constants if self.traits.shares_extra else extra
        return lambda y: self.log_density(y, shifted(eta, unit.offset), extra, unit.trials)

    def designs(self, x: Array, step: Any, basis: Basis) -> list[Array]:
        """For each index, the design rows in the coordinates of `basis`."""
        return [rebased(x, basis)] * self.indices

    def step_key(self, units: Units) -> Any:
        """For each row, a number that is the same wherever the same parameters are met."""
        return np.zeros(len(units.y), np.int32)

    def met_in(self, step: Any, size: int) -> Array:
        """The rows of the identity that pick, from so many parameters, those that a row meets."""
        return jnp.eye(size)

    def predictor(self, theta: Any, x: Any, step: Any) -> Any:
        """eta at the design rows `x`, with the indices along a last axis, and no offset."""
        return x @ self.split(theta)[0].reshape(self.indices, -1).T

    def all_extra(self, theta: Any, constants: Any) -> Any:
        """The extra parameters, whether each candidate estimates them or all share them."""
        return constants if self.traits.shares_extra else self.split(theta)[1]

    def indices_at(self, point: Array, basis: Basis, x: Array, unit: Units) -> tuple[Array, Array]:
        coefficients, extra = self.split(point)
        return rebased(x, basis) @ coefficients.T, extra

    def loss(self, point: Array, basis: Basis, constants: Array, x: Array, unit: Units) -> Loss:
        return self.index_loss(*self.indices_at(point, basis, x, unit), constants, unit)

    def typical(self, unit: Units) -> tuple[Array, Array]:
        size = self.indices * unit.x.shape[-1] + self.n_extra
        return jnp.zeros(size), jnp.zeros(len(self.extra.init) - self.n_extra)

    def start(self, units: Units, weights: Array) -> tuple[Array, Array]:
        params = self.start_on(units, units.own_x, weights)
        size = self.indices * units.x.shape[-1] + self.n_extra
        # XLA aborts on an empty slice of a constant.
        constants = params[size:] if size < len(params) else jnp.zeros(0)
        return jax.lax.stop_gradient(params[:size]), constants

    def start_on(self, units: Units, x: Array, weights: Array) -> Array:
        """Start values of the coefficients of `x`, and then of every extra parameter."""
        extra = jnp.array(self.extra.init)
        if self.start_eta is None:
            return jnp.concatenate([jnp.zeros(self.indices * x.shape[1]), extra])
        keywords = {} if units.trials is None else {"trials": units.trials}
        eta = shifted(jax.vmap(self.start_eta)(units.y, **keywords), units.offset, -1)
        if self.indices > 1:
            each = jax.vmap(least_squares, (None, 1, None))(x, eta, weights)
            return jnp.concatenate([each.ravel(), extra])
        coefficients = least_squares(x, eta, weights)
        if self.traits.extra_is_log_scale:
            variance = weights @ (eta - x @ coefficients) ** 2 / weights.sum()
            extra = jnp.full(extra.shape, jnp.log(variance) / 2)
        return jnp.concatenate([coefficients, extra])

    def basis(self, x: Array, weights: Array, units: Units) -> Basis:
        basis = whitening(*jax.lax.stop_gradient((x, weights)))
        if self.indices == 1 and not self.n_extra:
            return basis
        return Basis(*(block_diag(*[part] * self.indices, jnp.eye(self.n_extra)) for part in basis))

    def degrees(self, unit: Units) -> Degrees:
        if versions.is_tested():
            return super().degrees(unit)
        # Quasi-likelihoods and learners have no general path: they need a linear score.
        of_score = 1 if self.traits.has_linear_score and not self.n_extra else np.inf
        return Degrees(np.inf, np.inf if self.traits.is_density else of_score, of_score)

    def score_is_linear(self, trials: Array | None = None) -> bool:
        """In y, for the first index."""
        if not versions.is_tested():
            return self.traits.has_linear_score
        leaves, structure = jax.tree.flatten((self, trials))
        return _score_is_linear(structure, *((np.shape(a), jnp.result_type(a)) for a in leaves))

    def score_root(self, eta: Array, extra: Array, trials: Array | None = None) -> Array:
        """The mean of a family whose score is linear in y, since the score has mean zero."""
        zero, one = jnp.float64(0), jnp.float64(1)
        level, slope = jax.jvp(lambda y: self._first_score(y, eta, extra, trials), (zero,), (one,))
        return -level / slope

    def _first_score(self, y: Array, eta: Array, extra: Array, trials: Array | None) -> Array:
        score = jax.grad(self.log_density, 1)(y, eta, extra, trials)
        return score if self.indices == 1 else score[0]

    @property
    def integrates_mean(self) -> bool:
        return self.mean_function is None and not self.score_is_linear()

    def mean(self, eta: Array, extra: Array) -> Array:
        """For one trial; NaN where its quadrature is not accurate. It may be a vector."""
        if self.mean_function is not None:
            return self.mean_function(eta, *self.extra.arguments(extra))
        if not self.integrates_mean:
            return self.score_root(eta, extra)
        support, nodes = self.support_for(None), 4 * self.nodes

        def log_p(y: Array) -> Array:
            return self.log_density(y, eta, extra)

        grid = quadrature.place(log_p, support, jnp.ravel(eta)[0], nodes)
        rule = quadrature.rule(log_p, support, grid, nodes)
        error = quadrature.accuracy(log_p, support, grid, nodes, jnp.atleast_1d).error
        return jnp.where(error < quadrature.TOLERANCE, rule.probabilities @ rule.nodes, jnp.nan)


def whitening(x: Array, weights: Array) -> Basis:
    """Coordinates in which the design's columns are roughly uncorrelated, with unit mean square."""
    if not x.shape[-1]:  # as beside a baseline of steps
        return Basis(jnp.eye(0), jnp.eye(0))
    rows = x * jnp.sqrt(weights)[..., None]
    basis = conditioning(jnp.moveaxis(rows, 0, -2).reshape(-1, x.shape[-1]))
    size = jnp.sqrt(jnp.where(weights.any(), weights.sum(), 1.0))
    return Basis(basis.to_params * size, basis.from_params / size)


def rebased(x: Array, basis: Basis) -> Array:
    p = x.shape[-1]
    return x @ basis.to_params[:p, :p]


def shifted(eta: Array, offset: Array | None, sign: int = 1) -> Array:
    return eta if offset is None else eta + sign * offset


@functools.lru_cache(maxsize=64)
def _score_is_linear(structure: Any, *shapes: Any) -> bool:
    """It follows from the operations alone, so a study's samples need not each trace it."""
    model, trials = structure.unflatten([np.zeros(*own) for own in shapes])
    eta = np.zeros(() if model.indices == 1 else model.indices)
    return degree(model._first_score, np.float64(0), eta, np.array(model.extra.init), trials) == 1
