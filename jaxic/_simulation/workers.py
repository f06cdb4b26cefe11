"""Running chunks of replications here, or on an executor's workers."""

import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jaxic._base.errors import InputError
from jaxic._runtime import batches, device, settings
from jaxic._simulation.cells import Cell

_MAX_PENDING = 1024


class Task(NamedTuple):
    position: int  # of the cell in the grid
    indices: np.ndarray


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
    cells: Sequence[Cell], tasks: Sequence[Task], executor: Executor | None, is_stored: bool = False
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as they finish."""
    if executor is None:
        # With two threads, one draws on the host while the other's chunk is scored.
        threads = max(device.thread_count(), 2 * cells[0].is_drawn_on_the_host)
        yield from batches.overlapped(
            lambda t: (t, cells[t.position].run(t.indices, is_stored)), tasks, threads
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
                given = (payloads[task.position], task.indices, is_stored)
                pending[executor.submit(_run_on_worker, *given)] = task
            done = wait(pending, return_when=FIRST_COMPLETED).done
            # Results go first, so that they reach the checkpoint before a failure ends the study.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _run_on_worker(
    payload: tuple[bytes, dict[str, Any]], indices: np.ndarray, is_stored: bool
) -> dict[str, np.ndarray]:
    with settings.applied(payload[1]):
        return _unpickled(payload[0]).run(indices, is_stored)


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Cell:
    """Unpickling traces the functions again, so do it once."""
    return cloudpickle.loads(payload)
