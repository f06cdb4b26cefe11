"""JAX's settings: those that a program depends on, and those that follow the work elsewhere."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

import jax

# Anything not listed counts as changing the code, so a new setting costs at most a compilation.
_HARMLESS = re.compile(
    "_log|explain|cache|traceback|dump|guard|tracer|pprint|warn|report|promotion|timeout"
)
_CARRIED: dict[str, Any] = {
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
}


def affecting_code() -> tuple[tuple[str, Any], ...]:
    """The names and values of the settings that could change a compiled program."""
    return tuple(item for item in jax.config.values.items() if _matters(item[0]))


@functools.cache
def _matters(name: str) -> bool:
    return not _HARMLESS.search(name)


def current() -> dict[str, Any]:
    """What a thread or a worker, which inherits no context, needs to compute as its caller."""
    return {name: getattr(jax.config, name) for name in _CARRIED}


@contextlib.contextmanager
def applied(settings: dict[str, Any]) -> Iterator[None]:
    """A context with float64, and with the settings from `current`. It also decorates."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64())
        for name, value in settings.items():
            stack.enter_context(_CARRIED[name](value))
        yield


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default promotion, for jaxic's steps. Users' functions were traced under their own."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
