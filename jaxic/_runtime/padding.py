"""Arrays filled out to shared sizes, so that data sets of other sizes share compiled programs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxic._base.types import PyTree


class Present(NamedTuple):
    """Marks padded rows. Their data come first, so a pass over them can stop early."""

    flags: Any  # (N,), true for data


def with_rows(rows: PyTree, size: int) -> PyTree:
    """`size` rows. The new ones are copies, on which any function behaves as on the data."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.arange(size) % len(leaf)], rows)


def with_columns(array: np.ndarray | jax.Array | None, size: int) -> Any:
    """Filled out with zeros along the last axis, if there is an array."""
    if array is None:
        return None
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])])


def presence(rows: PyTree) -> Present | None:
    """The marks in a tree of rows, or None if it is not padded."""
    nodes = jax.tree.leaves(rows, is_leaf=lambda node: isinstance(node, Present))
    return next((node for node in nodes if isinstance(node, Present)), None)
