"""Passes over the rows in blocks, so that temporaries stay small however many rows there are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import PyTree
from jaxic._runtime.padding import presence
from jaxic._runtime.trees import row_count
from jaxic._runtime.work import BLOCK_ROWS, PADDED_BLOCK_ROWS


class _Layout(NamedTuple):
    size: int
    count: int
    used: Any  # rows, of which any others are padding

    @property
    def needed(self) -> Any:
        return -(-self.used // self.size)


def _layout(rows: PyTree, limit: int) -> _Layout:
    n, present = row_count(rows), presence(rows)
    count = -(-n // (min(limit, PADDED_BLOCK_ROWS) if present else limit))
    return _Layout(-(-n // count), count, present.flags.sum() if present else n)


def _slice(rows: PyTree, start: Array, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), rows)


def _zeros(block: Any) -> PyTree:
    return jax.tree.map(jnp.zeros_like, block.eval_shape(np.int64(0)))


def _added(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def sum_blocks(
    function: Callable[[PyTree, Array], PyTree], rows: PyTree, limit: int = BLOCK_ROWS
) -> PyTree:
    """Add up `function(block, counted)`.

    The last block overlaps its neighbour instead of being padded, which would copy the data.
    `counted` is 0 on the rows it repeats, and `function` must weight each row by it.
    """
    n, layout = row_count(rows), _layout(rows, limit)
    if layout.count == 1:
        return function(rows, jnp.ones(n))

    @jax.jit
    def block(index: Array) -> PyTree:
        start = jnp.minimum(index * layout.size, n - layout.size)
        counted = start + jnp.arange(layout.size) >= index * layout.size
        return function(_slice(rows, start, layout.size), counted.astype(jnp.float64))

    return jax.lax.fori_loop(
        0, layout.needed, lambda k, total: _added(total, block(jnp.int64(k))), _zeros(block)
    )


def sum_draws(
    function: Callable[[PyTree, Array], tuple[PyTree, PyTree]],
    finish: Callable[[PyTree], PyTree],
    rows: PyTree,
    clusters: tuple[Array, Array] | None,
    limit: int = BLOCK_ROWS,
) -> tuple[PyTree, PyTree]:
    """Sums over rows, and sums over independent draws: the clusters, or else the rows.

    `function(block, counted)` returns sums, and values for each row. `finish` is given those
    values added up within some draws, then rows of zeros, and returns sums. `clusters` holds each
    row's code, and an order of the rows in which every cluster lies together.
    """
    layout = _layout(rows, limit)
    if clusters is None or layout.count == 1:

        def whole(block: PyTree, counted: Array) -> tuple[PyTree, PyTree]:
            sums, values = function(block, counted)
            codes = None if clusters is None else clusters[0]
            return sums, finish(jax.tree.map(lambda part: sum_clusters(part, codes), values))

        return sum_blocks(whole, rows, limit)
    codes, order = clusters

    @jax.jit
    def block(index: Array) -> tuple[PyTree, PyTree, Array]:
        """Its last cluster stays open if the next block goes on with it."""
        places = index * layout.size + jnp.arange(layout.size + 1)
        taken = order[jnp.minimum(places, layout.used - 1)]
        local = jnp.cumsum(jnp.diff(codes[taken], prepend=codes[taken[:1]]) != 0)
        is_open = (jnp.arange(layout.size) == local[-1]) & (local[-1] == local[-2])
        counted = (places[:-1] < layout.used).astype(jnp.float64)
        sums, values = function(jax.tree.map(lambda leaf: leaf[taken[:-1]], rows), counted)
        grouped = jax.tree.map(lambda part: sum_clusters(part, local[:-1]), values)
        return sums, grouped, is_open & (places[-1] < layout.used)

    def advance(index: Array, state: PyTree) -> PyTree:
        (sums, grouped, is_open), (totals, carried) = block(jnp.int64(index)), state
        grouped = jax.tree.map(lambda part, rest: part.at[0].add(rest), grouped, carried)
        closed = jax.tree.map(lambda part: jnp.where(is_open, 0, part.T).T, grouped)
        carried = jax.tree.map(lambda part, done: (part - done).sum(0), grouped, closed)
        return _added(totals, (sums, finish(closed))), carried

    finish = jax.jit(finish)
    sums, grouped, _ = _zeros(block)
    totals = (sums, jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, grouped)))
    start = (totals, jax.tree.map(lambda part: part[0], grouped))
    return jax.lax.fori_loop(0, layout.needed, advance, start)[0]


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`vmap(function)(rows)`, a block at a time. Blocks of padding are left at zero."""
    n, layout = row_count(rows), _layout(rows, BLOCK_ROWS)
    if layout.count == 1:
        return jax.vmap(function)(rows)

    @jax.jit
    def block(start: Array) -> PyTree:
        return jax.vmap(function)(_slice(rows, start, layout.size))

    def fill(index: Array, out: PyTree) -> PyTree:
        start = jnp.minimum(jnp.int64(index) * layout.size, n - layout.size)

        def write(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=0)

        return jax.tree.map(write, out, block(start))

    empty = jax.tree.map(
        lambda part: jnp.zeros((n, *part.shape[1:]), part.dtype), block.eval_shape(np.int64(0))
    )
    return jax.lax.fori_loop(0, layout.needed, fill, empty)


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
