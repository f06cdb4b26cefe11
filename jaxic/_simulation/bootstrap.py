"""A whole selection, repeated on batches of resamples.

A resample is a count of copies for each unit or cluster, so every array keeps its shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._criteria.candidate import evaluate, solve, tables_for, tables_pay
from jaxic._criteria.means import arm_means
from jaxic._criteria.nuisance import fit_nuisance
from jaxic._criteria.options import Method
from jaxic._criteria.problem import Problem, build_problem
from jaxic._models.data import Units
from jaxic._models.model import Model
from jaxic._runtime import devices
from jaxic._runtime.compiling import program
from jaxic._runtime.progress import progress
from jaxic._runtime.trees import to_numpy
from jaxic._search import strategies
from jaxic._search.scorer import candidate_bytes
from jaxic._search.strategies import Plan

# Says which masks can never win.
Excluded: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Resampled(NamedTuple):
    """The best candidate of each resample."""

    sets: np.ndarray
    theta: np.ndarray
    means: np.ndarray  # (n, H); NaN if the family has no mean
    status: np.ndarray


def copies_of(units: Units, seed: int, index: int) -> np.ndarray:
    groups = np.arange(len(units.y)) if units.cluster is None else units.cluster
    count = groups.max() + 1
    drawn = np.random.default_rng([seed, index]).integers(count, size=count)
    return np.bincount(drawn, minlength=count)[groups].astype(np.float64)


@program(0, 1)
def _prepare(method: Method, expected: int, model: Model, units: Units, copies: Any) -> PyTree:
    def one(shared: tuple[Model, Units], copies: jax.Array) -> PyTree:
        model, units = shared
        weight = units.weight * copies
        units = units._replace(weight=weight * copies.sum() / weight.sum(), copies=copies)
        nuisance = fit_nuisance(model, units)
        problem = build_problem(model, units, nuisance, method.doubly_robust, method.augmented)
        return problem, tables_for(problem, method, expected, covariance=False)

    return devices.sharded_map(one, (model, units), copies)


@program(0)
def _score(method: Method, prepared: PyTree, masks: Any) -> PyTree:
    def of_resample(_: None, resample: PyTree) -> PyTree:
        (problem, tables), masks = resample

        def of_mask(mask: jax.Array) -> PyTree:
            solution = solve(problem, mask, len(masks))
            score = evaluate(problem, method, solution, tables, len(masks))
            return score.value, score.status, score.theta, solution.point

        return jax.vmap(of_mask)(masks)

    return devices.sharded_map(of_resample, None, (prepared, masks))


@program()
def _means(problems: Problem, points: Any) -> jax.Array:
    def one(_: None, resample: PyTree) -> jax.Array:
        problem, point = resample
        return arm_means(problem.stack, point, jnp.ones((len(problem.stack.rows.weight), 1)))[0][0]

    return devices.sharded_map(one, None, (problems, points))


def resample(
    problem: Problem,
    method: Method,
    plan: Plan,
    excluded: Excluded,
    n: int,
    seed: int,
    with_means: bool,
) -> Resampled:
    model, units = problem.stack.objective.model, problem.stack.rows.unit
    tabulated = tables_pay(problem, method, plan.expected)
    each = candidate_bytes(problem, tabulated)
    width = devices.chunk_size(plan.batch, 4 * each)
    data_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(problem))
    size = devices.chunk_size(n, width * each + 8 * data_bytes)

    def run(start: int) -> Resampled:
        indices = np.arange(start, min(start + size, n))
        copies = np.stack([copies_of(units, seed, i) for i in devices.padded(indices, size)])
        prepared = _prepare(method, plan.expected, model, units, copies)
        sets, status, theta, point = _searched(method, prepared, plan, excluded, size, width)
        means = np.full((size, units.n_arms), np.nan)
        if with_means:
            means = np.asarray(_means(prepared[0], point))
        return Resampled(*(part[: len(indices)] for part in (sets, theta, means, status)))

    parts = []
    with progress(n, "resamples") as advance:
        for part in devices.overlapped(run, range(0, n, size)):
            parts.append(part)
            advance(len(part.status))
    return Resampled(*map(np.concatenate, zip(*parts, strict=True)))


def _searched(
    method: Method, prepared: PyTree, plan: Plan, excluded: Excluded, size: int, width: int
) -> list[np.ndarray]:
    """Step every resample's search together. Returns the best's set, status, theta and point."""
    best: list[Any] = [None] * size

    def values_of(sets: list[np.ndarray]) -> list[np.ndarray]:
        masks = [plan.space.masks(own) for own in sets]
        longest = max(map(len, masks))
        filled = np.stack([devices.padded(own, -(-longest // width) * width) for own in masks])
        barred = excluded(filled.reshape(-1, filled.shape[-1])).reshape(size, -1)
        chunks = [
            to_numpy(_score(method, prepared, filled[:, start : start + width]))
            for start in range(0, longest, width)
        ]
        value, status, theta, point = (np.concatenate(c, 1) for c in zip(*chunks, strict=True))
        value[barred], status[barred] = np.inf, Status.NOT_IDENTIFIED
        for b, own in enumerate(sets):
            k = np.argmin(value[b, : len(own)])
            if best[b] is None or value[b, k] < best[b][0]:
                best[b] = (
                    value[b, k],
                    own[k],
                    status[b, k],
                    theta[b, k].copy(),
                    point[b, k].copy(),
                )
        return [value[b, : len(own)] for b, own in enumerate(sets)]

    walks = [plan.steps() for _ in range(size)]
    steps = [strategies.next_sets(walk, None) for walk in walks]
    while any(step is not None for step in steps):
        # A search that has ended scores its winner again, to keep the batch's shape.
        values = values_of([best[b][1][None] if s is None else s for b, s in enumerate(steps)])
        steps = [
            None if step is None else strategies.next_sets(walk, own)
            for walk, step, own in zip(walks, steps, values, strict=True)
        ]
    return [np.stack(part) for part in list(zip(*best, strict=True))[1:]]
