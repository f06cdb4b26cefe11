"""One replication of a study, in pure JAX: generate, fit, score, and measure the true risk."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Function, PyTree
from jaxic._criteria.candidate import assemble, solve, sums_for, tables_for
from jaxic._criteria.masks import flat_masks
from jaxic._criteria.nuisance import Nuisance, fit_nuisance
from jaxic._criteria.problem import build_problem, build_stack
from jaxic._criteria.rule import scored
from jaxic._data.data import Data, checked_units
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._models.binding import BoundModel, with_data
from jaxic._runtime import devices
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import Node

RISK = Method("ipwic", "ipw", "target", False)
# Streams of keys. Changing one would change every stored study.
TRAINING, TESTING, PILOT = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment(Node):
    """What a replication depends on, besides its number and its setting."""

    generate: Function  # of a key and the settings
    models: Function  # from the settings to the traced model, and the weighting of its risk
    masks: Any
    seed: Any
    methods: tuple[Method, ...]
    test_samples: int
    has_risk_propensity: bool

    _traced = ("generate", "models", "masks", "seed")

    def data(self, stream: int, index: Array, setting: dict[str, Array], copy: Any = 0) -> Data:
        key = root_key(self.seed)
        for part in (stream, index, copy):
            key = jax.random.fold_in(key, part)
        return self.generate(key, **setting)

    def bound(self, data: Data, setting: dict[str, Array]) -> tuple[BoundModel, Units]:
        return with_data(self.models(**setting)[0], checked_units(data))

    def bound_for_risk(self, data: Data, setting: dict[str, Array]) -> tuple[BoundModel, Units]:
        model, true = self.models(**setting)
        weighting = model.weighting if true is None else true
        return with_data(model._replace(weighting=weighting, outcome=None), checked_units(data))


def root_key(seed: Any) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


class Limits(NamedTuple):
    """Where the estimates converge, from a large pilot sample."""

    nuisance: Nuisance
    theta: dict[str, Array]  # by estimator, (M, p)
    risk_nuisance: Nuisance
    best_theta: Array  # the largest candidate's, under the risk's own weights


def fit_candidates(
    experiment: Experiment, model: BoundModel, units: Units, nuisance: Nuisance
) -> tuple[list[Any], dict[str, Array]]:
    """Each method's scores, and each estimator's thetas. Methods share an estimator's fits."""
    masks = flat_masks(model, units, experiment.masks, batched=True)
    scores, thetas = {}, {}
    for estimator in dict.fromkeys(method.estimator for method in experiment.methods):
        methods = [method for method in experiment.methods if method.estimator == estimator]
        augmented = any(method.augmented for method in methods)
        problem = build_problem(model, units, nuisance, estimator == "dr", augmented)
        solutions = jax.vmap(functools.partial(solve, problem, batch=len(masks)))(masks)
        thetas[estimator] = solutions.theta
        sums = {}
        for method in methods:
            # QICw differs from the criterion on its estimator only in how the sums are used.
            kind = (method.augmented, method.risk, method.small_sample)
            if kind not in sums:
                tables = tables_for(problem, method, len(masks), covariance=False)
                each = functools.partial(sums_for, problem, method, tables=tables, batch=len(masks))
                sums[kind] = jax.vmap(each)(solutions)
            score = functools.partial(assemble, problem, method)
            scores[method] = jax.vmap(score)(solutions, sums[kind])
    return [scores[method] for method in experiment.methods], thetas


def _loss(model: BoundModel, units: Units, limit: Nuisance, method: Method, thetas: Array) -> Array:
    """The method's loss on `units` at each theta, with the nuisance parameters at their limits."""
    stack = build_stack(model, units, limit, method.augmented, augmented=False)[0]
    identity = jnp.eye(thetas.shape[-1])
    stack = stack._replace(objective=stack.objective._replace(basis=Basis(identity, identity)))
    rows = stack.rows._replace(influence={})

    def at(theta: Array) -> Array:
        return -2 * jax.vmap(functools.partial(scored, stack, method, theta))(rows).sum()

    return jax.vmap(at)(thetas)


def replicate(
    index: Array, experiment: Experiment, setting: dict[str, Array], limits: Limits | None
) -> dict[str, Array]:
    """Arrays of shape (criteria, candidates). Without limits, there is no bias or risk."""
    model, units = experiment.bound(experiment.data(TRAINING, index, setting), setting)
    scores, thetas = fit_candidates(experiment, model, units, fit_nuisance(model, units))
    result = {
        name: jnp.stack([getattr(score, name) for score in scores])
        for name in ("value", "penalty", "status")
    }
    if limits is None:
        return result

    def above_limit(units: Units, method: Method) -> Array:
        # The loss at the limit has the same mean in both samples, and removes most of the noise.
        both = jnp.concatenate([thetas[method.estimator], limits.theta[method.estimator]])
        return jnp.subtract(*jnp.split(_loss(model, units, limits.nuisance, method, both), 2))

    def on_fresh_sample(copy: Array) -> tuple[Array, Array]:
        data = experiment.data(TESTING, index, setting, copy)
        fresh, for_risk = (
            experiment.bound(data, setting)[1],
            experiment.bound_for_risk(data, setting),
        )
        best = _loss(*for_risk, limits.risk_nuisance, RISK, limits.best_theta[None])
        risks = {k: _loss(*for_risk, limits.risk_nuisance, RISK, v) for k, v in thetas.items()}
        return (
            jnp.stack([above_limit(fresh, method) for method in experiment.methods]),
            jnp.stack([risks[method.estimator] - best for method in experiment.methods]),
        )

    fresh, excess = jax.lax.map(on_fresh_sample, jnp.arange(experiment.test_samples))
    own = jnp.stack([above_limit(units, method) for method in experiment.methods])
    return result | {"bias": fresh.mean(0) - own, "excess_risk": excess.mean(0) / len(units.y)}


@program()
def replicate_chunk(
    experiment: Experiment,
    setting: dict[str, Array],
    limits: Limits | None,
    indices: Array,
    batches: Array,
) -> PyTree:
    """Each row of `indices` is one batch. The first `batches` run in turn, in the same memory."""
    return devices.sharded(_in_turn, axis=1)(((experiment, setting, limits), batches), indices)


def _in_turn(shared: tuple[Any, Array], indices: Array) -> PyTree:
    arguments, batches = shared

    @jax.jit
    def batch(row: Array) -> PyTree:
        if len(row) == 1:  # `vmap` would make every loop select its state
            return jax.tree.map(lambda leaf: leaf[None], replicate(row[0], *arguments))
        return jax.vmap(lambda index: replicate(index, *arguments))(row)

    def fill(k: Array, results: PyTree) -> PyTree:
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, k, 0),
            results,
            batch(jax.lax.dynamic_index_in_dim(indices, k, keepdims=False)),
        )

    blank = jax.tree.map(
        lambda part: jnp.zeros((len(indices), *part.shape), part.dtype),
        batch.eval_shape(indices[0]),
    )
    return jax.lax.fori_loop(0, batches, fill, blank)
