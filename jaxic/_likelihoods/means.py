"""A fitted family's means at any indices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._likelihoods.index_model import IndexModel
from jaxic._runtime.batches import padded
from jaxic._runtime.compiling import program

_CHUNK = 4096


def means_of(family: IndexModel, eta: Array, extra: Array) -> Array:
    """The means for one trial. The last axis of `eta` holds the indices.

    That of the result holds the entries of the mean, which is a vector for categories.
    """

    def mean(eta: Array, extra: Array) -> Array:
        return jnp.atleast_1d(family.mean(eta[0] if len(eta) == 1 else eta, extra))

    def rule(point: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
        # A mean may take an integral, which then serves however many directions are followed.
        by_index, by_extra = jax.jacfwd(mean, (0, 1))(*point)
        return mean(*point), by_index @ change[0] + by_extra @ change[1]

    each = mean
    if family.integrates_mean:
        (each := jax.custom_jvp(mean)).defjvp(rule)
    rows = eta.reshape(-1, eta.shape[-1])
    return jax.vmap(each, (0, None))(rows, extra).reshape(*eta.shape[:-1], -1)


_means = program()(means_of)


def means_at(family: IndexModel, eta: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """The same on the host, by one program for any number of rows."""
    rows = eta.reshape(-1, eta.shape[-1])
    chunks = [
        np.asarray(_means(family, padded(rows[start : start + _CHUNK], _CHUNK), extra))
        for start in range(0, len(rows), _CHUNK)
    ]
    return np.concatenate(chunks)[: len(rows)].reshape(*eta.shape[:-1], -1)
