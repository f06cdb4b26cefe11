"""One replication of a study, in pure JAX: generate, fit, score, and measure the true risk."""

import dataclasses
import functools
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
        key = root_key(self.seed)
        for part in (stream, item, copy):
            key = jax.random.fold_in(key, part)
        return self.generate(key, **setting)

    def bound(self, data: Data, setting: dict[str, Array]) -> tuple[BoundModel, Units]:
        return with_data(self.models(**setting)[0], checked_units(data))

    def bound_for_risk(self, data: Data, setting: dict[str, Array]) -> tuple[BoundModel, Units]:
        model, true = self.models(**setting)
        weighting = model.weighting if true is None else true
        return with_data(model._replace(weighting=weighting, outcome=None), checked_units(data))


def root_key(seed: ArrayLike) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


class Limits(NamedTuple):
    """Where the estimates converge, from a large pilot sample."""

    nuisance: Nuisance
    theta: dict[str, Array]  # by estimator, (M, p)
    risk_nuisance: Nuisance
    best_theta: Array  # the largest candidate's, under the risk's own weights


def fit_candidates(
    experiment: Experiment, model: BoundModel, units: Units, nuisance: Nuisance
) -> tuple[list[Score], list[Score], dict[str, Array]]:
    """Each method's scores and its best's, and each estimator's thetas, which methods share."""
    masks = flat_masks(model, units, experiment.masks, batched=True)
    scores, thetas = {}, {}
    best: dict[Any, Any] = {}
    for estimator in dict.fromkeys(method.estimator for method in experiment.methods):
        methods = [method for method in experiment.methods if method.estimator == estimator]
        augmented = any(method.augmented for method in methods)
        nuisance = nuisance._replace(statuses=_new_kernel(nuisance.statuses))
        problem = build_problem(model, units, nuisance, estimator == "dr", augmented)
        problem = problem._replace(status=_new_kernel(problem.status))
        solutions = jax.vmap(functools.partial(solve, problem, batch=len(masks)))(masks)
        thetas[estimator] = solutions.theta
        sums = {}
        for method in methods:
            # QICw differs from the criterion on its estimator only in how the sums are used.
            kind = (method.augmented, method.risk, method.small_sample)
            if kind not in sums:
                tabulated = problem.with_tables(method, len(masks), covariance=False)
                each = functools.partial(sums_for, tabulated, method, batch=len(masks))
                sums[kind] = jax.vmap(each)(solutions)
            score = functools.partial(assemble, problem, method)
            scores[method] = jax.vmap(score)(solutions, sums[kind])
        best |= zip(methods, _chosen(problem, solutions, [scores[m] for m in methods]), strict=True)
    return [scores[m] for m in experiment.methods], [best[m] for m in experiment.methods], thetas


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


def _loss(model: BoundModel, units: Units, limit: Nuisance, method: Method, thetas: Array) -> Array:
    """The method's loss on `units` at each theta, with the nuisance parameters at their limits."""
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
    scores, chosen, thetas = fit_candidates(experiment, model, units, fit_nuisance(model, units))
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
        return jnp.subtract(*jnp.split(_loss(model, units, limits.nuisance, method, both), 2))

    def on_fresh_sample(copy: Array) -> tuple[Array, Array]:
        data = experiment.data(TESTING, item, setting, copy)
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
    return batches.sharded(_in_turn, axis=1)(((experiment, setting, limits), n_batches), items)


def _in_turn(shared: tuple[Any, Array], items: PyTree) -> PyTree:
    arguments, n_batches = shared

    @jax.jit
    def batch(k: Array) -> PyTree:
        row = jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, k, keepdims=False), items
        )
        if row_count(row) == 1:  # `vmap` would make every loop select its state
            alone = replicate(jax.tree.map(lambda leaf: leaf[0], row), *arguments)
            return jax.tree.map(lambda leaf: leaf[None], alone)
        return jax.vmap(lambda item: replicate(item, *arguments))(row)

    def fill(k: Array, results: PyTree) -> PyTree:
        # A scatter stays outside the rewriter's kernels, which would copy `results` every time.
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, batch(k))

    blank = jax.tree.map(
        lambda part: jnp.zeros((row_count(items), *part.shape), part.dtype),
        batch.eval_shape(n_batches),
    )
    return jax.lax.fori_loop(0, n_batches, fill, blank)
