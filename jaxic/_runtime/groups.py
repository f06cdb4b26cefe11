"""Passes over rows that belong together, which leave out the rows that count for nothing.

Their loops are as long as the data ask, so reverse-mode autodiff cannot pass through them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxic._base.types import PerRow, PyTree, Scalar
from jaxic._runtime.padding import Present

# From a block of rows and a mask, which is 0 on any that only fill the block, to sums.
OfBlock: TypeAlias = Callable[[Any, PerRow], PyTree]

_LONGEST_RUN = 32


class Groups(NamedTuple):
    """The rows that count, sorted so that those with one key lie together."""

    order: PerRow
    keys: PerRow  # in that order
    used: Scalar  # how many count

    @staticmethod
    def of(keys: PerRow, counts: PerRow) -> "Groups":
        keys = jnp.where(counts, keys, jnp.iinfo(jnp.int32).max).astype(jnp.int32)
        is_sorted, places = (jnp.diff(keys) >= 0).all(), jnp.arange(len(keys), dtype=jnp.int32)
        keys, order = jax.lax.cond(
            is_sorted, lambda *same: same, jax.lax.sort_key_val, keys, places
        )
        return Groups(order, keys, jnp.sum(counts, dtype=jnp.int32))


def sum_groups(
    function: Callable[[Any, Callable[[OfBlock], PyTree]], PyTree],
    rows: PyTree,
    groups: Groups,
    size: int,
) -> PyTree:
    """Add up `function(row, summed)` over the groups.

    `row` is one of the group's, and `summed` adds up a function over its blocks of `size` rows.
    """

    @jax.jit
    def of_group(start: Scalar, end: Scalar) -> PyTree:
        def summed(of_block: OfBlock) -> PyTree:
            def block(index: Scalar) -> PyTree:
                places = start + index * size + jnp.arange(size, dtype=jnp.int32)
                taken = groups.order[jnp.minimum(places, end - 1)]
                return of_block(_taken(rows, taken), 1.0 * (places < end))

            return _added_up(block, -((start - end) // size))

        return function(_taken(rows, groups.order[start]), summed)

    def advance(state: tuple[Scalar, PyTree]) -> tuple[Scalar, PyTree]:
        end = jnp.searchsorted(groups.keys, groups.keys[state[0]], "right").astype(jnp.int32)
        return end, jax.tree.map(jnp.add, state[1], of_group(state[0], end))

    zeros = jax.tree.map(jnp.zeros_like, of_group.eval_shape(groups.used, groups.used))
    start = (jnp.int32(0), zeros)
    return jax.lax.while_loop(lambda state: state[0] < groups.used, advance, start)[1]


class Runs(NamedTuple):
    """Clusters from the largest to the smallest, so that neighbours are about equally long.

    A long cluster is cut into several runs, or those beside it would wait for it.
    """

    start: PerRow  # in an order of the rows
    length: PerRow
    cluster: PerRow
    rank: PerRow  # of the cluster, by its size
    present: Present  # there is room for as many runs as there could be


def runs_of(cluster: PerRow, counts: PerRow, room: int | None) -> tuple[Runs, PerRow]:
    """The runs of the rows that count, in up to `room` clusters, and an order of those rows."""
    n, order = int(room or len(cluster)), Groups.of(cluster, counts).order
    sizes = jax.ops.segment_sum(counts.astype(jnp.int32), cluster, n)
    by_size, places = (
        jnp.argsort(-sizes),
        jnp.arange(min(len(order), n + len(order) // _LONGEST_RUN)),
    )
    needed = -(-sizes[by_size] // _LONGEST_RUN)
    ends = jnp.cumsum(needed)
    rank = jnp.minimum(jnp.searchsorted(ends, places, "right"), n - 1)
    own, is_run = by_size[rank], places < ends[-1]
    before = _LONGEST_RUN * (places - (ends - needed)[rank])
    start = (jnp.cumsum(sizes) - sizes)[own] + before
    length = jnp.minimum(sizes[own] - before, _LONGEST_RUN)
    return Runs(start * is_run, length * is_run, own, rank, Present(is_run)), order


def along_runs(function: OfBlock, rows: PyTree, order: PerRow, runs: Runs, depth: int) -> PyTree:
    """Add up `function` over blocks that hold the next `depth` rows of each of those runs.

    A block has the first run's, then the second's, and so on.
    """

    def block(index: Scalar) -> PyTree:
        into, start, length = (
            index * depth + jnp.arange(depth),
            runs.start[:, None],
            runs.length[:, None],
        )
        taken = order[start + jnp.clip(into, 0, jnp.maximum(length - 1, 0))]
        return function(_taken(rows, taken.ravel()), 1.0 * (into < length).ravel())

    return _added_up(block, -(-runs.length.max() // depth))


def _taken(rows: PyTree, places: Any) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).at[places].get(mode="promise_in_bounds"), rows
    )


def _added_up(term: Callable[[Scalar], PyTree], count: Scalar) -> PyTree:
    term, first = jax.jit(term), jnp.int32(0)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first))
    return jax.lax.fori_loop(
        first, jnp.int32(count), lambda k, sums: jax.tree.map(jnp.add, sums, term(k)), zeros
    )
