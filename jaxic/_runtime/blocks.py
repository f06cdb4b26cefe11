"""Passes over the rows in blocks, so that temporaries stay small however many rows there are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.types import PyTree
from jaxic._runtime.trees import row_count

BLOCK_ROWS = 2048
# Rows times points that fit a CPU's cache, and the points that share a block's products well.
_CPU_BLOCK_VALUES = 4096
CPU_BATCH = 128


def block_rows(n: int, batch: int) -> int:
    """How many of `n` rows to take at a time, when each is evaluated at `batch` points."""
    if jax.default_backend() != "cpu" or n * batch <= 4 * _CPU_BLOCK_VALUES:
        return BLOCK_ROWS
    return min(BLOCK_ROWS, _CPU_BLOCK_VALUES // min(batch, CPU_BATCH))


def _layout(n: int, limit: int) -> tuple[int, int]:
    count = -(-n // limit)
    return count, -(-n // count)


def _slice(rows: PyTree, start: Array, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), rows)


def sum_blocks(
    function: Callable[[PyTree, Array], PyTree], rows: PyTree, limit: int = BLOCK_ROWS
) -> PyTree:
    """Add up `function(block, counted)`.

    The last block overlaps its neighbour instead of being padded, which would copy the data.
    `counted` is 0 on the rows it repeats, and `function` must weight each row by it.
    """
    n = row_count(rows)
    count, size = _layout(n, limit)
    if count == 1:
        return function(rows, jnp.ones(n))

    @jax.jit
    def block(index: Array) -> PyTree:
        start = jnp.minimum(index * size, n - size)
        counted = start + jnp.arange(size) >= index * size
        return function(_slice(rows, start, size), counted.astype(jnp.float64))

    indices = jnp.arange(count)
    zeros = jax.tree.map(jnp.zeros_like, block.eval_shape(indices[0]))
    return jax.lax.scan(
        lambda total, index: (jax.tree.map(jnp.add, total, block(index)), None), zeros, indices
    )[0]


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`vmap(function)(rows)`, a block at a time."""
    n = row_count(rows)
    count, size = _layout(n, BLOCK_ROWS)
    if count == 1:
        return jax.vmap(function)(rows)

    @jax.jit
    def block(start: Array) -> PyTree:
        return jax.vmap(function)(_slice(rows, start, size))

    def fill(out: PyTree, start: Array) -> tuple[PyTree, None]:
        def write(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=0)

        return jax.tree.map(write, out, block(start)), None

    starts = jnp.minimum(jnp.arange(count) * size, n - size)
    empty = jax.tree.map(
        lambda part: jnp.zeros((n, *part.shape[1:]), part.dtype), block.eval_shape(starts[0])
    )
    return jax.lax.scan(fill, empty, starts)[0]


def thinned(rows: PyTree, limit: int = 8192) -> PyTree:
    """Evenly spaced rows: enough to choose coordinates, which change no result."""
    stride = -(-row_count(rows) // limit)
    return jax.tree.map(lambda leaf: leaf[::stride], rows)


def cluster_codes(labels: Array) -> Array:
    """Labels recoded into 0..N-1."""
    return jnp.searchsorted(jnp.sort(labels), labels)


def sum_clusters(values: Array, codes: Array | None) -> Array:
    """One row per cluster, then rows of zeros, so that shapes do not depend on the labels."""
    return values if codes is None else jax.ops.segment_sum(values, codes, len(codes))
