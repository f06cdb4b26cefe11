"""One description of the device, from which every block and chunk takes its size.

A block is the rows that one pass of a loop takes. A chunk is the candidates, resamples or
replications that one call takes. A CPU wants both small enough for its caches. An accelerator wants
both as large as its memory allows, since every block costs it a round of kernel launches. No result
depends on a size beyond rounding.
"""

import dataclasses
import functools
import os

import jax

FEW_NODES = 16
BATCH = 128  # the candidates that share a block's matrix products well
PADDED_BLOCK_ROWS = 256
_MEMORY_IF_UNKNOWN = 2**33


@dataclasses.dataclass(frozen=True)
class Cpu:
    """Sizes that keep a pass within a processor's caches."""

    chunk_bytes = 2**26  # about the size of a cache; larger chunks are slower, not faster
    padded_block_rows = PADDED_BLOCK_ROWS  # short, so that a pass can stop where the data end
    padded_chunk = 32
    lookup_matrices = 64  # of p by p numbers, that a candidate holds when scored from tables
    most_replications = 16  # fewer leave the kernels too short, and more fall out of the cache

    def row_bytes(self, p: int, nodes: int, squared: bool) -> int:
        """Roughly what a pass holds for one row and candidate. If `squared`, a Hessian too."""
        return 8 * (16 * nodes + 4 * p + p**2 * squared)

    def plain_rows(self, width: int) -> int:
        """The block of a pass for one fit, over rows of `width` numbers."""
        return 2048

    def block_rows(self, n: int, batch: int, nodes: int, row_bytes: int, by_index: bool) -> int:
        """The block of a pass over `n` rows for `batch` candidates, each at `nodes` outcomes.

        A pass `by_index` holds a few numbers for each row and candidate, and any other whole
        scores.
        """
        most = self.plain_rows(row_bytes // 8)
        if nodes > FEW_NODES:
            return min(most, 1 << max(4, (2**17 // (batch * nodes)).bit_length() - 1))
        if n * batch <= 2**14:
            return most
        rows = min(most, (2**14 if by_index else 2**11) // min(batch, BATCH))
        # Loops are slow unless the candidates or the rows make them long.
        return rows if batch > BATCH // 2 else max(rows, BATCH)

    def group_rows(self, n: int, groups: int) -> int:
        """The longest block that wastes little, where `n` rows lie in about so many groups."""
        return max(32, 1 << (n // (4 * max(groups, 1))).bit_length())

    def most_candidates(self, total: int) -> int:
        """In a chunk that passes over the rows: few enough that every core has one."""
        return min(BATCH, max(BATCH // 4, -(-total // thread_count())))


@dataclasses.dataclass(frozen=True)
class Accelerator:
    """It has the members of `Cpu`, sized from its `memory` in bytes."""

    memory: int
    padded_block_rows = most_replications = 2**30
    padded_chunk, lookup_matrices = 512, 5

    @property
    def chunk_bytes(self) -> int:
        return self.memory // 4

    def row_bytes(self, p: int, nodes: int, squared: bool) -> int:
        return 8 * (2 * nodes + 2 * p + p**2 * squared)  # its compiler fuses more

    def plain_rows(self, width: int) -> int:
        return max(PADDED_BLOCK_ROWS, self.chunk_bytes // (16 * max(16, width) ** 2))

    def block_rows(self, n: int, batch: int, nodes: int, row_bytes: int, by_index: bool) -> int:
        # A smaller batch gets no longer a block, so that halving a chunk does save memory.
        return max(16, self.chunk_bytes // (row_bytes * max(batch, BATCH)))

    def group_rows(self, n: int, groups: int) -> int:
        return min(n, 2 * n // max(groups, 1) + 1)

    def most_candidates(self, total: int) -> int:
        return total


@functools.cache
def current() -> Cpu | Accelerator:
    """The description of the device that JAX computes on."""
    if jax.default_backend() == "cpu":
        return Cpu()
    stats = jax.local_devices()[0].memory_stats() or {}
    return Accelerator(stats.get("bytes_limit", _MEMORY_IF_UNKNOWN))


def thread_count() -> int:
    """How many chunks run at once: XLA keeps one CPU core busy with a loop of small kernels."""
    is_one_cpu = isinstance(current(), Cpu) and jax.local_device_count() == 1
    return min(core_count(), 4) if is_one_cpu else 1


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
