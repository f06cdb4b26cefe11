"""A fitted family's means at any design rows, and their slopes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxic._models.likelihood import Family
from jaxic._runtime.compiling import program
from jaxic._runtime.devices import padded
from jaxic._runtime.trees import to_numpy

_CHUNK = 4096


class Means(NamedTuple):
    value: Any
    by_index: Any
    by_extra: Any


def means_at(family: Family, eta: np.ndarray, extra: np.ndarray) -> Means:
    """For one trial and an offset of zero. One program serves any number of rows."""
    if family.mean is None and not family._score_is_linear():
        family = family._with_support()
    flat = eta.ravel()
    chunks = [
        to_numpy(_means(family, padded(flat[start : start + _CHUNK], _CHUNK), extra))
        for start in range(0, len(flat), _CHUNK)
    ]
    parts = (np.concatenate(part)[: len(flat)] for part in zip(*chunks, strict=True))
    return Means(*(part.reshape(eta.shape + part.shape[1:]) for part in parts))


@program()
def _means(family: Family, eta: Array, extra: Array) -> Means:
    value, slopes = jax.vmap(jax.value_and_grad(family._mean, (0, 1)), (0, None))(eta, extra)
    return Means(value, *slopes)
