"""Scoring any number of candidates against one prepared problem."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._criteria.candidate import Score, Solution, evaluate, solve, tables_for
from jaxic._criteria.options import Method
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import block_limit
from jaxic._criteria.tables import Tables, tabulate
from jaxic._runtime import devices
from jaxic._runtime.blocks import CPU_BATCH
from jaxic._runtime.compiling import Effort, program
from jaxic._runtime.progress import progress
from jaxic._runtime.trees import to_numpy
from jaxic._search.preparation import with_optimizer

_compiled_tables = program(1, 3)(tabulate)
_ROWS_A_LOOKUP = 32  # a tabulated candidate takes as long as a pass over this many rows
_NARROW_ROW_BYTES = 4096


@program(0, 1)
def score_chunk(
    method: Method, fields: tuple[str, ...], problem: Problem, tables: Tables | None, masks: Any
) -> dict[str, PyTree]:
    """The named fields of each candidate's `Score`, and its `solution` if that is named."""
    batch = len(masks) // jax.local_device_count()

    def one(shared: tuple[Problem, Tables | None], mask: jax.Array) -> dict[str, PyTree]:
        problem, tables = shared
        solution = solve(problem, mask, batch)
        score = evaluate(problem, method, solution, tables, batch)
        everything = score._asdict() | {"solution": solution}
        return {name: everything[name] for name in fields}

    return devices.sharded_map(one, (problem, tables), masks)


class Scorer:
    """Runs one compiled program, of one shape, for a whole search.

    `total` is the number of candidates expected, and `batch` the most that arrive together.
    A search that is likely to be `repeated` is worth more compile time.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        fields: tuple[str, ...],
        total: int,
        batch: int,
        chunk_size: int | None = None,
        repeated: bool = False,
    ) -> None:
        self.method, self.fields = method, fields
        tables = tables_for(problem, method, total, "cov" in fields, _compiled_tables)
        each = candidate_bytes(problem, tables is not None)
        on_cpu = devices.share_of_a_core(batch) if tables is None else None
        self.size = devices.chunk_size(batch, each, chunk_size, on_cpu)
        work = total * (len(problem.stack.rows.weight) if tables is None else _ROWS_A_LOOKUP)
        self.effort = (
            Effort.LONG_BATCH if repeated and total >= CPU_BATCH else Effort.of_batch(work)
        )
        self.problem, self.tables = devices.replicated((problem, tables))

    def scores(self, masks: np.ndarray) -> Score:
        """A `Score` of NumPy arrays, with None for the fields that were not asked for."""
        whole: dict[str, PyTree] = {}
        with progress(len(masks), "candidates") as advance:
            for start, part in self._chunks(masks):
                part.pop("solution", None)
                count = min(self.size, len(masks) - start)
                whole = whole or jax.tree.map(
                    lambda leaf: np.empty((len(masks), *leaf.shape[1:]), leaf.dtype), part
                )
                for into, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                    into[start : start + count] = leaf[:count]
                advance(count)
        return Score(*(whole.get(name) for name in Score._fields))

    def solution(self, mask: np.ndarray) -> Solution:
        return jax.tree.map(lambda leaf: leaf[0], self._run(mask[None])["solution"])

    def _chunks(self, masks: np.ndarray) -> Iterator[tuple[int, dict[str, PyTree]]]:
        return devices.overlapped(
            lambda start: (start, self._run(masks[start : start + self.size])),
            range(0, len(masks), self.size),
        )

    def _run(self, masks: np.ndarray) -> dict[str, PyTree]:
        def run(problem: Problem) -> dict[str, PyTree]:
            full = devices.padded(masks, self.size)
            arguments = (self.method, self.fields, problem, self.tables, full)
            return to_numpy(score_chunk(*arguments, effort=self.effort))

        first = run(self.problem)
        unfinished = first["status"] == Status.NOT_CONVERGED
        if self.problem.stack.objective.model.optimizer is not None or not unfinished.any():
            return first
        second = run(with_optimizer(self.problem, "lbfgs"))
        rescued = unfinished & (second["status"] == Status.OK)
        return jax.tree.map(lambda new, old: np.where(rescued, new.T, old.T).T, second, first)


def candidate_bytes(problem: Problem, tabulated: bool) -> int:
    """Roughly the working memory of one candidate."""
    p, rows = problem.start.size, problem.stack.rows
    if tabulated:
        return 8 * 64 * p**2
    per_unit = max(leaf.size for leaf in jax.tree.leaves(rows.terms)) // len(rows.weight)
    widest = max([p, *(influence.shape[1] for influence in rows.influence.values())])
    row_bytes = 8 * (per_unit * (widest + 4) + 4 * p)
    # Wide rows, as with quadrature, leave room for few candidates, and those get longer blocks.
    batch = CPU_BATCH if row_bytes <= _NARROW_ROW_BYTES else 1
    return min(len(rows.weight), block_limit(problem.stack, batch)) * row_bytes + 8 * 16 * p**2
