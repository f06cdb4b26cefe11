"""Passes over the rows in blocks, so that temporaries stay small however many rows there are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import Function, PerRow, PyTree
from jaxic._runtime import device
from jaxic._runtime.padding import presence
from jaxic._runtime.trees import row_count


class _Layout(NamedTuple):
    size: int
    blocks: int
    used: Any  # rows, of which any others are padding

    @property
    def needed(self) -> Any:
        return -(-self.used // self.size)


def _layout(rows: PyTree, limit: int | None) -> _Layout:
    """Equal blocks of at most `limit` rows, or by default as many as suit one fit."""
    n, present, here = row_count(rows), presence(rows), device.current()
    limit = limit or here.plain_rows(sum(np.size(leaf) for leaf in jax.tree.leaves(rows)) // n)
    count = -(-n // (min(limit, here.padded_block_rows) if present else limit))
    return _Layout(-(-n // count), count, present.flags.sum() if present else n)


def _slice(rows: PyTree, start: Array, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), rows)


def _zeros(block: Any) -> PyTree:
    return jax.tree.map(jnp.zeros_like, block.eval_shape(np.int64(0)))


def _added(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def sum_blocks(
    function: Callable[[PyTree, PerRow], PyTree], rows: PyTree, limit: int | None = None
) -> PyTree:
    """Add up `function(block, row_mask)`.

    The last block overlaps its neighbour instead of being padded, which would copy the data.
    `row_mask` is 0 on the rows it repeats, and `function` must weight each row by it.
    """
    n, layout = row_count(rows), _layout(rows, limit)
    if layout.blocks == 1:
        return function(rows, jnp.ones(n))

    @jax.jit
    def block(index: Array) -> PyTree:
        start = jnp.minimum(index * layout.size, n - layout.size)
        row_mask = start + jnp.arange(layout.size) >= index * layout.size
        return function(_slice(rows, start, layout.size), row_mask.astype(jnp.float64))

    return jax.lax.fori_loop(
        0, layout.needed, lambda k, total: _added(total, block(jnp.int64(k))), _zeros(block)
    )


def sum_draws(
    function: Callable[[PyTree, PerRow], tuple[PyTree, PyTree]],
    finish: Callable[[PyTree], PyTree],
    rows: PyTree,
    clusters: tuple[Array, Array] | None,
    limit: int | None = None,
) -> tuple[PyTree, PyTree]:
    """Sums over rows, and sums over independent draws: the clusters, or else the rows.

    `function(block, row_mask)` returns sums, and values for each row. `finish` is given those
    values added up within some draws, then rows of zeros, and returns sums. `clusters` holds each
    row's code, and an order of the rows in which every cluster lies together.
    """
    layout = _layout(rows, limit)
    if clusters is None or layout.blocks == 1:

        def whole(block: PyTree, row_mask: Array) -> tuple[PyTree, PyTree]:
            sums, values = function(block, row_mask)
            codes = None if clusters is None else clusters[0]
            return sums, finish(jax.tree.map(lambda part: sum_clusters(part, codes), values))

        return sum_blocks(whole, rows, limit)
    finish = jax.jit(finish)

    def start(sums: PyTree, grouped: PyTree) -> PyTree:
        return sums, jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, grouped))

    def update(totals: PyTree, sums: PyTree, closed: PyTree, _: Array) -> PyTree:
        return _added(totals, (sums, finish(closed)))

    return _over_clusters(function, start, update, rows, clusters, layout)


def map_clusters(
    function: Callable[[PyTree, PerRow], PyTree],
    finish: Callable[[PyTree], PyTree],
    rows: PyTree,
    clusters: tuple[Array, Array],
    limit: int,
) -> PyTree:
    """`finish` of each cluster's sum of the rows of `function(block, row_mask)`, by its code."""
    n, layout, each = row_count(rows), _layout(rows, limit), jax.jit(jax.vmap(finish))

    def start(_: None, grouped: PyTree) -> PyTree:
        return jax.tree.map(
            lambda part: jnp.zeros((n + layout.size, *part.shape[1:]), part.dtype),
            jax.eval_shape(each, grouped),
        )

    def update(out: PyTree, _: None, closed: PyTree, first: Array) -> PyTree:
        # The next block overwrites what is written here for clusters that are still to come.
        return _written(out, each(closed), first)

    return _over_clusters(lambda *a: (None, function(*a)), start, update, rows, clusters, layout)


def _written(out: PyTree, parts: PyTree, start: Array) -> PyTree:
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0), out, parts
    )


def _over_clusters(
    function: Function,
    start: Function,
    update: Function,
    rows: PyTree,
    clusters: tuple[Array, Array],
    layout: _Layout,
) -> PyTree:
    codes, order = clusters

    @jax.jit
    def block(index: Array) -> tuple[PyTree, PyTree, Array, Array]:
        """Its last cluster stays open if the next block goes on with it."""
        places = index * layout.size + jnp.arange(layout.size + 1)
        taken = order[jnp.minimum(places, layout.used - 1)]
        local = codes[taken] - codes[taken[0]]
        goes_on = (local[-1] == local[-2]) & (places[-1] < layout.used)
        row_mask = (places[:-1] < layout.used).astype(jnp.float64)
        sums, values = function(jax.tree.map(lambda leaf: leaf[taken[:-1]], rows), row_mask)
        grouped = jax.tree.map(lambda part: sum_clusters(part, local[:-1]), values)
        return sums, grouped, goes_on & (jnp.arange(layout.size) == local[-1]), codes[taken[0]]

    def advance(index: Array, state: PyTree) -> PyTree:
        (sums, grouped, is_open, first), (result, carried) = block(jnp.int64(index)), state
        grouped = jax.tree.map(lambda part, rest: part.at[0].add(rest), grouped, carried)
        closed = jax.tree.map(lambda part: jnp.where(is_open, 0, part.T).T, grouped)
        carried = jax.tree.map(lambda part: part[jnp.argmax(is_open)] * is_open.any(), grouped)
        return update(result, sums, closed, first), carried

    sums, grouped, *_ = _zeros(block)
    state = (start(sums, grouped), jax.tree.map(lambda part: part[0], grouped))
    return jax.lax.fori_loop(0, layout.needed, advance, state)[0]


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`vmap(function)(rows)`, a block at a time. Blocks of padding are left at zero."""
    n, layout = row_count(rows), _layout(rows, None)
    if layout.blocks == 1:
        return jax.vmap(function)(rows)

    @jax.jit
    def block(start: Array) -> PyTree:
        return jax.vmap(function)(_slice(rows, start, layout.size))

    def fill(index: Array, out: PyTree) -> PyTree:
        start = jnp.minimum(jnp.int64(index) * layout.size, n - layout.size)
        return _written(out, block(start), start)

    empty = jax.tree.map(
        lambda part: jnp.zeros((n, *part.shape[1:]), part.dtype), block.eval_shape(np.int64(0))
    )
    return jax.lax.fori_loop(0, layout.needed, fill, empty)


def cluster_codes(labels: Array) -> Array:
    """Labels recoded into 0, 1, 2, ..."""
    in_order = jnp.sort(labels)
    ranks = jnp.cumsum(jnp.append(False, in_order[1:] != in_order[:-1]))
    return ranks[jnp.searchsorted(in_order, labels)]


def sum_clusters(values: Array, codes: Array | None) -> Array:
    """One row per cluster, then rows of zeros, so that shapes do not depend on the labels."""
    return values if codes is None else jax.ops.segment_sum(values, codes, len(codes))
