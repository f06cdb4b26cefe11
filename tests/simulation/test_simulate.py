"""Simulation studies: their numbers, their reproducibility, executors and checkpoints."""

import json
import multiprocessing
import os
import signal
from concurrent.futures import Executor, ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tiny_study import MASKS, MODEL, generate, run

import jaxic
from examples.paper import __main__ as paper
from examples.paper import continuous
from jaxic._runtime import device
from jaxic._simulation.chunks import Chunks


@pytest.fixture(scope="module")
def baseline():
    return run()


@pytest.mark.long
def test_the_papers_first_study():
    rows = paper.PUBLISHED.query("n == 200 and d == 1 and theta == 1")
    table = paper.paper_tables(1000, rows)["continuous selection"].set_index("criterion")
    # Measured by an independent NumPy implementation: excess risk, and % choosing model 5.
    expected = {
        "ipwic": (3.42, 66.8),
        "qicw": (3.86, 45.1),
        "dric": (2.92, 65.2),
        "qicw_dr": (3.17, 49.3),
    }
    for name, (risk, chosen) in expected.items():
        found, _, error, _ = table.loc[name, "risk"].split()
        assert abs(float(found) - risk) < 3.5 * float(error)
        assert abs(float(table.loc[name, "% 5"].split()[0]) - chosen) < 3.5 * 1.6


@pytest.mark.long
def test_small_sample_penalties_track_the_true_bias():
    criteria = {name: {"small_sample": True} for name in ("ipwic", "dric")}
    grid = {"d": [0, 1], "theta": [0.5], "alpha": [0], "beta": [0]}
    masks = continuous.MASKS[[continuous.TRUE_MODEL]]
    table = jaxic.simulate(
        continuous.generator(100), continuous.model, masks, criteria, 2000, grid=grid
    ).table
    true = np.array([4.32, 3.68, 8.40, 7.26])  # from the independent implementation
    assert (abs(table["bias"] - true) < 3.5 * table["bias_se"]).all()
    assert (abs(table["penalty"] / true - 1) < 0.04 + 2 * table["penalty_se"] / true).all()


def test_a_replication_is_a_call_of_score(baseline, x64):
    key = jax.random.key(7)
    for part in (0, 5, 0):
        key = jax.random.fold_in(key, part)
    alone = jaxic.score(MODEL, generate(key), MASKS, "ipwic")
    assert_allclose(baseline.value["ipwic"][5], alone.value, rtol=1e-12)
    assert baseline.selected["ipwic"][5] == alone.value.argmin()
    assert (baseline.selected["ipwic"].shape, baseline.penalty["qicw"].shape) == ((24,), (24, 2))


@pytest.mark.long
def test_chunk_size_and_count_change_no_replication(baseline):
    other = run(replications=10, chunk_size=3)
    assert_allclose(other.value["ipwic"], baseline.value["ipwic"][:10], rtol=1e-12)
    in_rounds, at_once = (run(replications=1100, chunk_size=size) for size in (None, 1100))
    assert_allclose(in_rounds.value["ipwic"], at_once.value["ipwic"], rtol=1e-12)


@pytest.mark.parametrize(("count", "later"), [(1, 0), (3000, 0), (3000, 9000), (1001, 50)])
def test_chunks_cover_a_study_once_and_shrink_at_its_end(monkeypatch, count, later):
    monkeypatch.setattr(device, "thread_count", lambda: 2)
    indices = 3 * np.arange(count)
    parts = list(Chunks(batch=16, largest=500, smallest=40).of(indices, later))
    assert_array_equal(np.concatenate(parts), indices)
    sizes = [len(part) for part in parts]
    assert sizes == sorted(sizes, reverse=True)
    assert all(40 <= size <= 500 for size in sizes[:-1])
    assert sizes[-1] == 500 if later == 9000 else sizes[-1] <= 40


def test_without_test_samples_the_biases_are_ordinary_arrays_of_nan():
    study = run()
    for values in (study.bias["ipwic"], study.excess_risk["qicw"]):
        assert values.shape == (24, 2)
        assert np.isnan(values).all()
    study.bias["ipwic"][0, 0] = 0
    assert np.isfinite(study.bias["ipwic"]).sum() == 1
    assert np.isnan(study.excess_risk["ipwic"]).all()


def test_a_grid_compiles_once_and_failures_are_counted():
    traces = []

    def sometimes_broken(key, share):
        traces.append(share)
        data = generate(key)
        y = jnp.where(jax.random.uniform(key) < share, jnp.nan, data.y)
        return jaxic.Data(y, data.treatment, data.x)

    with pytest.warns(jaxic.JaxicWarning, match="every candidate failed"):
        study = run(sometimes_broken, grid={"share": [0, 0.5, 1]})
    failed = (study.selected["ipwic"] == -1).sum(1)
    assert failed[0] == 0 < failed[1] < failed[2] == 24
    assert study.summary().query("criterion == 'ipwic'")["failed"].tolist() == failed.tolist()
    assert len(traces) <= 2


def test_an_interrupted_study_resumes_with_identical_results(baseline, tmp_path):
    class Interrupted(Executor):
        def submit(self, *args):
            raise KeyboardInterrupt

    run(replications=8, checkpoint=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, executor=Interrupted())
    earlier = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert_array_equal(run(checkpoint=tmp_path).value["ipwic"], baseline.value["ipwic"])
    assert {path: path.stat().st_mtime_ns for path in earlier} == earlier
    assert run(checkpoint=tmp_path, executor=Interrupted()).table.equals(baseline.table)

    other_model = jaxic.Model(MODEL.likelihood, jaxic.KnownPropensity(0.4))
    for change in ({"seed": 8}, {"model": other_model}):
        with pytest.raises(jaxic.InputError, match="another study"):
            run(checkpoint=tmp_path, **change)
    min(tmp_path.glob("*.npz")).write_bytes(b"PK half a file")
    with pytest.raises(jaxic.InputError, match="damaged"):
        run(checkpoint=tmp_path)
    manifest = tmp_path / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(jaxic.InputError, match="format 99"):
        run(checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:::distributed")
@pytest.mark.long
def test_a_dask_worker_killed_part_way(baseline, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        Client(cluster) as client,
    ):
        victims, inner = [min(client.run(os.getpid).values())], client.get_executor()

        class Sabotaged(Executor):
            def submit(self, *args):
                future = inner.submit(*args)
                future.add_done_callback(
                    lambda _: victims and os.kill(victims.pop(), signal.SIGKILL)
                )
                return future

        study = run(replications=400, executor=Sabotaged())
    assert not victims
    assert_allclose(study.value["ipwic"], run(replications=400).value["ipwic"], rtol=1e-12)


def test_bad_arguments():
    forking = ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"))
    cases = {
        "spawn": {"executor": forking},
        "Did you mean 'qicw_dr'": {"criteria": ["qicwdr"]},
        "must return a jaxic.Data": {"generator": lambda key: 1.0},
        "could not be traced": {"grid": {"unknown": [1]}},
        "replications must be": {"replications": 0},
    }
    for message, options in cases.items():
        with pytest.raises(jaxic.InputError, match=message):
            run(**options)
