"""One replication of a study, in pure JAX: generate, fit, score, and measure the true risk."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._base.types import Function, PyTree
from jaxic._criteria.candidate import Score, Solution, assemble, solve, sums_for
from jaxic._criteria.masks import flat_masks
from jaxic._criteria.nuisance import Nuisance, fit_nuisance
from jaxic._criteria.problem import Problem, build_problem, build_stack
from jaxic._criteria.rule import scored, totals
from jaxic._data.data import Data, checked_units
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis, root_diagonal
from jaxic._models.binding import BoundModel, with_data
from jaxic._runtime import batches
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import Node, row_count

RISK = Method("ipwic", "ipw", "target", False)
# Streams of keys. Changing one would change every stored study.
TRAINING, TESTING, PILOT = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment(Node):
    """What a replication depends on, besides its number and its setting."""

    generate: Function | None  # of a key and the settings; None if samples are drawn on the host
    models: Function  # from the settings to the traced model, and the weighting of its risk
    statistic: Function | None
    masks: Any
    seed: Any
    methods: tuple[Method, ...]
    test_samples: int
    has_risk_propensity: bool

    _traced = ("generate", "models", "statistic", "masks", "seed")

    def data(
        self, stream: int, item: PyTree, setting: dict[str, Array], copy: ArrayLike = 0
    ) -> Data:
        """`item` is the replication's number, or else its fitted sample and its fresh ones."""
        if self.generate is None:
            return jax.tree.map(lambda leaf: leaf[copy], item[1]) if stream == TESTING else item[0]
        return self.generate(key_of(self.seed, stream, item, copy), **setting)

    def bound(self, data: Data, setting: dict[str, Array]) -> tuple[BoundModel, Units]:
        return with_data(self.models(**setting)[0], checked_units(data))

    def bound_for_risk(self, data: Data, setting: dict[str, Array]) -> tuple[BoundModel, Units]:
        model, true = self.models(**setting)
        weighting = model.weighting if true is None else true
        return with_data(model._replace(weighting=weighting, outcome=None), checked_units(data))


def key_of(seed: ArrayLike, *parts: ArrayLike) -> Array:
    return functools.reduce(jax.random.fold_in, parts, jax.random.key(seed, impl="threefry2x32"))


class Limits(NamedTuple):
    """Where the estimates converge, from a large pilot sample."""

    nuisance: Nuisance
    theta: dict[str, Array]  # by estimator, (M, p)
    risk_nuisance: Nuisance
    best_theta: Array  # the largest candidate's, under the risk's own weights


class Candidates(NamedTuple):
    """All of them, under one method."""

    problem: Problem
    solutions: Solution
    scores: Score


def fit_candidates(
    methods: Sequence[Method],
    masks: Array,
    model: BoundModel,
    units: Units,
    nuisance: Nuisance,
    barred: Array | None = None,
) -> list[Candidates]:
    """For each method. `barred` marks any candidates that the host has found to be collinear."""
    found = {}
    for estimator in dict.fromkeys(method.estimator for method in methods):
        own = [method for method in methods if method.estimator == estimator]
        augmented = any(method.augmented for method in own)
        nuisance = nuisance._replace(statuses=_new_kernel(nuisance.statuses))
        problem = build_problem(model, units, nuisance, estimator == "dr", augmented)
        problem = problem._replace(status=_new_kernel(problem.status))
        solutions = jax.vmap(functools.partial(solve, problem, batch=len(masks)))(masks)
        if barred is not None:
            status = jnp.where(barred, jnp.int32(Status.NOT_IDENTIFIED), solutions.status)
            solutions = solutions._replace(status=status)
        sums = {}
        for method in own:
            # QICw differs from the criterion on its estimator only in how the sums are used.
            kind = (method.augmented, method.risk, method.small_sample)
            if kind not in sums:
                tabulated = problem.with_tables(method, len(masks), covariance=False)
                each = functools.partial(sums_for, tabulated, method, batch=len(masks))
                sums[kind] = jax.vmap(each)(solutions)
            scores = jax.vmap(functools.partial(assemble, problem, method))(solutions, sums[kind])
            found[method] = Candidates(problem, solutions, scores)
    return [found[method] for method in methods]


def fit_experiment(
    experiment: Experiment, model: BoundModel, units: Units, nuisance: Nuisance
) -> tuple[list[Score], list[Score], dict[str, Array]]:
    """Each method's scores and its best's, and each estimator's thetas, which methods share."""
    masks, methods = flat_masks(model, units, experiment.masks, batched=True), experiment.methods
    each = dict(zip(methods, fit_candidates(methods, masks, model, units, nuisance), strict=True))
    best, thetas = dict[Method, Score](), {}
    for estimator in dict.fromkeys(method.estimator for method in methods):
        own = [method for method in each if method.estimator == estimator]
        problem, solutions, _ = each[own[0]]
        thetas[estimator] = solutions.theta
        best |= zip(own, _chosen(problem, solutions, [each[m].scores for m in own]), strict=True)
    return [each[m].scores for m in methods], [best[m] for m in methods], thetas


def _new_kernel(statuses: PyTree) -> PyTree:
    """Unchanged. In a rewritten program, the steps that follow are compiled as another kernel.

    The compiler's time grows faster than a kernel's length, and it gives each kernel one core.
    """
    return jax.lax.optimization_barrier(statuses)


def _chosen(problem: Problem, solutions: Solution, scores: list[Score]) -> list[Score]:
    """Only a chosen candidate needs its covariance."""

    def of_choice(k: Array) -> Array:
        solution = jax.tree.map(lambda leaf: leaf[k], solutions)
        meat = totals(problem.stack, RISK, solution.point, solution.inverse, len(scores)).meat
        return solution.to_theta @ meat @ solution.to_theta.T

    def best(score: Score, k: Array, cov: Array) -> Score:
        own = jax.tree.map(lambda leaf: leaf[k], score._replace(cov=None))
        return own._replace(cov=jnp.where(own.status == Status.OK, cov, jnp.nan))

    choices = jnp.stack([jnp.argmin(score.value) for score in scores])
    return list(map(best, scores, choices, jax.vmap(of_choice)(choices)))


def losses(
    model: BoundModel, units: Units, limit: Nuisance, method: Method, thetas: Array
) -> Array:
    """The method's loss on `units` at each theta, with the nuisance parameters of `limit`."""
    stack = build_stack(model, units, limit, method.augmented, augmented=False)[0]
    identity = jnp.eye(thetas.shape[-1])
    stack = stack.with_objective(basis=Basis(identity, identity))
    rows = stack.rows._replace(influence={})

    def at(theta: Array) -> Array:
        return -2 * jax.vmap(functools.partial(scored, stack, method, theta))(rows).sum()

    return jax.vmap(at)(thetas)


def replicate(
    item: PyTree, experiment: Experiment, setting: dict[str, Array], limits: Limits | None
) -> dict[str, Array]:
    """Arrays with a row for each criterion. Without limits, there is no bias or risk."""
    sample = experiment.data(TRAINING, item, setting)
    model, units = experiment.bound(sample, setting)
    scores, chosen, thetas = fit_experiment(experiment, model, units, fit_nuisance(model, units))
    result = {
        name: jnp.stack([getattr(score, name) for score in scores])
        for name in ("value", "penalty", "status")
    }
    kept = {
        "theta": lambda score: score.theta,
        "bse": lambda score: root_diagonal(score.cov),
        "statistic": lambda score: experiment.statistic and experiment.statistic(score, sample),
    }
    result |= {name: jnp.stack([_flat(of(score)) for score in chosen]) for name, of in kept.items()}
    if limits is None:
        return result

    def above_limit(units: Units, method: Method) -> Array:
        # The loss at the limit has the same mean in both samples, and removes most of the noise.
        both = jnp.concatenate([thetas[method.estimator], limits.theta[method.estimator]])
        return jnp.subtract(*jnp.split(losses(model, units, limits.nuisance, method, both), 2))

    def on_fresh_sample(copy: Array) -> tuple[Array, Array]:
        data = experiment.data(TESTING, item, setting, copy)
        fresh, for_risk = (
            experiment.bound(data, setting)[1],
            experiment.bound_for_risk(data, setting),
        )
        best = losses(*for_risk, limits.risk_nuisance, RISK, limits.best_theta[None])
        risks = {k: losses(*for_risk, limits.risk_nuisance, RISK, v) for k, v in thetas.items()}
        return (
            jnp.stack([above_limit(fresh, method) for method in experiment.methods]),
            jnp.stack([risks[method.estimator] - best for method in experiment.methods]),
        )

    fresh, excess = jax.lax.map(on_fresh_sample, jnp.arange(experiment.test_samples))
    own = jnp.stack([above_limit(units, method) for method in experiment.methods])
    return result | {"bias": fresh.mean(0) - own, "excess_risk": excess.mean(0) / len(units.y)}


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf) for leaf in jax.tree.leaves(tree))])


@program()
def replicate_chunk(
    experiment: Experiment,
    setting: dict[str, Array],
    limits: Limits | None,
    items: PyTree,
    n_batches: Array,
) -> PyTree:
    """Each row of `items` is one batch. The first `n_batches` run in turn, in the same memory."""
    loop = functools.partial(in_turn, replicate)
    return batches.sharded(loop, axis=1)(((experiment, setting, limits), n_batches), items)


def in_turn(function: Function, shared: tuple[Any, Array], items: PyTree) -> PyTree:
    """`function(item, *arguments)` for the items of the first few batches."""
    arguments, n_batches = shared

    @jax.jit
    def batch(k: Array) -> PyTree:
        row = jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, k, keepdims=False), items
        )
        if row_count(row) == 1:  # `vmap` would make every loop select its state
            alone = function(jax.tree.map(lambda leaf: leaf[0], row), *arguments)
            return jax.tree.map(lambda leaf: leaf[None], alone)
        return jax.vmap(lambda item: function(item, *arguments))(row)

    def fill(k: Array, results: PyTree) -> PyTree:
        # A scatter stays outside the rewriter's kernels, which would copy `results` every time.
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, batch(k))

    blank = jax.tree.map(
        lambda part: jnp.zeros((row_count(items), *part.shape), part.dtype),
        batch.eval_shape(n_batches),
    )
    return jax.lax.fori_loop(0, n_batches, fill, blank)
