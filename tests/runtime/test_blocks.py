"""Passes over the rows give NumPy's sums, however the blocks cut the rows and the clusters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxic._runtime.blocks import over_clusters, sum_blocks

ROWS = np.random.default_rng(0).normal(size=(50, 3))


@pytest.mark.parametrize("limit", [7, 50])
def test_every_row_is_summed_once(limit, x64):
    found = sum_blocks(lambda rows, row_mask: row_mask @ rows, jax.numpy.asarray(ROWS), limit)
    assert_allclose(found, ROWS.sum(0), rtol=1e-12)


@pytest.mark.parametrize("count", [2, 9, 50])
def test_every_cluster_is_finished_once_and_whole(count, x64):
    codes = np.random.default_rng(1).permutation(50) % count
    rows, *clusters = jax.device_put([ROWS, codes, np.argsort(codes)])
    (total, meat), each = over_clusters(
        lambda rows, row_mask: (row_mask @ rows, row_mask[:, None] * rows),
        lambda sums: (sums.T @ sums, sums**3),
        rows,
        clusters,
        limit=7,
    )
    sums = np.eye(count)[codes].T @ ROWS
    assert_allclose(total, ROWS.sum(0), rtol=1e-12)
    assert_allclose(meat, sums.T @ sums, rtol=1e-12)
    assert_allclose(each[:count], sums**3, rtol=1e-12)
