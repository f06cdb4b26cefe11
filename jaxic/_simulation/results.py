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
from jaxic._runtime.functions import size_of
from jaxic._runtime.progress import progress
from jaxic._simulation.cells import Cell, unmeasured
from jaxic._simulation.checkpoint import ESTIMATES, FIELDS, TEXTS, Checkpoint, Chunk
from jaxic._simulation.reported import FIGURES
from jaxic._simulation.resuming import trusted_chunks
from jaxic._simulation.workers import Task, run_tasks


class Results:
    """Each array has the axes (setting, replication, criterion), and then one of its own."""

    def __init__(self, cells: Sequence[Cell], replications: int) -> None:
        layout, *others = (cell.layout for cell in cells)
        if any(own.statistic != layout.statistic for own in others):
            raise InputError("statistic must return the same shapes at every point of the grid.")
        if any(own.masks.shape != layout.masks.shape for own in others):
            raise InputError("theta must have the same length at every point of the grid.")
        self.reported = [own.reported for own in (layout, *others)]
        if len({0 if own is None else len(own) for own in self.reported}) > 1:
            raise InputError("report must give as many rows at every point of the grid.")
        leaves, self._structure = jax.tree.flatten(layout.statistic)
        self._parts = [(leaf.shape, leaf.dtype) for leaf in leaves]
        front, (m, p) = (len(cells), replications, len(layout.methods)), layout.masks.shape
        widths = dict.fromkeys(FIELDS, int(m))
        widths |= {"theta": p, "bse": p, "statistic": size_of(leaves)}
        widths["reported"] = 0 if layout.reported is None else len(layout.reported) * len(FIGURES)
        size = 8 * len(cells) * replications * front[2] * sum(widths.values())
        check_fits(f"The results of {replications:,} replications", size)
        absent = {} if layout.test_samples else unmeasured((*front, m))
        self.arrays = absent | {
            name: np.empty((*front, width), np.int32 if name == "status" else float)
            for name, width in widths.items()
            if name not in absent
        }
        # Those that are not empty, by setting, replication and criterion.
        self.texts: dict[str, dict[tuple[int, int, int], str]] = {name: {} for name in TEXTS}
        self._scored, self._estimated = np.zeros((2, *front[:2]), bool)
        self._absent, self.parameters = {*absent, *TEXTS}, layout.parameters
        self._unfinished: tuple[Sequence[Cell], dict[str, Any]] | None = None

    def compute(
        self, cells: Sequence[Cell], executor: Executor | None, store: Checkpoint | None
    ) -> None:
        origins = [cell.origin() for cell in cells] if store else []
        for stored in trusted_chunks(store, cells, origins, executor) if store else ():
            self._record(*stored[:3])
        for task, chunk in _run(cells, ~self._scored, executor, store is not None):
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
        for name in chunk.keys() & TEXTS:
            for r, c, _ in np.argwhere(chunk[name][wanted] != ""):
                self.texts[name][position, int(indices[r]), int(c)] = str(chunk[name][r, c, 0])
        self._scored[position, indices[wanted]] = True
        # A stored chunk that lacks the statistic is whole if the study has none.
        needed = {name for name in ESTIMATES if self.arrays[name].size}
        self._estimated[position, indices[wanted]] |= chunk.keys() >= needed


def _run(
    cells: Sequence[Cell], wanted: np.ndarray, executor: Executor | None, is_stored: bool = False
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    tasks, later = [], int(wanted.sum())
    for position, cell in enumerate(cells):
        left = np.flatnonzero(wanted[position])
        later -= len(left)
        tasks += [Task(position, part) for part in cell.chunks.of(left, later)]
    with progress(int(wanted.sum()), "replications") as advance:
        for task, chunk in run_tasks(cells, tasks, executor, is_stored):
            yield task, chunk
            advance(len(task.indices))
