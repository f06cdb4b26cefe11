"""`jit` for the programs that host-level calls run."""

import enum
import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxic._base.types import Function
from jaxic._cpu.rewriting import FIRST_UNTESTED_JAX, rewritten

_LARGE_ARRAY = 2**18
# From this many rows times candidates, rewriting a batch saves about the time that it takes.
_LONG_BATCH = 2**22
# With these, XLA may put a library call or a parallel loop inside a kernel, and then fail.
_FLAGS_AGAINST_REWRITING = ("_fusion_type", "xla_disable_hlo_passes")


class Effort(enum.IntEnum):
    """How much compile time a program's running time justifies."""

    BRIEF = enum.auto()
    LONG = enum.auto()
    LONG_BATCH = enum.auto()  # rewritten for the CPU too

    @classmethod
    def of_batch(cls, rows_times_candidates: int) -> "Effort":
        return cls.LONG_BATCH if rows_times_candidates >= _LONG_BATCH else cls.BRIEF

    @property
    def rewrites(self) -> bool:
        flags = os.environ.get("XLA_FLAGS", "")
        return (
            self is Effort.LONG_BATCH
            and jax.default_backend() == "cpu"
            and jax.__version_info__ < FIRST_UNTESTED_JAX
            and not any(flag in flags for flag in _FLAGS_AGAINST_REWRITING)
        )


# None of these changes a result beyond rounding. A JAX that lacks one goes without it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_prefer_vector_width": 512,
    # Products only: the library's reductions are slow over short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_CPU_OPTIONS_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    # The older emitters compile in half the time, but do not vectorise `exp`.
    Effort.BRIEF: {"xla_cpu_use_fusion_emitters": False},
    Effort.LONG: {},
    Effort.LONG_BATCH: {
        # The cores are already busy with other chunks, and a sum cut into a tree is not vectorised.
        "xla_disable_hlo_passes": (
            "cpu-parallel-task-assigner,small-while-loop-hoisting,tree_reduction_rewriter"
        ),
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    },
}


class Program:
    """A compiled function that is never called from another. It touches no device until it runs."""

    def __init__(self, function: Function, static: tuple[int, ...]) -> None:
        self.function, self.static = function, static
        self._jitted: dict[Effort, Any] = {}

    def __call__(self, *args: Any, effort: Effort = Effort.BRIEF) -> Any:
        """Large arguments raise the effort. The caller does so for work that they do not show."""
        if max(map(np.size, jax.tree.leaves(args)), default=0) >= _LARGE_ARRAY:
            effort = max(effort, Effort.LONG)
        return self.jitted(effort)(*args)

    def jitted(self, effort: Effort) -> Any:
        """Threads that ask at once get the same object, or each would compile its own."""
        return self._jitted.get(effort) or self._jitted.setdefault(effort, self._jit(effort))

    def _jit(self, effort: Effort) -> Any:
        on_cpu = jax.default_backend() == "cpu"

        @functools.wraps(self.function)
        def function(*args: Any) -> Any:
            call = functools.partial(self.function, *args)
            return rewritten(call) if effort.rewrites else call()

        wanted = _CPU_OPTIONS | _CPU_OPTIONS_BY_EFFORT[effort]
        options = dict(option for option in wanted.items() if on_cpu and _is_free(*option))
        return jax.jit(with_room(function), static_argnums=self.static, compiler_options=options)


def program(*static: int) -> Function:
    """Decorate a function whose arguments at the positions `static` select the program."""
    return lambda function: Program(function, static)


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
def _is_free(name: str, value: Any) -> bool:
    """Whether this JAX knows the option, and the user has not set it."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
