"""Passes over the rows in blocks, so that temporaries stay small however many rows there are."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import PerRow, PyTree, Scalar
from jaxic._runtime import device
from jaxic._runtime.padding import presence
from jaxic._runtime.trees import row_count

Rows = TypeVar("Rows")  # any tree of arrays that have the rows first
Sums = TypeVar("Sums")
Values = TypeVar("Values")
Finished = TypeVar("Finished")
# Each row's code, and an order of the rows in which every cluster lies together.
Clusters: TypeAlias = tuple[PerRow, PerRow]


class _Layout(NamedTuple):
    size: int
    blocks: int
    used: int | Scalar  # the rows that hold data; any others are padding
    needed: int | Scalar  # the blocks that hold those


def _layout(rows: Rows, limit: int | None) -> _Layout:
    """Equal blocks of at most `limit` rows, or by default as many as suit one fit."""
    n, present, here = row_count(rows), presence(rows), device.current()
    limit = limit or here.plain_rows(sum(np.size(leaf) for leaf in jax.tree.leaves(rows)) // n)
    count = -(-n // (min(limit, here.padded_block_rows) if present else limit))
    size, used = -(-n // count), present.flags.sum() if present else n
    return _Layout(size, count, used, -(-used // size))


def _slice(rows: Rows, start: Scalar, size: int) -> Rows:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), rows)


def _written(out: Rows, parts: Rows, start: Scalar) -> Rows:
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0), out, parts
    )


def _zeros(block: Any) -> PyTree:
    return jax.tree.map(jnp.zeros_like, block.eval_shape(np.int64(0)))


def _blank(n: int, like: Rows) -> Rows:
    return jax.tree.map(lambda part: jnp.zeros((n, *part.shape[1:]), part.dtype), like)


def sum_blocks(
    function: Callable[[Rows, PerRow], Sums], rows: Rows, limit: int | None = None
) -> Sums:
    """Add up `function(block, row_mask)`.

    The last block overlaps its neighbour instead of being padded, which would copy the data.
    `row_mask` is 0 on the rows it repeats, and `function` must weight each row by it.
    """
    n, layout = row_count(rows), _layout(rows, limit)
    if layout.blocks == 1:
        return function(rows, jnp.ones(n))

    @jax.jit
    def block(index: Scalar) -> Sums:
        start = jnp.minimum(index * layout.size, n - layout.size)
        row_mask = start + jnp.arange(layout.size) >= index * layout.size
        return function(_slice(rows, start, layout.size), row_mask.astype(jnp.float64))

    def add(index: Scalar, sums: Sums) -> Sums:
        return jax.tree.map(jnp.add, sums, block(jnp.int64(index)))

    return jax.lax.fori_loop(0, layout.needed, add, _zeros(block))


def map_rows(function: Callable[[Rows], PyTree], rows: Rows) -> PyTree:
    """`vmap(function)(rows)`, a block at a time. Blocks of padding are left at zero."""
    n, layout = row_count(rows), _layout(rows, None)
    if layout.blocks == 1:
        return jax.vmap(function)(rows)

    @jax.jit
    def block(start: Scalar) -> PyTree:
        return jax.vmap(function)(_slice(rows, start, layout.size))

    def fill(index: Scalar, out: PyTree) -> PyTree:
        start = jnp.minimum(jnp.int64(index) * layout.size, n - layout.size)
        return _written(out, block(start), start)

    return jax.lax.fori_loop(0, layout.needed, fill, _blank(n, _zeros(block)))


def sum_draws(
    function: Callable[[Rows, PerRow], tuple[Sums, Values]],
    finish: Callable[[Values], Finished],
    rows: Rows,
    clusters: Clusters | None,
    limit: int | None = None,
) -> tuple[Sums, Finished]:
    """Sums over rows, and sums over independent draws: the clusters, or else the rows.

    `function(block, row_mask)` returns sums, and values for each row. `finish` is given those
    values added up within some draws, then rows of zeros, and returns sums.
    """
    if clusters is not None and _layout(rows, limit).blocks > 1:
        sums, _ = over_clusters(function, lambda part: (finish(part), None), rows, clusters, limit)
        return sums

    def whole(block: Rows, row_mask: PerRow) -> tuple[Sums, Finished]:
        sums, values = function(block, row_mask)
        codes = None if clusters is None else clusters[0]
        return sums, finish(jax.tree.map(lambda part: sum_clusters(part, codes), values))

    return sum_blocks(whole, rows, limit)


def over_clusters(
    function: Callable[[Rows, PerRow], tuple[Sums, Values]],
    finish: Callable[[Values], tuple[Finished, PyTree]],
    rows: Rows,
    clusters: Clusters,
    limit: int | None,
) -> tuple[tuple[Sums, Finished], PyTree]:
    """As `sum_draws`, but `finish` also returns a row for each cluster, which is kept by its code.

    The rows are taken cluster by cluster. A cluster that the next block goes on with stays open,
    and its sum so far is carried over.
    """
    (codes, order), layout, finish = clusters, _layout(rows, limit), jax.jit(finish)

    @jax.jit
    def block(index: Scalar) -> tuple[Sums, Values, PerRow, Scalar]:
        places = index * layout.size + jnp.arange(layout.size + 1)
        taken = order[jnp.minimum(places, layout.used - 1)]
        local = codes[taken] - codes[taken[0]]
        goes_on = (local[-1] == local[-2]) & (places[-1] < layout.used)
        row_mask = (places[:-1] < layout.used).astype(jnp.float64)
        sums, values = function(jax.tree.map(lambda leaf: leaf[taken[:-1]], rows), row_mask)
        grouped = jax.tree.map(lambda part: sum_clusters(part, local[:-1]), values)
        return sums, grouped, goes_on & (jnp.arange(layout.size) == local[-1]), codes[taken[0]]

    def advance(index: Scalar, state: tuple[PyTree, PyTree, Values]) -> PyTree:
        (sums, grouped, is_open, first), (totals, kept, carried) = block(jnp.int64(index)), state
        grouped = jax.tree.map(lambda part, rest: part.at[0].add(rest), grouped, carried)
        more, each = finish(jax.tree.map(lambda part: jnp.where(is_open, 0, part.T).T, grouped))
        carried = jax.tree.map(lambda part: part[jnp.argmax(is_open)] * is_open.any(), grouped)
        # The next block overwrites what is kept here for clusters that are still to come.
        return jax.tree.map(jnp.add, totals, (sums, more)), _written(kept, each, first), carried

    sums, grouped, *_ = _zeros(block)
    more, each = jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, grouped))
    carried = jax.tree.map(lambda part: part[0], grouped)
    state = ((sums, more), _blank(len(codes) + layout.size, each), carried)
    return jax.lax.fori_loop(0, layout.needed, advance, state)[:2]


def sum_clusters(values: Array, codes: Array | None, room: int | None = None) -> Array:
    """One row per cluster, then zeros up to `room`, which by default depends on no label."""
    return values if codes is None else jax.ops.segment_sum(values, codes, int(room or len(codes)))


def by_cluster(
    function: Callable[[Rows], PyTree], rows: Rows, codes: PerRow, room: int | None
) -> PyTree:
    """`sum_clusters` of `map_rows`, without holding a value for every row."""
    n, layout = row_count(rows), _layout(rows, None)

    @jax.jit
    def block(start: Scalar) -> PyTree:
        return jax.vmap(function)(_slice(rows, start, layout.size))

    def add(index: Scalar, sums: PyTree) -> PyTree:
        start = jnp.minimum(jnp.int64(index) * layout.size, n - layout.size)
        is_new = start + jnp.arange(layout.size) >= index * layout.size
        own = jnp.where(is_new, _slice(codes, start, layout.size), n)  # beyond the end, so dropped
        return jax.tree.map(lambda whole, part: whole.at[own].add(part), sums, block(start))

    return jax.lax.fori_loop(0, layout.needed, add, _blank(int(room or n), _zeros(block)))
