"""What the main jobs would ask of an H100, from its compiler alone. Nothing runs on a GPU.

It needs `jax[cuda13]`, which is large, so give it an environment of its own. Then run
`python -m benchmarks.gpu_plan`.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import contextlib
import re
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxic
from benchmarks import tables, times
from benchmarks.workloads import costs, lalonde, mailing
from jaxic._base.method import checked_method
from jaxic._models.binding import bind
from jaxic._runtime import device
from jaxic._runtime.compiling import Program
from jaxic._search.job import job_for
from jaxic._search.preparation import anticipated
from jaxic._search.scorer import Scorer

MEMORY = 80 * 10**9
_H100 = f"""
platform_name: "CUDA" device_description_str: "H100"
dnn_version_info {{major: 9}} runtime_version {{major: 13}}
gpu_device_info {{
  cuda_compute_capability: {{major: 9}} core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: {MEMORY} memory_bandwidth: 3350000000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}"""
_KERNEL = re.compile(r" (fusion|custom-call|copy|sort)\(")


def jobs() -> Iterator[tuple[str, jaxic.Model, jaxic.Data, np.ndarray]]:
    for name, family, work in (
        ("LaLonde, linear", jaxic.Gaussian(), lalonde()),
        ("64,000 rows, logistic", jaxic.Binomial(), mailing()),
        ("1,000,000 rows, logistic", jaxic.Binomial(), mailing(1_000_000)),
        ("16,000 rows, gamma", jaxic.Gamma(), costs()),
    ):
        yield name, jaxic.Model(family, outcome="regression"), work.data, work.masks
    rows = jaxic.datasets.visits(20_000, 10)
    terms = " + ".join(f"I(age**{k} * visit**{j})" for k in range(3) for j in range(3) if k + j)
    for name, ready in {
        "a history of 20,000 people": jaxic.prepare(f"event ~ drug + {terms}", rows, **tables.LONG),
        "Surv, 10,000 people": jaxic.prepare(times.FORMULA, times.people(10_000), **times.OPTIONS),
    }.items():
        yield name, ready.model, ready.data, ready.masks


def planned(model: jaxic.Model, data: jaxic.Data, count: int) -> tuple[Scorer, Program, tuple]:
    """The job's scorer, and the call that scores one chunk."""
    calls = []

    def shapes_only(program: Program, *args: Any, rewrite: bool = False) -> Any:
        calls.append((program, args))
        return jax.jit(program.function, static_argnums=program.static).eval_shape(*args)

    method = checked_method("ipwic" if model.outcome is None else "dric")
    bound, units = bind(model, data, method)
    with mock.patch.object(Program, "__call__", shapes_only):
        shapes = anticipated(job_for(bound, units, method, count))
        return Scorer(shapes, ("value", "theta", "status"), count), *calls[-1]


def planned_study() -> tuple[Program, tuple]:
    """The call that scores one chunk of a study of `Surv` tables."""
    formula, table, options = tables.STUDIES["Surv"]
    ready = jaxic.prepare(formula, table(0), **options)
    stopped = mock.patch.object(Program, "__call__", autospec=True, side_effect=InterruptedError)
    with stopped as called, contextlib.suppress(InterruptedError):
        jaxic.simulate(table, ready, replications=256, rng="numpy", report={"effects": {}})
    program, *args = called.call_args.args
    return program, (*args,)


def row(name: str, program: Program, args: tuple, chunks: int, size: int, estimate: str) -> str:
    """XLA counts arithmetic and bytes before it fuses kernels, and each loop's body once."""
    card = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(card.devices[0])

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=there)

    function = jax.jit(program.function, static_argnums=program.static)
    on_card = [a if k in program.static else jax.tree.map(placed, a) for k, a in enumerate(args)]
    # Triton's products are tuned by running them, which needs the card.
    compiled = function.lower(*on_card).compile({"xla_gpu_enable_triton_gemm": False})
    memory, cost = compiled.memory_analysis(), function.lower(*args).cost_analysis()
    peak, (step, rest) = (
        memory.temp_size_in_bytes + memory.argument_size_in_bytes,
        launches(compiled.as_text()),
    )
    return (
        f"| {name} | {chunks} of {size} | {chunks * step} | {chunks * rest} | {peak / 1e9:.2f} GB "
        f"| {estimate} | {cost['flops'] / 1e9:.1f} | {cost['bytes accessed'] / 1e9:.1f} |"
    )


def launches(text: str) -> tuple[int, int]:
    """The kernel launches of one Newton step, and those outside Newton's loop.

    Newton's loop is the largest one whose number of rounds the compiler does not know.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    open_ended = [0]

    def count(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*body=(%[^\s,]+)", line):
                rounds, each = re.search(r'known_trip_count":\{"n":"(\d+)', line), count(loop[1])
                total += each * (int(rounds[1]) if rounds else 1)
                open_ended.append(0 if rounds else each)
            elif called := re.search(r" call\(.*to_apply=(%[^\s,]+)", line):
                total += count(called[1])
            else:
                total += bool(_KERNEL.search(line))
        return total

    whole = count(re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)[0])
    return max(open_ended), whole - max(open_ended)


def main() -> None:
    sizes = device.Accelerator(MEMORY)
    print(
        "| Job | Chunks | Launches a Newton step | Other launches | Peak | Estimate | GFLOP | GB "
        "moved |"
    )
    print("|---" * 8 + "|")
    with jax.enable_x64(), mock.patch.object(device, "current", lambda: sizes):
        for name, model, data, masks in jobs():
            scorer, *call = planned(model, data, len(masks))
            work, chunks = scorer.job.work, -(-len(masks) // scorer.size)
            estimate = f"{(scorer.size * work.candidate_bytes + work.data_bytes) / 1e9:.2f} GB"
            print(row(name, *call, chunks, scorer.size, estimate), flush=True)
        program, args = planned_study()
        size = jax.tree.leaves(args[3])[0].shape[1]
        print(row("a study of Surv, 500 people", program, args, 1, size, ""))


if __name__ == "__main__":
    main()
