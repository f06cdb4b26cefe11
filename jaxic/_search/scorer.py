"""Scoring any number of candidates against one prepared problem."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._criteria.candidate import Score, Solution, evaluate, solve, tables_for
from jaxic._criteria.problem import Problem
from jaxic._criteria.tables import Tables, tabulate
from jaxic._runtime import batches, device
from jaxic._runtime.compiling import program
from jaxic._runtime.progress import progress
from jaxic._runtime.trees import to_numpy
from jaxic._search.preparation import Prepared, with_optimizer

_tabulate = program(1, 3)(tabulate)


@program(0, 1)
def score_chunk(
    method: Method,
    fields: tuple[str, ...],
    problem: Problem,
    tables: Tables | None,
    masks: jax.Array,
) -> dict[str, PyTree]:
    """The named fields of each candidate's `Score`, and its `solution` if that is named."""
    batch = len(masks) // jax.local_device_count()

    def one(shared: tuple[Problem, Tables | None], mask: jax.Array) -> dict[str, PyTree]:
        problem, tables = shared
        solution = solve(problem, mask, batch)
        score = evaluate(problem, method, solution, tables, batch)
        everything = score._asdict() | {"solution": solution}
        return {name: everything[name] for name in fields}

    return batches.sharded_map(one, (problem, tables), masks)


class Scorer:
    """Runs one compiled program, of one shape, for a whole search.

    `batch` is the most candidates that arrive together. Given only the shapes of a `Prepared`, it
    starts that program's compilation, and cannot score.
    """

    def __init__(
        self, prepared: Prepared, fields: tuple[str, ...], batch: int, chunk_size: int | None = None
    ) -> None:
        job, problem = prepared.job, prepared.problem
        self.job, self.fields = job, fields
        self._leader: tuple[float, np.ndarray, Solution] | None = None
        ahead = isinstance(problem.status, jax.ShapeDtypeStruct)
        make = _tabulate.ahead if ahead else _tabulate
        tables = tables_for(problem, job.method, job.work.candidates, "cov" in fields, make)
        each = job.work._replace(tabulated=tables is not None).candidate_bytes
        if job.padded:
            batch = device.current().padded_chunk * (1 if tables is None else 4)
            if tables is None and job.work.points > device.FEW_NODES:
                batch //= 2  # the nodes fill the vectors, and two chunks keep two cores busy
            self.size = batches.chunk_size(chunk_size or batch, each, chunk_size)
        else:
            most = device.current().most_candidates(batch) if tables is None else 0
            self.size = batches.chunk_size(batch, each, chunk_size, most)
        self._fitting = batches.Halving(self.size)
        if not ahead:
            self.problem, self.tables = batches.replicated((problem, tables))
        elif jax.local_device_count() == 1:
            masks = jax.ShapeDtypeStruct((self.size, problem.start.size), bool)
            score_chunk.ahead(job.method, fields, problem, tables, masks, rewrite=job.rewrites)

    def scores(self, masks: np.ndarray) -> Score:
        """A `Score` of NumPy arrays, with None for the fields that were not asked for."""
        whole = None
        with progress(len(masks), "candidates") as advance:
            for start, chunk in self._chunks(masks):
                part = self.job.narrowed_score(Score(*map(chunk.get, Score._fields)))
                count = min(self.size, len(masks) - start)
                self._keep_leader(masks[start : start + count], chunk)
                whole = whole or jax.tree.map(
                    lambda leaf: np.empty((len(masks), *leaf.shape[1:]), leaf.dtype), part
                )
                for into, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                    into[start : start + count] = leaf[:count]
                advance(count)
        assert whole is not None
        return whole

    def solution(self, mask: np.ndarray) -> Solution:
        if self._leader is not None and np.array_equal(mask, self._leader[1]):
            return self._leader[2]
        return jax.tree.map(lambda leaf: leaf[0], self._run(mask[None])["solution"])

    def _keep_leader(self, masks: np.ndarray, chunk: dict[str, PyTree]) -> None:
        """The best solution is nearly always asked for, and alone it would cost a whole chunk."""
        if "solution" in chunk and "value" in chunk:
            k = np.argmin(values := chunk["value"][: len(masks)])
            if self._leader is None or values[k] < self._leader[0]:
                solution = jax.tree.map(lambda leaf: leaf[k].copy(), chunk["solution"])
                self._leader = (values[k], masks[k].copy(), solution)

    def _chunks(self, masks: np.ndarray) -> Iterator[tuple[int, dict[str, PyTree]]]:
        return batches.overlapped(
            lambda start: (start, self._run(masks[start : start + self.size])),
            range(0, len(masks), self.size),
        )

    def _run(self, masks: np.ndarray) -> dict[str, PyTree]:
        def run(problem: Problem) -> dict[str, PyTree]:
            shared = (self.job.method, self.fields, problem, self.tables)
            return self._fitting.in_pieces(
                lambda chunk: to_numpy(score_chunk(*shared, chunk, rewrite=self.job.rewrites)),
                self.job.widened(masks),
            )

        first = run(self.problem)
        unfinished = first["status"] == Status.NOT_CONVERGED
        if self.problem.stack.objective.model.solver.optimizer is not None or not unfinished.any():
            return first
        second = run(with_optimizer(self.problem, "lbfgs"))
        rescued = unfinished & (second["status"] == Status.OK)
        return jax.tree.map(lambda new, old: np.where(rescued, new.T, old.T).T, second, first)
