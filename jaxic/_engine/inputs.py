"""Checks on per-unit arrays. Values can be checked only while they are concrete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._runtime.precision import as_float
from jaxic._runtime.trees import is_traced


def check_rows(tree: PyTree, name: str, n: int) -> None:
    for leaf in jax.tree.leaves(tree):
        if leaf.shape[:1] != (n,):
            raise InputError(f"{name} must have {n} rows, one a unit, but has shape {leaf.shape}.")


def check_finite(tree: PyTree, name: str) -> None:
    for leaf in jax.tree.leaves(tree):
        if not is_traced(leaf) and not np.isfinite(leaf).all():
            where = np.argwhere(~np.isfinite(np.atleast_1d(leaf)))[0].tolist()
            raise InputError(
                f"{name} holds a NaN or an infinity, first at index {where}. Correct or remove it."
            )


def vector(value: Any, name: str, n: int) -> Any:
    """One finite float64 a unit."""
    array = as_float(value, name)
    if array.shape != (n,):
        raise InputError(f"{name} must have shape ({n},), not {array.shape}.")
    check_finite(array, name)
    return array


def sampling_weights(weights: Any, n: int, frequency: Any = None) -> Any:
    """Weights times frequencies, scaled to mean one over the units whose weight is not zero."""
    counts = np.ones(n) if frequency is None else frequency
    if weights is None:
        return counts
    weights = vector(weights, "weights", n)
    if is_traced(weights):
        weights = jnp.where(weights < 0, jnp.nan, weights)
    elif (weights < 0).any() or not weights.any():
        raise InputError("weights must not be negative, and must not all be zero.")
    return weights * counts * ((counts * (weights > 0)).sum() / (weights * counts).sum())


def clusters(labels: Any, n: int, name: str = "cluster") -> Any:
    """Labels as the codes 0, 1, 2, ..., or None."""
    if labels is None:
        return None
    if np.shape(labels) != (n,):
        raise InputError(f"{name} must have shape ({n},), not {np.shape(labels)}.")
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1]
    labels = np.asarray(labels)
    if (labels != labels).any() or (labels.dtype == object and None in labels):
        raise InputError(f"{name} holds a missing label. Give every row one.")
    if labels.dtype.kind == "i" and labels.min() >= 0 and labels.max() < 2 * n:
        codes = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]  # with no sort
    else:
        codes = np.unique(labels, return_inverse=True)[1]
    if not codes.any():
        raise InputError(f"{name} has one value only. Standard errors need several.")
    return codes
