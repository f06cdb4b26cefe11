"""A checkpoint never mixes the results of two studies."""

import errno
from unittest import mock

import jax
import numpy as np
import pytest
from helpers import changed
from numpy.testing import assert_allclose, assert_array_equal
from tiny_study import generate, run

import jaxic


def seldom_shifted(shift):
    def generator(key):
        data = generate(key)
        is_rare = jax.random.uniform(jax.random.fold_in(key, 1)) < 0.03
        return changed(data, y=data.y + shift * is_rare * data.treatment)

    return generator


def drawn_with(shift):
    def generator(rng):
        arm = np.arange(40) % 2
        y = rng.normal(size=40) + shift * (rng.random() < 0.03) * arm
        return jaxic.Data(y, arm, np.broadcast_to(np.tri(2), (40, 2, 2)))

    return generator


@pytest.mark.parametrize(("made", "rng"), [(seldom_shifted, "jax"), (drawn_with, "numpy")])
def test_an_edit_to_a_rare_branch_is_noticed(made, rng, tmp_path):
    options = {"replications": 200, "chunk_size": 50, "rng": rng, "checkpoint": tmp_path}
    first = run(made(1.0), **options)
    assert_array_equal(run(made(1.0), **options).value["ipwic"], first.value["ipwic"])
    with pytest.raises(jaxic.InputError, match="another study"):
        run(made(9.0), **options)


def test_the_same_computation_written_otherwise_resumes(tmp_path):
    """As when a new JAX traces an unchanged function to other steps."""
    first = run(checkpoint=tmp_path)
    again = run(lambda key: changed(d := generate(key), y=2 * d.y / 2), checkpoint=tmp_path)
    assert_array_equal(again.value["ipwic"], first.value["ipwic"])


def test_an_edited_statistic_is_computed_again(tmp_path):
    first = run(checkpoint=tmp_path, statistic=lambda score, data: data.y.mean())
    again = run(checkpoint=tmp_path, statistic=lambda score, data: data.y.mean() + 1)
    assert_allclose(again.statistic["ipwic"], first.statistic["ipwic"] + 1)


def test_a_statistic_of_any_type_is_missing_where_a_replication_failed():
    def sometimes_untreated(key):
        data = generate(key)
        return changed(data, treatment=data.treatment & (data.y[0] > 0))

    with pytest.warns(jaxic.JaxicWarning):
        study = run(sometimes_untreated, masks=[[1, 1]], statistic=lambda s, d: s.theta[1] > 0)
    failed = np.isnan(study.theta["ipwic"][:, 1])
    assert 0 < failed.sum() < len(failed)
    assert_array_equal(np.isnan(study.statistic["ipwic"]), failed)


def test_a_full_disk_names_the_folder_and_loses_nothing(tmp_path):
    options = {"chunk_size": 4, "checkpoint": tmp_path / "kept"}
    first = run(replications=4, **options)
    full = mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with full, pytest.raises(OSError, match="kept: No space left"):
        run(replications=8, **options)
    assert_array_equal(run(replications=8, **options).value["ipwic"][:4], first.value["ipwic"])
