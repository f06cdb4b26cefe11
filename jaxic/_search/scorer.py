"""Scoring any number of candidates against one prepared problem."""

from typing import Any

import jax
import numpy as np

from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._criteria.candidate import Score, Solution, curvature_in_theta, evaluate, solve
from jaxic._criteria.problem import Problem
from jaxic._criteria.tables import tabulate
from jaxic._runtime import batches, device
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import to_numpy
from jaxic._search.job import Job
from jaxic._search.preparation import SharedFits, with_optimizer

_tabulate = program(1, 3)(tabulate)


@program(0, 1)
def score_chunk(
    method: Method, fields: tuple[str, ...], problem: Problem, masks: jax.Array
) -> dict[str, PyTree]:
    """The named fields of each candidate's `Score`, and any `solution` or `curvature`."""
    batch = len(masks) // jax.local_device_count()

    def one(problem: Problem, mask: jax.Array) -> dict[str, PyTree]:
        solution = solve(problem, mask, batch)
        everything = evaluate(problem, method, solution, batch)._asdict()
        everything["curvature"] = curvature_in_theta(problem, solution)
        everything["solution"] = solution if "curvature" in fields else without_curvature(solution)
        return {name: everything[name] for name in fields}

    return batches.sharded_map(one, problem, masks)


def without_curvature(solution: Solution) -> Solution:
    return solution._replace(curvature=None)


class Scorer:
    """Scores the candidates of one search, all by one compiled program.

    `fields` are those of `score_chunk`, and `batch` is the most candidates that arrive together.
    Given only the shapes of a `SharedFits`, it starts compiling that program, and cannot score.
    """

    def __init__(
        self,
        prepared: SharedFits,
        fields: tuple[str, ...],
        batch: int,
        chunk_size: int | None = None,
    ) -> None:
        job, problem = prepared.job, prepared.problem
        self.job, self.fields = job, fields
        self._lowest = np.inf
        self._leaders: dict[bytes, Solution] = {}
        problem = problem.with_tables(job.method, job.work.candidates, "cov" in fields, _tabulate)
        self.size = _chunk_size(job, problem.tables is not None, batch, chunk_size)
        self._fitting = batches.Halving(self.size)
        if not isinstance(problem.status, jax.ShapeDtypeStruct):
            self.problem = batches.replicated(problem)
        elif jax.local_device_count() == 1:
            masks = jax.ShapeDtypeStruct((self.size, problem.start.size), bool)
            score_chunk(job.method, fields, problem, masks, rewrite=job.rewrites)

    def scores(self, masks: np.ndarray) -> Score:
        """For (M, p) masks, a `Score` of NumPy arrays. A field that was not asked for is None."""
        return self.with_curvatures(masks)[0]

    def with_curvatures(self, masks: np.ndarray) -> tuple[Score, Any]:
        return batches.in_chunks(self._scored, masks, self._fitting, "candidates")

    def solution(self, mask: np.ndarray) -> Solution:
        """One candidate's fit. The best one's is kept, since alone it would cost a whole chunk."""
        if mask.tobytes() in self._leaders:
            return self._leaders[mask.tobytes()]
        chunk = batches.in_chunks(self._run, mask[None], self._fitting, "candidates")
        return jax.tree.map(lambda leaf: leaf[0], chunk["solution"])

    def _scored(self, masks: np.ndarray) -> tuple[Score, Any]:
        chunk = self._run(masks)
        if "solution" in chunk and chunk["value"][k := np.argmin(chunk["value"])] <= self._lowest:
            # Another thread may race for `_lowest`, but the best of all always passes this test.
            self._lowest = chunk["value"][k]
            leader = jax.tree.map(lambda leaf: leaf[k].copy(), chunk["solution"])
            self._leaders[masks[k].tobytes()] = leader
        score = self.job.narrowed_score(Score(*map(chunk.get, Score._fields)))
        return score, self.job.narrowed_matrix(chunk.get("curvature"))

    def _run(self, masks: np.ndarray) -> dict[str, PyTree]:
        """One chunk's fields. Where Newton's method does not converge, L-BFGS has a try."""

        def run(problem: Problem) -> dict[str, PyTree]:
            given = (self.job.method, self.fields, problem, self.job.widened(masks))
            return to_numpy(score_chunk(*given, rewrite=self.job.rewrites))

        first = run(self.problem)
        unfinished = first["status"] == Status.NOT_CONVERGED
        if self.job.model.solver.optimizer is not None or not unfinished.any():
            return first
        second = run(with_optimizer(self.problem, "lbfgs"))
        rescued = unfinished & (second["status"] == Status.OK)
        return jax.tree.map(lambda new, old: np.where(rescued, new.T, old.T).T, second, first)


def _chunk_size(job: Job, tabulated: bool, batch: int, requested: int | None) -> int:
    """A padded job's does not depend on `batch`, so that every search has the same program."""
    here, each = device.current(), job.work._replace(tabulated=tabulated).candidate_bytes
    if not job.padded:
        most = 0 if tabulated else here.most_candidates(batch)
        return batches.chunk_size(batch, each, requested, most)
    # Many nodes fill the vectors themselves, and two smaller chunks keep two cores busy.
    share = 4 if tabulated else 0.5 if job.work.points > device.FEW_NODES else 1
    if job.integrates_itself:  # the copies that fill a short chunk would take seconds
        share = 1 / 8
    return batches.chunk_size(requested or int(share * here.padded_chunk), each, requested)


def negative_penalties(penalties: np.ndarray, method: Method) -> str | None:
    """A fit cannot do better on new data than on its own, so such a penalty is far off."""
    if not (count := int((penalties < -1e-8).sum())):
        return None
    whose = "The penalty is" if len(penalties) == 1 else f"{count:,} candidates' penalties are"
    remedy = "Check the weights"
    if method.doubly_robust:
        remedy += " and the outcome model, or use criterion='ipwic'"
    return (
        f"{whose} negative, down to {np.nanmin(penalties):.3g}, which no true optimism is. A few "
        f"rows make {method.label} unstable, so do not rank by it. {remedy}."
    )
