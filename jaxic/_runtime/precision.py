"""float64 without touching JAX's global settings."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError, JaxicError
from jaxic._base.types import PyTree
from jaxic._runtime.trees import is_traced

P = ParamSpec("P")
T = TypeVar("T")


def require_x64(name: str) -> None:
    # Entering the context under a caller's `jit` would label float32 results as float64.
    if not jax.config.read("jax_enable_x64"):
        raise JaxicError(
            f"jaxic.{name} needs float64. Call jax.config.update('jax_enable_x64', True) first, "
            "or wrap your outermost call in `with jax.enable_x64():`. jaxic.score, fit, select "
            "and simulate do this for you."
        )


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host-level call in float64, whatever the caller's own JAX settings."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64():
            return function(*args, **kwargs)

    return wrapped


def as_float(value: Any, name: str) -> Any:
    """`value` as one float64 array: NumPy if it is concrete, JAX if it is traced."""
    if is_traced(value):
        return jnp.asarray(value, jnp.float64)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from error


def as_floats(tree: PyTree, name: str) -> PyTree:
    """Every leaf as float64. A list of plain numbers counts as one array."""
    return jax.tree.map(lambda leaf: as_float(leaf, name), tree, is_leaf=is_number_list)


def is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, int | float | np.generic) or is_number_list(item) for item in value
    )
