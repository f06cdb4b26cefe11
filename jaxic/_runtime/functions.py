"""Calling users' functions: traced once, and named in every complaint."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxic._base.errors import InputError, JaxicError, first_line
from jaxic._base.types import Function


def checked_function(function: Any, role: str) -> Function:
    """`function`, made hashable if it is not, since it keys the compiled programs."""
    if not callable(function):
        raise InputError(f"{role} must be a function, not {type(function).__name__}.")
    return functools.partial(function) if type(function).__hash__ is None else function


@functools.lru_cache(maxsize=256)
def traced_once(function: Function) -> Any:
    """Every later derivative and batch reuses the first trace of the Python body."""
    return jax.jit(function, inline=True)


def describe(function: Function, role: str) -> str:
    name = getattr(getattr(function, "func", function), "__name__", "<lambda>")
    return role if name in (role, "<lambda>") else f"{role} ({name})"


def trial(function: Function, role: str, *args: Any, **kwargs: Any) -> Any:
    """The shapes that `function` returns, or an error in its name."""
    name = describe(function, role)
    try:
        result = traced_once(function).eval_shape(*args, **kwargs)
    except JaxicError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} failed on one unit at its start values: {type(error).__name__}: "
            f"{first_line(error)} Check its arguments and their shapes, and write it with "
            "jax.numpy, using jnp.where in place of `if`."
        ) from error
    for leaf in jax.tree.leaves(result):
        if leaf.dtype != np.float64:
            raise InputError(f"{name} returned {leaf.dtype}. It must compute in float64.")
    return result


def check_shape(
    function: Function, role: str, shape: tuple[int, ...], *args: Any, **kwargs: Any
) -> None:
    found = getattr(trial(function, role, *args, **kwargs), "shape", "none")
    if found != shape:
        wanted = f"shape {shape}" if shape else "a scalar, shape ()"
        raise InputError(
            f"{describe(function, role)} returned shape {found} for one unit. "
            f"It must return {wanted}."
        )


def size_of(tree: Any) -> int:
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(tree))


class Bound:
    """Like `functools.partial`, but equal when its parts are, so compiled programs are reused."""

    def __init__(self, function: Function, *settings: Hashable) -> None:
        self.func, self.settings = function, settings

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.func(*self.settings, *args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.func, self.settings))
