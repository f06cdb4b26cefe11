"""Spreading a batch over local devices, in chunks that fit their memory."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxic._base.types import Function, PyTree
from jaxic._runtime import device, settings
from jaxic._runtime.progress import progress
from jaxic._runtime.work import rounded_up

T = TypeVar("T")
U = TypeVar("U")

_QUEUED = 4  # tasks for each thread, so that finished ones do not pile up behind a slow one


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("batch",))


def replicated(tree: PyTree) -> PyTree:
    """`tree` with a copy on every device, so that no call has to copy it again."""
    if jax.local_device_count() == 1:
        return tree
    return jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec()))


def sharded(function: Callable[[PyTree, PyTree], PyTree], axis: int = 0) -> Function:
    """`function(shared, batch)`, with each device given its share of `axis` of the batch.

    Each device's loops end on their own.
    """
    if jax.local_device_count() == 1:
        return function
    whole, split = PartitionSpec(), PartitionSpec(*[None] * axis, "batch")
    return jax.shard_map(
        function, mesh=_mesh(), in_specs=(whole, split), out_specs=split, check_vma=False
    )


def sharded_map(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batch: PyTree
) -> PyTree:
    """`function(shared, item)` for each item."""
    return sharded(jax.vmap(function, (None, 0)))(shared, batch)


def chunk_size(total: int, item_bytes: int, requested: int | None = None, most: int = 0) -> int:
    """How many of `total` items go in one call: within memory, and `most` for each device."""
    count = jax.local_device_count()
    if requested is None:
        most = min(most or total, max(1, device.current().chunk_bytes // item_bytes))
        requested = -(-total // -(-total // (most * count)))
        if requested > 8:  # whole SIMD vectors
            requested = rounded_up(requested, 8)
    return rounded_up(min(requested, total), count)


class Halving:
    """A chunk size that halves whenever the device runs out of memory."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, run: Callable[[int], T]) -> T:
        """`run(size)`, at the first size that fits."""
        while True:
            size = self.size
            try:
                return run(size)
            except (RuntimeError, ValueError, MemoryError) as error:
                half = rounded_up(size // 2, jax.local_device_count())
                if not (is_out_of_memory(error) and 0 < half < size):
                    raise
                self.size = min(self.size, half)


def is_out_of_memory(error: Exception) -> bool:
    """Its class depends on whether the program has run before, and on where it is noticed."""
    signs = ("RESOURCE_EXHAUSTED", "Out of memory", "std::bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def in_chunks(
    function: Callable[[np.ndarray], PyTree], items: np.ndarray, size: Halving, unit: str
) -> PyTree:
    """NumPy arrays with a row for each item, from a `function` that is always given a full chunk.

    `unit` names the items on the progress bar.
    """

    def in_pieces(part: np.ndarray, fitting: int) -> list[PyTree]:
        return [function(padded(part[k:], fitting)) for k in range(0, len(part), fitting)]

    def run(start: int) -> PyTree:
        part = items[start : start + starts.step]
        return _joined(size(functools.partial(in_pieces, part)), len(part))

    starts, whole = range(0, len(items), size.size), None
    with progress(len(items), unit) as advance:
        for start, chunk in zip(starts, overlapped(run, starts), strict=True):
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((len(items), *a.shape[1:]), a.dtype), chunk)
            for out, part in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
                out[start : start + len(part)] = part
            advance(min(starts.step, len(items) - start))
    return whole


def _joined(chunks: list[PyTree], count: int) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


def padded(items: np.ndarray, size: int) -> np.ndarray:
    """The first `size` items. A short chunk repeats its last, and so needs no new program."""
    return items[np.minimum(np.arange(size), len(items) - 1)]


def overlapped(function: Callable[[T], U], items: Sequence[T], threads: int = 0) -> Iterator[U]:
    """`map(function, items)` in threads, since one chunk keeps only one core busy."""
    threads = threads or device.thread_count()
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    pool, task = ThreadPoolExecutor(threads), settings.applied(settings.current())(function)
    waiting = collections.deque[Future[U]]()
    try:
        for item in items:
            waiting.append(pool.submit(task, item))
            if len(waiting) > _QUEUED * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # or Ctrl-C would wait for the queue
