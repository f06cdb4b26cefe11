"""A study's arrays, filled from its checkpoint and by running what that lacks."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.memory import check_fits
from jaxic._base.types import PyTree
from jaxic._runtime import settings
from jaxic._runtime.functions import results_of, size_of
from jaxic._runtime.progress import progress
from jaxic._simulation.checkpoint import ESTIMATES, FIELDS, Checkpoint, Chunk
from jaxic._simulation.resuming import origin_of, trusted_chunks
from jaxic._simulation.truths import parameters_of
from jaxic._simulation.workers import Cell, Task, run_tasks, unmeasured


class Results:
    """Each array has the axes (setting, replication, criterion), and then one of its own."""

    def __init__(self, cells: Sequence[Cell], replications: int) -> None:
        experiment = cells[0].experiment
        statistics = [c.experiment.statistic and results_of(c.experiment.statistic) for c in cells]
        if any(shapes != statistics[0] for shapes in statistics):
            raise InputError("statistic must return the same shapes at every point of the grid.")
        if any(cell.experiment.masks.shape != experiment.masks.shape for cell in cells):
            raise InputError("theta must have the same length at every point of the grid.")
        leaves, self._structure = jax.tree.flatten(statistics[0])
        self._parts = [(leaf.shape, leaf.dtype) for leaf in leaves]
        front, (m, p) = (len(cells), replications, len(experiment.methods)), experiment.masks.shape
        widths = dict.fromkeys(FIELDS, m) | {"theta": p, "bse": p, "statistic": size_of(leaves)}
        size = 8 * len(cells) * replications * front[2] * sum(widths.values())
        check_fits(f"The results of {replications:,} replications", size)
        absent = {} if experiment.test_samples else unmeasured((*front, m))
        self.arrays = absent | {
            name: np.empty((*front, width), np.int32 if name == "status" else float)
            for name, width in widths.items()
            if name not in absent
        }
        self._scored, self._estimated = np.zeros((2, *front[:2]), bool)
        self._absent = set(absent)
        self.parameters = parameters_of(results_of(experiment.models)[0].likelihood, p)
        self._unfinished: tuple[Sequence[Cell], dict[str, Any]] | None = None

    def compute(
        self, cells: Sequence[Cell], executor: Executor | None, store: Checkpoint | None
    ) -> None:
        origins = list(map(origin_of, cells)) if store else []
        for stored in trusted_chunks(store, cells, origins, executor) if store else ():
            self._record(*stored[:3])
        running = [cell._replace(is_stored=store is not None) for cell in cells]
        for task, chunk in _run(running, ~self._scored, executor):
            if store:
                origin = origins[task.position]._replace(samples=str(chunk.pop("samples", "")))
                store.save(Chunk(*task, chunk, origin))
            self._record(*task, chunk)
        if not self._estimated.all():
            self._unfinished = (cells, settings.current())

    def estimates(self, name: str) -> np.ndarray:
        """Those that a checkpoint lacked are computed now. Its other numbers stay as stored."""
        if self._unfinished is not None:
            with settings.applied(self._unfinished[1]):
                for task, chunk in _run(self._unfinished[0], ~self._estimated, None):
                    self._record(*task, {name: chunk[name] for name in ESTIMATES})
            self._unfinished = None
        return self.arrays[name]

    def as_statistic(self, flat: np.ndarray) -> PyTree:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape, _ in self._parts])
        parts = np.split(flat, ends[:-1], axis=-1)
        shaped = [
            part.reshape(*flat.shape[:-1], *s)
            for part, (s, _) in zip(parts, self._parts, strict=False)
        ]
        return jax.tree.unflatten(self._structure, shaped)

    def __getstate__(self) -> dict[str, Any]:
        self.estimates("theta")
        return vars(self)

    def _record(self, position: int, indices: np.ndarray, chunk: dict[str, np.ndarray]) -> None:
        wanted = slice(np.searchsorted(indices, self._scored.shape[1]))  # a slice makes no copy
        for name in chunk.keys() - self._absent:
            self.arrays[name][position, indices[wanted]] = chunk[name][wanted]
        self._scored[position, indices[wanted]] = True
        # A stored chunk that lacks the statistic is whole if the study has none.
        needed = {name for name in ESTIMATES if self.arrays[name].size}
        self._estimated[position, indices[wanted]] |= chunk.keys() >= needed


def _run(
    cells: Sequence[Cell], wanted: np.ndarray, executor: Executor | None
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    tasks, later = [], int(wanted.sum())
    for position, cell in enumerate(cells):
        left = np.flatnonzero(wanted[position])
        later -= len(left)
        tasks += [Task(position, part) for part in cell.chunks.of(left, later)]
    with progress(int(wanted.sum()), "replications") as advance:
        for task, chunk in run_tasks(cells, tasks, executor):
            yield task, chunk
            advance(len(task.indices))
