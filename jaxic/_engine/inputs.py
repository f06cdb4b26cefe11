"""Checks on per-unit arrays. Values can be checked only while they are concrete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._runtime.blocks import cluster_codes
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


def sampling_weights(weights: Any, n: int) -> Any:
    """Weights scaled to mean one."""
    if weights is None:
        return np.ones(n)
    weights = vector(weights, "weights", n)
    if is_traced(weights):
        return jnp.where(weights < 0, jnp.nan, weights) / weights.mean()
    if (weights < 0).any() or not weights.any():
        raise InputError("weights must not be negative, and must not all be zero.")
    return weights / weights.mean()


def clusters(labels: Any, n: int) -> Any:
    """Cluster labels as codes below `n`, or None."""
    if labels is None:
        return None
    if np.shape(labels) != (n,):
        raise InputError(f"cluster must have shape ({n},), not {np.shape(labels)}.")
    if is_traced(labels):
        return cluster_codes(labels)
    labels = np.asarray(labels)
    if (labels != labels).any() or (labels.dtype == object and None in labels):
        raise InputError("cluster holds a missing label. Give every unit a cluster.")
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(distinct) < 2:
        raise InputError("cluster has one value only. Standard errors need several clusters.")
    return codes
