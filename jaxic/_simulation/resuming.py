"""Deciding whether a checkpoint's chunks are what this study would compute.

A chunk is trusted if it came from the same traced functions and the same samples. A new JAX may
trace a function otherwise, and another machine may round a sample otherwise. So a chunk of any
other origin is computed again and compared, and is refused only if its numbers differ.
"""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import numpy as np

from jaxic._base.errors import warn
from jaxic._simulation.cells import Cell
from jaxic._simulation.checkpoint import Checkpoint, Chunk, Origin
from jaxic._simulation.workers import Task, run_tasks

# Formats 1 and 2 record no origin, so this many of their replications are computed again.
_SPOT_CHECKS = 512


def trusted_chunks(
    store: Checkpoint, cells: Sequence[Cell], origins: Sequence[Origin], executor: Executor | None
) -> Iterator[Chunk]:
    """The stored chunks, each without its statistic if that is not the study's own."""
    unrecorded = []
    for chunk in store.load():
        if chunk.origin is None:
            unrecorded.append(chunk)
            continue
        samples = cells[chunk.setting].digests(chunk.indices)
        origin = origins[chunk.setting]._replace(samples=samples)
        if not origin.functions or (origin.functions, origin.samples) != (
            chunk.origin.functions,
            chunk.origin.samples,
        ):
            (again,) = _computed_again(cells, [chunk], executor)
            if len(changed := _changed(chunk, again)):
                raise store.refused(
                    "it belongs to another study, with another generator or model: replication "
                    f"{changed[0]} no longer gives the stored result"
                )
            checked = chunk._replace(
                results=chunk.results | {"statistic": again["statistic"]}, origin=origin
            )
            with contextlib.suppress(OSError):  # this only spares the next run the same check
                store.save(checked)
            yield checked
            continue
        if (
            not origin.statistic_function
            or origin.statistic_function != chunk.origin.statistic_function
        ):
            del chunk.results["statistic"]
        yield chunk
    yield from _spot_checked(store, cells, unrecorded, executor)


def _spot_checked(
    store: Checkpoint, cells: Sequence[Cell], chunks: list[Chunk], executor: Executor | None
) -> list[Chunk]:
    """Their numbers stay as they were stored, whatever is found."""
    stride = -(-sum(len(chunk.indices) for chunk in chunks) // _SPOT_CHECKS)
    samples = [
        chunk._replace(
            indices=chunk.indices[::stride],
            results={k: v[::stride] for k, v in chunk.results.items()},
        )
        for chunk in chunks
    ]
    pairs = list(zip(samples, _computed_again(cells, samples, executor), strict=True))
    if changed := [index for sample, again in pairs for index in _changed(sample, again)]:
        warn(
            f"In the checkpoint {store.folder}, replication {changed[0]} no longer gives the "
            "stored result. The stored results are used, and may be those of another generator or "
            "model. If either was edited, use a new folder."
        )
    if any(
        "statistic" in sample.results and _differ(sample, again, "statistic").any()
        for sample, again in pairs
    ):
        for chunk in chunks:
            chunk.results.pop("statistic", None)
    return chunks


def _computed_again(
    cells: Sequence[Cell], chunks: Sequence[Chunk], executor: Executor | None
) -> list[dict[str, np.ndarray]]:
    each = [
        [Task(c.setting, part) for part in cells[c.setting].chunks.of(c.indices, 0)] for c in chunks
    ]
    tasks = [task for own in each for task in own]
    done = {
        id(task): results for task, results in (run_tasks(cells, tasks, executor) if tasks else ())
    }
    return [
        {name: np.concatenate([done[id(task)][name] for task in own]) for name in done[id(own[0])]}
        for own in each
    ]


def _changed(chunk: Chunk, again: dict[str, np.ndarray]) -> np.ndarray:
    """The replications whose numbers differ by more than rounding and the solver's tolerance."""
    names = chunk.results.keys() & {"value", "penalty", "bias", "excess_risk", "theta", "reported"}
    return chunk.indices[np.any([_differ(chunk, again, name) for name in names], axis=0)]


def _differ(chunk: Chunk, again: dict[str, np.ndarray], name: str) -> np.ndarray:
    stored, found = chunk.results[name], again[name]
    if stored.shape != found.shape:
        return np.ones(len(stored), bool)
    tolerance = 1e-4 if chunk.version == 1 else 1e-6
    size = np.abs(stored[np.isfinite(stored)]).mean() if np.isfinite(stored).any() else 0.0
    return ~np.all(
        np.isclose(stored, found, tolerance, tolerance * size, equal_nan=True), axis=(1, 2)
    )
