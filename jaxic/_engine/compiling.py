"""`jit` for the programs that host-level calls run."""

import functools
from typing import Any

import jax

from jaxic._engine.trees import Function

# Where XLA still has its older CPU emitters, they compile in two thirds of the time.
_QUICK_CPU: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


class Program:
    """A compiled function that is never called from another. It touches no device until it runs."""

    def __init__(self, function: Function, static: tuple[int, ...]) -> None:
        self.function, self.static = function, static

    @functools.cached_property
    def jitted(self) -> Any:
        return jax.jit(self.function, static_argnums=self.static, compiler_options=_options())

    def __call__(self, *args: Any) -> Any:
        return self.jitted(*args)


def program(*static: int) -> Function:
    """Decorate a function whose arguments at the positions `static` select the program."""
    return lambda function: Program(function, static)


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_CPU)
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK_CPU
