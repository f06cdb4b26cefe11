"""Spreading a batch over local devices, in chunks that fit their memory."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxic._base.types import Function, PyTree
from jaxic._runtime import settings
from jaxic._runtime.work import CPU_BATCH, rounded_up

T = TypeVar("T")
U = TypeVar("U")

_CPU_CHUNK_BYTES = 2**26  # about the size of a cache; larger chunks are slower, not faster
_MAX_THREADS = 4


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("batch",))


def replicated(tree: PyTree) -> PyTree:
    if jax.local_device_count() == 1:
        return tree
    return jax.device_put(tree, NamedSharding(mesh(), PartitionSpec()))


def sharded(function: Function, axis: int = 0) -> Function:
    """`function(shared, batch)`, with each device given its share of `axis` of the batch.

    Each device's loops end on their own.
    """
    if jax.local_device_count() == 1:
        return function
    whole, split = PartitionSpec(), PartitionSpec(*[None] * axis, "batch")
    return jax.shard_map(
        function, mesh=mesh(), in_specs=(whole, split), out_specs=split, check_vma=False
    )


def sharded_map(function: Function, shared: PyTree, batch: PyTree) -> PyTree:
    """`function(shared, item)` for each item."""
    return sharded(jax.vmap(function, (None, 0)))(shared, batch)


def chunk_size(
    total: int, item_bytes: int, requested: int | None = None, cpu_limit: int | None = None
) -> int:
    """How many items go in one call: a multiple of the device count, within their memory.

    `cpu_limit` is a further limit for a CPU device.
    """
    devices = jax.local_devices()
    if requested is None:
        limit = (devices[0].memory_stats() or {}).get("bytes_limit")
        most = max(1, (limit // 4 if limit else _CPU_CHUNK_BYTES) // item_bytes)
        if cpu_limit and not limit:
            most = min(most, cpu_limit)
        chunks = -(-total // (most * len(devices)))
        requested = -(-total // chunks)
        if requested > 8:  # whole SIMD vectors
            requested = rounded_up(requested, 8)
    return rounded_up(min(requested, total), len(devices))


def share_of_a_core(total: int) -> int:
    """Candidates that pass over the data's rows come in chunks that keep every CPU core busy."""
    return min(CPU_BATCH, max(CPU_BATCH // 4, -(-total // thread_count())))


def padded(items: np.ndarray, size: int) -> np.ndarray:
    """A last, short chunk repeats its final item, so that it needs no program of its own."""
    return items[np.minimum(np.arange(size), len(items) - 1)]


def overlapped(function: Callable[[T], U], items: Sequence[T], threads: int = 0) -> Iterator[U]:
    """`map`, a few items at a time: XLA keeps one CPU core busy with a loop of small kernels."""
    threads = threads or thread_count()
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    carried = settings.current()

    def run(item: T) -> U:
        with settings.applied(carried):
            return function(item)

    pending: deque[Future[U]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            # Calls are kept queued, so that no core idles while results are collected.
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # or Ctrl-C would wait for the queue


@functools.cache
def thread_count() -> int:
    if not on_cpu() or jax.local_device_count() > 1:
        return 1
    return min(core_count(), _MAX_THREADS)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
