"""A whole selection, repeated on batches of resamples.

A resample is a frequency for each unit or cluster, so every array keeps its shape.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._base.types import PyTree, Vector
from jaxic._criteria.candidate import evaluate, solve
from jaxic._criteria.nuisance import fit_nuisance
from jaxic._criteria.problem import build_problem
from jaxic._criteria.weighting import weighting_of
from jaxic._data.units import Units
from jaxic._models.binding import BoundModel
from jaxic._runtime import batches, device
from jaxic._runtime.compiling import program
from jaxic._runtime.padding import with_columns
from jaxic._runtime.trees import to_numpy
from jaxic._search.job import Job, job_for
from jaxic._search.strategies import Plan

_MOST_DRAWS = 10**7
# Says which masks can never win.
Excluded: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Resampled(NamedTuple):
    """The best candidate of each resample."""

    value: np.ndarray
    sets: np.ndarray
    theta: np.ndarray
    status: np.ndarray
    # (n, rows): how much each unit counts in the target population, where a fit shapes that
    members: np.ndarray | None
    seed: int

    def population(self, units: Units, fitted: np.ndarray, index: int) -> np.ndarray:
        """How much each unit counts in a resample's population, given its `fitted` count."""
        if self.members is not None:
            return self.members[index]
        return fitted * frequency_in_resample(units, self.seed, index) / _own_frequency(units)


def frequency_in_resample(units: Units, seed: int, index: int) -> np.ndarray:
    rng = np.random.default_rng([seed, index])
    groups = np.arange(len(units.y)) if units.cluster is None else units.cluster
    if units.draw_frequency is None:
        count = groups.max() + 1
        drawn = rng.integers(count, size=count)
    elif (total := int(units.draw_frequency.sum())) > _MOST_DRAWS:
        return rng.multinomial(total, units.draw_frequency / total).astype(np.float64)
    else:  # the very draws that the repeated rows would get
        drawn = np.searchsorted(
            units.draw_frequency.cumsum(), rng.integers(total, size=total), "right"
        )
    return np.bincount(drawn, minlength=groups.max() + 1)[groups].astype(np.float64)


def _own_frequency(units: Units) -> Any:
    return (
        1.0 if units.draw_frequency is None else units.draw_frequency + (units.draw_frequency == 0)
    )


def _resampled(units: Units, frequency: jax.Array) -> Units:
    weight = units.weight * frequency / _own_frequency(units)
    in_cluster = units.frequency is not None and units.draw_frequency is None
    count = jnp.sum(frequency * (weight > 0) * (units.frequency if in_cluster else 1))
    return units._replace(weight=weight * count / weight.sum(), draw_frequency=frequency)


@program(0, 1)
def _prepare(
    method: Method,
    expected: int,
    model: BoundModel,
    units: Units,
    free: Vector | None,
    frequency: Array,
) -> PyTree:
    def one(shared: tuple[BoundModel, Units, Any], frequency: jax.Array) -> PyTree:
        model, units, free = shared
        units = _resampled(units, frequency)
        nuisance = fit_nuisance(model, units)
        kind = (method.doubly_robust, method.augmented)
        problem = build_problem(model, units, nuisance, *kind, free)
        problem = problem.with_tables(method, expected, covariance=False)
        members = weighting_of(problem.stack).member if model.weighting.population_blocks else None
        bare = problem.with_parts(None, None, problem.stack.rows.influence)
        return (bare, frequency), members

    return batches.sharded_map(one, (model, units, free), frequency)


@program(0)
def _score(
    method: Method, model: BoundModel, units: Units, prepared: PyTree, masks: Array
) -> PyTree:
    def of_resample(shared: tuple[BoundModel, Units], resample: PyTree) -> PyTree:
        (model, units), ((problem, frequency), masks) = shared, resample
        problem = problem.with_parts(
            model, _resampled(units, frequency), problem.stack.rows.influence
        )

        def of_mask(mask: jax.Array) -> PyTree:
            solution = solve(problem, mask, len(masks))
            score = evaluate(problem, method, solution, len(masks))
            return score.value, score.status, score.theta

        return jax.vmap(of_mask)(masks)

    return batches.sharded_map(of_resample, (model, units), (prepared, masks))


def resample(
    model: BoundModel,
    units: Units,
    method: Method,
    plan: Plan,
    excluded: Excluded,
    n: int,
    seed: int,
) -> Resampled:
    job = job_for(model, units, method, plan.expected, repeats=n)
    shared = (method, job.work.candidates, job.model, job.units, job.free)
    size, width = _chunk_sizes(job, plan, n)

    def of_resamples(indices: np.ndarray) -> PyTree:
        frequency = np.stack([frequency_in_resample(units, seed, i) for i in indices])
        frequency = with_columns(frequency, len(job.units.y))
        prepared, members = _prepare(*shared, frequency)
        value, sets, status, theta = _searched(job, prepared, plan, excluded, len(indices), width)
        members = None if members is None else np.asarray(members)[:, : job.n_rows]
        return value, sets, job.narrowed(theta), status, members

    fitting = batches.Halving(size)
    found = batches.in_chunks(of_resamples, np.arange(n), fitting, "resamples")
    return Resampled(*found, seed=seed)  # type: ignore[misc]


def _chunk_sizes(job: Job, plan: Plan, n: int) -> tuple[int, int]:
    """How many resamples go in one call, and how many candidates of each."""
    if job.padded:
        return jax.local_device_count(), device.current().padded_chunk
    each = job.work.candidate_bytes
    width = batches.chunk_size(plan.batch, 4 * each)
    return batches.chunk_size(n, width * each + 8 * job.work.data_bytes), width


def _searched(
    job: Job, prepared: PyTree, plan: Plan, excluded: Excluded, size: int, width: int
) -> list[np.ndarray]:
    """Step every resample's search together. Returns the best's value, set, status and theta."""
    score = functools.partial(_score, job.method, job.model, job.units, prepared)
    best: list[Any] = [None] * size

    def values_of(sets: list[np.ndarray]) -> list[np.ndarray]:
        masks = [plan.space.masks(own) for own in sets]
        longest = max(map(len, masks))
        filled = np.stack([batches.padded(own, -(-longest // width) * width) for own in masks])
        barred = excluded(filled.reshape(-1, filled.shape[-1])).reshape(size, -1)
        chunks = [
            to_numpy(score(job.widened(filled[:, start : start + width])))
            for start in range(0, longest, width)
        ]
        value, status, theta = (np.concatenate(c, 1) for c in zip(*chunks, strict=True))
        value[barred], status[barred] = np.inf, Status.NOT_IDENTIFIED
        for b, own in enumerate(sets):
            k = np.argmin(value[b, : len(own)])
            if best[b] is None or value[b, k] < best[b][0]:
                best[b] = (value[b, k], own[k], status[b, k], theta[b, k].copy())
        return [value[b, : len(own)] for b, own in enumerate(sets)]

    walks = [plan.steps() for _ in range(size)]
    steps = [next(walk) for walk in walks]
    while any(step is not None for step in steps):
        # A search that has ended scores its winner again, to keep the batch's shape.
        values = values_of([best[b][1][None] if s is None else s for b, s in enumerate(steps)])
        steps = [
            None if step is None else walk.send(own)
            for walk, step, own in zip(walks, steps, values, strict=True)
        ]
    return [np.stack(part) for part in zip(*best, strict=True)]
