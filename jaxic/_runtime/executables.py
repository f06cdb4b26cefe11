"""Turning a lowered or a stored program into one that runs, without holding up the caller."""

import atexit
import contextlib
import gc
import io
import logging
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.stages import Compiled, Lowered

from jaxic._base.types import Function, PyTree
from jaxic._runtime import settings, store
from jaxic._runtime.device import core_count

_LOG = logging.getLogger("jaxic")
_GRACE_SECONDS = 0.5
_RUNNING: set[threading.Thread] = set()
# More at once would only take more memory, and delay the program that is needed first.
_COMPILERS = threading.Semaphore(core_count())


class Executable(NamedTuple):
    """It takes and returns flat lists. `results` has their shapes and structure."""

    results: PyTree
    compiled: Future[Function]
    untried: str | None = None  # the key of a stored one that has yet to run in this process


def compiled(
    lowered: Lowered, results: PyTree, options: dict[str, Any], key: str | None
) -> Executable:
    """Start compiling `lowered`. If there is a `key`, the result goes into the store."""
    key = None if _has_jaxs_own_cache() else key

    def build() -> Compiled:
        with _COMPILERS:
            program = lowered.compile(options)
        if key is not None and (content := _serialized(program, results)):
            store.save(key, content)
        return program

    return Executable(results, _in_background(build))


def _has_jaxs_own_cache() -> bool:
    """A program that comes from that cache runs, but is serialised without its machine code."""
    names = ("jax_compilation_cache_dir", "jax_enable_compilation_cache")
    return all(map(jax.config.values.get, names))


def stored(key: str) -> Executable | None:
    """Start loading the store's program of that name, if it has one that can be read."""
    if (content := store.load(key)) is None:
        return None
    try:
        structure, shapes, ids, parts = pickle.loads(content)
    except Exception as error:  # such as a class of the user's that has since gone
        _LOG.info("Cannot read a stored program: %r", error)
        store.discard(key)
        return None
    if b"lapack_" in content:  # JAX loads LAPACK when it lowers a call, and crashes without it
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))

    def load() -> Function:
        from jax.experimental.serialize_executable import deserialize_and_load

        by_id = {device.id: device for device in jax.local_devices()}
        code, arguments, results = parts
        devices = [by_id[k] for k in ids]
        return deserialize_and_load(code, arguments, results, execution_devices=devices)

    results = structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
    return Executable(results, _in_background(load), key)


def _serialized(program: Any, results: PyTree) -> bytes | None:
    try:
        from jax.experimental.serialize_executable import serialize

        leaves, structure = jax.tree.flatten(results)
        ids = [device.id for device in program.runtime_executable().local_devices()]
        shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        return pickle.dumps((structure, shapes, ids, serialize(program)))
    except Exception as error:  # the serialiser is experimental, and some programs have no form
        _LOG.info("Cannot serialise a program: %r", error)
        return None


def _in_background(task: Callable[[], Function]) -> Future[Function]:
    """XLA holds no lock of Python's, so the next program is traced meanwhile, and Ctrl-C works."""
    future: Future[Function] = Future()
    task = settings.applied(settings.current())(task)

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
        finally:
            _RUNNING.discard(thread)

    thread = threading.Thread(target=run, name="jaxic-compile", daemon=True)
    _RUNNING.add(thread)
    thread.start()
    return future


def finished(executable: Executable) -> Function:
    """Wait for its compiled form, but not past a Ctrl-C, which would hold up the exit."""
    while not (executable.compiled.done() or wait([executable.compiled], timeout=0.2).done):
        if _is_interrupted():
            raise KeyboardInterrupt
    return executable.compiled.result()


def _is_interrupted() -> bool:
    """Whether Python is exiting after a Ctrl-C that nothing caught."""
    is_script = not (hasattr(sys, "ps1") or "IPython" in sys.modules)
    return is_script and isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)


@atexit.register
def _finish() -> None:
    """XLA crashes if Python is torn down under it. After Ctrl-C, end by the signal instead."""
    for thread in [*_RUNNING]:
        if thread.is_alive():
            thread.join(_GRACE_SECONDS if _is_interrupted() else None)
        if thread.is_alive():
            for stream in (each for each in gc.get_objects() if issubclass(type(each), io.IOBase)):
                with contextlib.suppress(Exception):
                    stream.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
