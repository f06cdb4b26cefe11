"""Timing and reporting that the benchmarks share."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

os.environ["JAXIC_CACHE_DIR"] = ""  # so that a first call includes its compilation


class Timed(NamedTuple):
    first: float  # includes tracing and compilation
    warm: float
    result: Any
    processor: float  # the warm call's time, summed over the cores


def timed(function: Callable[[], Any], repeats: int) -> Timed:
    """The first call, and the quickest of `repeats` more."""
    seconds = []
    for _ in range(repeats + 1):
        start, used = time.perf_counter(), time.process_time()
        result = function()
        seconds.append((time.perf_counter() - start, time.process_time() - used))
    warm, processor = min(seconds[1:] or seconds)
    return Timed(seconds[0][0], warm, result, processor)


def with_the_best_threads(function: Callable[[], Any]) -> Callable[[], Any]:
    """A NumPy baseline, with one BLAS thread or with all, whichever is quicker."""
    from threadpoolctl import ThreadpoolController

    alone = ThreadpoolController().wrap(limits=1)(function)
    return min(alone, function, key=lambda own: timed(own, 1).warm)


def in_turn(functions: list[Callable[[], Any]], repeats: int, burst: int = 0) -> list[list[float]]:
    """Each function's times. They alternate, so that a slow spell of the machine hits them all.

    With `burst`, a turn's time is the quickest of that many more calls, on warm caches.
    """
    rounds = [[timed(function, burst).warm for function in functions] for _ in range(repeats)]
    return [list(times) for times in zip(*rounds, strict=True)]


def machine() -> str:
    devices = jax.local_devices()
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {len(devices)} x {devices[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def in_new_process(module: str, *arguments: object, **environment: str) -> Any:
    """What `python -m module --measure ...` prints as JSON."""
    command = [sys.executable, "-m", module, "--measure", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
