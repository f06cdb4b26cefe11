"""Running chunks of replications here, or on an executor's workers."""

import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._runtime import batches, device, settings
from jaxic._runtime.work import rounded_up
from jaxic._simulation.chunks import Chunks
from jaxic._simulation.host_draws import HostGenerator, digests_of
from jaxic._simulation.replication import Experiment, Limits, replicate_chunk

_MAX_PENDING = 1024


class Cell(NamedTuple):
    """One point of the grid, ready to run."""

    experiment: Experiment
    setting: dict[str, Any]  # the part that is traced
    host: HostGenerator | None
    chunks: Chunks
    rewrites: bool  # whether the CPU rewriter runs
    n_rows: int
    limits: Limits | None = None
    is_stored: bool = False  # in a checkpoint, which needs to know a NumPy generator's samples


class Task(NamedTuple):
    position: int  # of the cell in the grid
    indices: np.ndarray


def run_chunk(cell: Cell, indices: np.ndarray) -> dict[str, np.ndarray]:
    batch = rounded_up(cell.chunks.batch, jax.local_device_count())
    if cell.rewrites and jax.local_device_count() == 1:
        # A rewritten replication vectorises over its rows, and alone it stays in the fastest cache.
        batch = 1
    return batches.Halving(batch)(functools.partial(_in_batches, cell, indices))


def _in_batches(cell: Cell, indices: np.ndarray, batch: int) -> dict[str, np.ndarray]:
    room, count = rounded_up(cell.chunks.room, batch), len(indices)
    items: PyTree = batches.padded(indices, room)
    if cell.host is not None:
        items = cell.host.replications(
            items[: rounded_up(count, batch)], room, cell.experiment.test_samples
        )
    about = {"samples": np.array(digests_of(items, count))} if cell.host and cell.is_stored else {}
    items = jax.tree.map(lambda leaf: leaf.reshape(-1, batch, *leaf.shape[1:]), items)
    arguments = (cell.experiment, cell.setting, cell.limits, items, np.int64(-(-count // batch)))
    results = {
        name: np.asarray(values).reshape(room, *values.shape[2:])[:count]
        for name, values in replicate_chunk(*arguments, rewrite=cell.rewrites).items()
    }
    return unmeasured(results["value"].shape) | results | about


def unmeasured(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What a study without test samples lacks, as NaNs that take no memory."""
    return dict.fromkeys(("bias", "excess_risk"), np.broadcast_to(np.nan, shape))


def check_executor(executor: Any) -> None:
    if not isinstance(executor, Executor | None):
        raise InputError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise InputError(
            "JAX deadlocks in a forked process. Create the pool with "
            "mp_context=multiprocessing.get_context('spawn')."
        )


def run_tasks(
    cells: Sequence[Cell], tasks: Sequence[Task], executor: Executor | None
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as they finish."""
    if executor is None:
        # With two threads, one draws on the host while the other's chunk is scored.
        threads = max(device.thread_count(), 2 * (cells[0].host is not None))
        yield from batches.overlapped(
            lambda t: (t, run_chunk(cells[t.position], t.indices)), tasks, threads
        )
        return
    payloads = {
        k: (cloudpickle.dumps(cells[k]), settings.current()) for k in {t.position for t in tasks}
    }
    waiting = list(reversed(tasks))
    pending: dict[Future[dict[str, np.ndarray]], Task] = {}
    try:
        while waiting or pending:
            while waiting and len(pending) < _MAX_PENDING:
                task = waiting.pop()
                pending[executor.submit(_run_on_worker, payloads[task.position], task.indices)] = (
                    task
                )
            done = wait(pending, return_when=FIRST_COMPLETED).done
            # Results go first, so that they reach the checkpoint before a failure ends the study.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _run_on_worker(
    payload: tuple[bytes, dict[str, Any]], indices: np.ndarray
) -> dict[str, np.ndarray]:
    with settings.applied(payload[1]):
        return run_chunk(_unpickled(payload[0]), indices)


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Cell:
    """Unpickling traces the functions again, so do it once."""
    return cloudpickle.loads(payload)
