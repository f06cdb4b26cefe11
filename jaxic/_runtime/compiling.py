"""The programs that host-level calls run: found in memory, found in the store, or compiled."""

import contextlib
import functools
import gc
import logging
import os
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from jaxic._base.types import Function, PyTree
from jaxic._runtime import device, executables, rewriter, settings, store, versions
from jaxic._runtime.executables import Executable
from jaxic._runtime.fingerprint import fingerprint
from jaxic._runtime.functions import check_unchanged

# None of these changes a result beyond rounding. A JAX that lacks one goes without it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_prefer_vector_width": 512,
    # Products only: the library's reductions are slow over short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_AS_WRITTEN = {
    # The older emitters compile in half the time, and their code is as quick.
    "xla_cpu_use_fusion_emitters": False,
    # It would cut each sum into several kernels, though sums run over short blocks already.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_REWRITTEN = {
    # The cores are already busy with other chunks, and a sum cut into a tree is not vectorised.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,small-while-loop-hoisting,tree_reduction_rewriter"
    ),
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


class _Variant(NamedTuple):
    """All that selects a program's code within one process."""

    function: Function
    static: tuple[tuple[int, Hashable], ...]
    structure: Any
    shapes: tuple[tuple[Any, ...], ...]
    rewrite: bool
    settings: Hashable


_EXECUTABLES: dict[_Variant, Executable] = {}
_LOCK = threading.RLock()
_LOG = logging.getLogger("jaxic")


class Program:
    """A compiled function that is never called from another, and that returns no function.

    Given a `ShapeDtypeStruct` in place of any array, it only starts compiling, and returns the
    shapes of its results. The next program can then be traced in the meantime.

    Its results go to NumPy or to another program. In JAX 0.12, those of a stored program have a
    type that equals no other, so a plain `jit` or `grad` can fail on them.
    """

    def __init__(self, function: Function, static: tuple[int, ...]) -> None:
        self.function, self.static = function, static

    def __call__(self, *args: PyTree, rewrite: bool = False) -> Any:
        """`function(*args)`. `rewrite` asks for the CPU rewriter, wherever that may run."""
        traced = [None if k in self.static else arg for k, arg in enumerate(args)]
        leaves, structure = jax.tree.flatten(traced)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        variant = _Variant(
            self.function,
            tuple((k, args[k]) for k in self.static),
            structure,
            tuple((leaf.shape, leaf.dtype, _spread(leaf)) for leaf in leaves),
            rewrite and rewriter.usable(),
            (settings.affecting_code(), repr(device.current()), versions.is_tested()),
        )
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
            return _executable(variant).results
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with settings.usual_promotion():
                return self.function(*args)
        return _run(variant, _executable(variant), leaves)


def _run(variant: _Variant, executable: Executable, leaves: list[Array]) -> PyTree:
    """A stored program that does not load or run leaves the store, and is compiled afresh."""
    try:
        results = executables.finished(executable)(*leaves)
        if executable.untried is not None:
            jax.block_until_ready(results)
            _EXECUTABLES[variant] = executable._replace(untried=None)
    except Exception as error:
        if executable.untried is not None:
            _LOG.info("Cannot run a stored program: %r", error)
            store.discard(executable.untried)
            return _run(variant, _executable(variant, unusable=executable), leaves)
        if executable.compiled.exception():  # so that the next call tries to compile again
            _EXECUTABLES.pop(variant, None)
        raise
    return jax.tree.unflatten(jax.tree.structure(executable.results), results)


def _executable(variant: _Variant, unusable: Executable | None = None) -> Executable:
    """The one in memory, or else the one in the store, or else a new one."""
    if (found := _EXECUTABLES.get(variant, unusable)) is unusable:
        with _LOCK:  # or each thread that asks would compile its own
            if (found := _EXECUTABLES.get(variant, unusable)) is unusable:
                _make_room()
                key = _key(variant)
                found = executables.stored(key) if key and unusable is None else None
                found = _EXECUTABLES[variant] = found or _compiled(variant, key)
    return cast(Executable, found)


def program(*static: int) -> Function:
    """Decorate a function whose arguments at the positions `static` select the program."""
    return lambda function: Program(function, static)


def transformable(*static: int) -> Function:
    """Plain `jit`, for a function that users may call under transformations of their own."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def body(*args: Any) -> Any:
            _make_room()
            with settings.usual_promotion():
                return function(*args)

        return jax.jit(body, static_argnums=static)

    return decorate


def _spread(leaf: np.ndarray | jax.Array) -> NamedSharding | None:
    sharding = getattr(leaf, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and sharding.num_devices > 1 else None


def _key(variant: _Variant) -> str | None:
    """Its name in the store, or None if another process could not recognise all that it reads."""
    if not versions.is_tested():
        return None
    name = (variant.function.__module__, variant.function.__qualname__)
    shapes = [(shape, str(dtype), str(sharding)) for shape, dtype, sharding in variant.shapes]
    identity = fingerprint(variant._replace(function=name, shapes=shapes))  # type: ignore[arg-type]
    unknown = identity.opaque or not name[0].startswith("jaxic.") or store.folder() is None
    return None if unknown else store.key_for(identity.digest)


def _compiled(variant: _Variant, key: str | None) -> Executable:
    """Trace the program now, and compile it in the background, to be stored under `key`."""
    check_unchanged(variant.structure)
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        args = variant.structure.unflatten(leaves)
        for position, value in variant.static:
            args[position] = value
        call = functools.partial(variant.function, *args)
        results = rewriter.applied(call) if variant.rewrite else call()
        structures.append(jax.tree.structure(results))
        return jax.tree.leaves(results)

    flat.__name__ = variant.function.__name__
    shapes = [jax.ShapeDtypeStruct(s, dtype, sharding=on) for s, dtype, on in variant.shapes]
    with settings.usual_promotion(), _collector_paused():
        lowered = jax.jit(flat).lower(*shapes)
    results = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in lowered.out_info)
    wanted = _CPU_OPTIONS | (_REWRITTEN if variant.rewrite else _AS_WRITTEN)
    on_cpu = jax.default_backend() == "cpu"
    options = dict(option for option in wanted.items() if on_cpu and _is_free(*option))
    return executables.compiled(lowered, jax.tree.unflatten(structures[0], results), options, key)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes a million objects that stay alive, and Python would scan them repeatedly."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _make_room() -> None:
    """Drop the compiled programs if they crowd the process.

    Each kernel takes memory mappings, and XLA aborts when Linux allows no more. That would end a
    process after about fifty analyses of different kinds.
    """
    if _share_of_mappings_used() > 0.75:
        _EXECUTABLES.clear()
        jax.clear_caches()
        gc.collect()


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
