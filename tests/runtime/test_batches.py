"""Several devices, CUDA lowering, and the deadlock that batched LAPACK can cause."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import tiny_study
from helpers import assert_same_scores, python, study
from numpy.testing import assert_allclose

import jaxic
from jaxic._runtime import batches, device
from jaxic._runtime.compiling import Program

SHORT_JOBS = """
import itertools, json, jax, jaxic, numpy as np, tiny_study
from helpers import as_frame, study
data = study(lambda rng, eta: rng.poisson(np.exp(eta)))
masks = list(itertools.product([0, 1], repeat=3))
model = jaxic.Model(jaxic.Poisson(), jaxic.KnownPropensity(0.5))
values = [jaxic.score(model, data, masks, "ipwic").value]
values.append(tiny_study.run(chunk_size=None).value["ipwic"].ravel())
"""
# A study this long is rewritten for the CPU.
LONG_JOBS = """
values.append(tiny_study.run(replications=60_000, chunk_size=None).value["ipwic"][-24:].ravel())
options = {"treatment": "t", "propensity": jaxic.KnownPropensity(0.5), "criterion": "ipwic"}
values.append(jaxic.select("y ~ t + a", as_frame(data), **options).bootstrap(4).params["t"])
"""
REPORT = "print(json.dumps([jax.local_device_count(), np.concatenate(values).tolist()]))"
SCRIPT = SHORT_JOBS + LONG_JOBS + REPORT


@pytest.mark.parametrize("script", [SHORT_JOBS + REPORT, SCRIPT], ids=["short jobs", "long jobs"])
def test_several_devices_give_the_results_of_one(script, capsys):
    exec(script)
    _, one = json.loads(capsys.readouterr().out)
    count, several = json.loads(
        python("-c", script, flags="--xla_force_host_platform_device_count=3")
    )
    assert count == 3
    assert_allclose(several, one, rtol=1e-11)


@pytest.mark.long
def test_programs_lower_for_cuda_with_no_callback_or_lapack(monkeypatch):
    lowered, call = {}, Program.__call__

    def bare(leaf):  # as `Program` traces
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.Array) else leaf

    def recording(program, *args, **options):
        shapes = [a if k in program.static else jax.tree.map(bare, a) for k, a in enumerate(args)]
        traced = jax.jit(program.function, static_argnums=program.static).trace(*shapes)
        lowered[program.function.__name__] = traced.lower(lowering_platforms=("cuda",)).as_text()
        return call(program, *args, **options)

    monkeypatch.setattr(Program, "__call__", recording)
    data = study(lambda rng, eta: rng.poisson(np.exp(eta)))
    jaxic.score(jaxic.Model(jaxic.Poisson(), outcome="regression"), data, np.tri(3))
    jaxic.score(tiny_study.MODEL, data, np.tile(np.tri(3), (6, 1)), "ipwic")
    tiny_study.run()
    expected = {"fit_weights", "_bare_problem", "tabulate", "score_chunk", "replicate_chunk"}
    assert lowered.keys() == expected | {"fit_outcome"}
    for text in lowered.values():
        assert "callback" not in text
        assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cu_threefry2x32_ffi"}


@pytest.mark.long
def test_large_batches_in_a_loop_never_hang():
    code = """
import jax, jaxic, numpy as np
from benchmarks.workloads import lalonde
jax.config.update("jax_enable_x64", True)
work, model = lalonde(), jaxic.Model(jaxic.Gaussian(), jaxic.KnownPropensity(0.4))
batch = jax.jit(jax.vmap(lambda mask: jaxic.ipwic(model, work.data, mask).value))
print(all(np.isfinite(batch(np.tile(work.masks, (4, 1)))).all() for _ in range(30)))
"""
    assert python("-c", code, flags="", timeout=240).strip() == "True"


def test_threads_that_call_a_program_together_share_one_compilation(compiled):
    slow = Program(lambda x: (time.sleep(0.2), x + 1)[1], ())
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(slow, np.float32([1, 2]))) == [2, 3]
    assert len(compiled) == 1


@pytest.mark.long
def test_the_branches_that_only_a_gpu_takes(capsys):
    """The CPU is made to answer as a GPU does: its name, and a limit on its memory."""
    disguise = """
import jax
jax.default_backend = lambda: "gpu"
type(jax.devices()[0]).memory_stats = lambda self: {"bytes_limit": 2**28}
from jaxic._runtime.work import Work
Work.padded = lambda self: None
"""
    exec(SCRIPT)
    assert_allclose(
        json.loads(python("-c", disguise + SCRIPT))[1],
        json.loads(capsys.readouterr().out)[1],
        rtol=1e-9,
    )


def test_chunks_follow_the_devices_memory(monkeypatch):
    monkeypatch.setattr(device, "current", lambda: device.Accelerator(2**30))
    monkeypatch.setattr(jax, "local_device_count", lambda: 2)
    assert batches.chunk_size(2**20, 2**20) == 2 * 2**30 // 4 // 2**20
    assert batches.chunk_size(5, 2**20) == 6


@pytest.mark.long
@pytest.mark.parametrize("memory", [2**22, 80 * 10**9])
def test_an_accelerators_sizes_give_the_same_results(memory, monkeypatch, exact_shapes):
    data = study(lambda rng, eta: rng.poisson(np.exp(eta)), n=5000, cluster=np.arange(5000) // 3)
    model = jaxic.Model(jaxic.Poisson(), outcome="regression")
    exact_shapes()
    expected = jaxic.score(model, data, np.tri(3))
    monkeypatch.setattr(device, "current", lambda: device.Accelerator(memory))
    assert_same_scores(jaxic.score(model, data, np.tri(3)), expected, 1e-10)


@pytest.mark.parametrize("error", [ValueError("RESOURCE_EXHAUSTED: 8 GB"), MemoryError()])
def test_every_form_of_the_memory_error_halves_the_chunk(error):
    def run(size):
        if size > 2:
            raise error
        return size

    assert batches.Halving(8)(run) == 2


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    data, masks, call, sizes = study(), np.tile(np.tri(3), (5, 1)), Program.__call__, set()
    expected = jaxic.score(tiny_study.MODEL, data, masks, "ipwic", chunk_size=4)
    # More than the device holds, but not more than a GPU's kernel can address.
    too_much = 2**56 if jax.default_backend() == "cpu" else 2**39

    def with_little_memory(program, *args, **options):
        if program.function.__name__ == "score_chunk" and isinstance(args[-1], np.ndarray):
            sizes.add(len(args[-1]))
            if len(args[-1]) > 4:
                jax.numpy.zeros(too_much, "int8").block_until_ready()
        return call(program, *args, **options)

    monkeypatch.setattr(Program, "__call__", with_little_memory)
    assert_same_scores(jaxic.score(tiny_study.MODEL, data, masks, "ipwic", chunk_size=15), expected)
    assert sizes == {15, 7, 3}
