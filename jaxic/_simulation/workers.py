"""Running chunks of replications here, or on an executor's workers."""

import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._runtime import devices, settings
from jaxic._runtime.work import Effort, rounded_up
from jaxic._simulation.chunks import Chunks
from jaxic._simulation.replication import Experiment, Limits, replicate_chunk

_MAX_PENDING = 1024


class Task(NamedTuple):
    position: int  # of the setting in the grid
    setting: dict[str, Any]
    limits: Limits | None
    indices: np.ndarray
    chunks: Chunks
    effort: Effort


def run_task(experiment: Experiment, task: Task) -> dict[str, np.ndarray]:
    batch = rounded_up(task.chunks.batch, jax.local_device_count())
    if task.effort is Effort.REWRITTEN and jax.local_device_count() == 1:
        # A rewritten replication vectorises over its rows, and alone it stays in the fastest cache.
        batch = 1
    room = rounded_up(task.chunks.room, batch)
    indices = devices.padded(task.indices, room).reshape(-1, batch)
    count = len(task.indices)
    arguments = (experiment, task.setting, task.limits, indices, np.int64(-(-count // batch)))
    computed = replicate_chunk(*arguments, effort=task.effort)
    results = {
        name: np.asarray(values).reshape(room, *values.shape[2:])[:count]
        for name, values in computed.items()
    }
    return unmeasured(results["value"].shape) | results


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
    experiment: Experiment, tasks: Sequence[Task], executor: Executor | None
) -> Iterator[tuple[Task, dict[str, np.ndarray]]]:
    """Each task with its results, as they finish."""
    if executor is None:
        yield from devices.overlapped(lambda task: (task, run_task(experiment, task)), tasks)
        return
    payload = (cloudpickle.dumps(experiment), settings.current())
    waiting = list(reversed(tasks))
    pending: dict[Future[dict[str, np.ndarray]], Task] = {}
    try:
        while waiting or pending:
            while waiting and len(pending) < _MAX_PENDING:
                task = waiting.pop()
                pending[executor.submit(_run_on_worker, payload, task)] = task
            done = wait(pending, return_when=FIRST_COMPLETED).done
            # Results go first, so that they reach the checkpoint before a failure ends the study.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _run_on_worker(payload: tuple[bytes, dict[str, Any]], task: Task) -> dict[str, np.ndarray]:
    with settings.applied(payload[1]):
        return run_task(_unpickled(payload[0]), task)


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Experiment:
    """Unpickling traces the functions again, so do it once."""
    return cloudpickle.loads(payload)
