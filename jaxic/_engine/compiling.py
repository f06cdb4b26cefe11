"""`jit` for the programs that host-level calls run."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxic._engine.trees import Function

# None of these changes a result beyond rounding. A JAX that lacks one goes without it.
_CPU: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # The rewritten programs' barriers must last until XLA has formed its kernels.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # The library's reductions are slow over short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_parallel_codegen_split_count": 4,
}
# The older emitters compile in half the time, but do not vectorise `exp`.
_BRIEF_CPU: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_BRIEF_VALUES = 2**18


class Program:
    """A compiled function that is never called from another. It touches no device until it runs."""

    def __init__(self, function: Function, static: tuple[int, ...], batched: bool) -> None:
        self.function, self.static, self.batched = with_room(function), static, batched
        self.jitted = functools.cache(self._jit)

    def _jit(self, brief: bool) -> Any:
        options = _accepted(brief) if jax.default_backend() == "cpu" else None
        return jax.jit(self.function, static_argnums=self.static, compiler_options=options)

    def __call__(self, *args: Any) -> Any:
        brief = not self.batched and max(map(np.size, jax.tree.leaves(args))) < _BRIEF_VALUES
        return self.jitted(brief)(*args)


def program(*static: int, batched: bool = False) -> Function:
    """Decorate a function whose arguments at the positions `static` select the program.

    A `batched` program runs long even on small data, so it is always compiled for speed.
    """
    return lambda function: Program(function, static, batched)


def with_room(function: Function) -> Function:
    """Before `function` is traced, drop JAX's compiled programs if they crowd the process.

    Each kernel takes memory mappings, and XLA aborts when Linux allows no more. That would end a
    process after about fifty analyses of different shapes.
    """

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        if _share_of_mappings_used() > 0.75:
            jax.clear_caches()
        return function(*args)

    return wrapped


def _share_of_mappings_used() -> float:
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


@functools.cache
def _accepted(brief: bool) -> dict[str, Any]:
    """The options that this JAX knows, less any that the user has set in XLA_FLAGS."""
    wanted = _CPU | _BRIEF_CPU if brief else _CPU
    return {name: value for name, value in wanted.items() if _is_free(name, value)}


@functools.cache
def _is_free(name: str, value: Any) -> bool:
    if name in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
