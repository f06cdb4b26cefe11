"""A fitted family's means at any design rows, and their slopes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._likelihoods.index_model import IndexModel
from jaxic._runtime.batches import padded
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import to_numpy

_CHUNK = 4096


class Means(NamedTuple):
    value: Any
    by_index: Any
    by_extra: Any


def means_at(family: IndexModel, eta: np.ndarray, extra: np.ndarray) -> Means:
    """For `eta` of shape (rows, indices), one trial and an offset of zero.

    Each part has the rows first, then the entries of the mean, which is a vector for categories.
    One program serves any number of rows.
    """
    chunks = [
        to_numpy(_means(family, padded(eta[start : start + _CHUNK], _CHUNK), extra))
        for start in range(0, len(eta), _CHUNK)
    ]
    return Means(*(np.concatenate(part)[: len(eta)] for part in zip(*chunks, strict=True)))


@program()
def _means(family: IndexModel, eta: Array, extra: Array) -> Means:
    def mean(eta: Array, extra: Array) -> tuple[Array, Array]:
        return (jnp.atleast_1d(family.mean(eta[0] if len(eta) == 1 else eta, extra)),) * 2

    slopes, value = jax.vmap(jax.jacfwd(mean, (0, 1), has_aux=True), (0, None))(eta, extra)
    return Means(value, *slopes)
