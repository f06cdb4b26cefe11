"""Telling XLA where its loops end, and which of them to compile as one kernel.

XLA's runtime dispatches each loop on its own, which takes longer than a pass over 200 rows. Within
one kernel, the loops follow each other as they would in C.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}

_fence = Primitive("fence")
_fence.def_impl(lambda array, *kept_alive: array)
_fence.def_abstract_eval(lambda aval, *kept_alive: aval)


def fenced(array: Array) -> Array:
    """`array`, computed into memory by a loop of its own.

    XLA removes an `optimization_barrier` before it forms its loops, and aborts on one in a kernel.
    """
    return _fence.bind(array)


def _lower_fence(_: Any, array: Any, *kept_alive: Any) -> list[Any]:
    from jaxlib.mlir.dialects import mhlo, stablehlo

    return [mhlo.add_dependency(array, stablehlo.create_token())]


mlir.register_lowering(_fence, _lower_fence)


def as_one_kernel(
    function: Callable[[list[Array]], list[Array]], arrays: list[Array]
) -> list[Array]:
    """`function(arrays)`, which must close over no tracer, and call no library or callback."""
    if not arrays:
        return function(arrays)

    def kernel(arrays: list[Array]) -> tuple[list[Array], list[Array]]:
        # XLA aborts if it has simplified away every use of an argument, so each is returned too.
        return function(arrays), [fenced(array) for array in arrays]

    (first, *rest), returned = jax.jit(kernel)(arrays)
    return [_fence.bind(first, *set_xla_metadata(returned, **_ONE_KERNEL)), *rest]
