"""Pytree helpers, and a base class whose instances pass through `jit` and `vmap`."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxic._base.types import PyTree

T = TypeVar("T")


class Node:
    """A pytree whose children are its `_traced` attributes, except any that is a name or function.

    All its other attributes are static, so they select the compiled program.
    """

    _traced: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Hashable]:
        fields = vars(self)
        traced = tuple(name for name in self._traced if not _is_static(fields[name]))
        static = tuple(item for item in sorted(fields.items()) if item[0] not in traced)
        return [fields[name] for name in traced], (traced, static)

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        traced, static = layout
        node = object.__new__(cls)
        vars(node).update(static, **dict(zip(traced, children, strict=True)))
        return node

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def _is_static(value: Any) -> bool:
    return isinstance(value, str | bool) or (callable(value) and not hasattr(value, "tree_flatten"))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def to_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: PyTree) -> jax.Array:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])).all()


def row_count(rows: PyTree) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def one_row(rows: PyTree) -> PyTree:
    """The shapes of one row, for tracing a function without running it."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), _dtype(leaf)), tree)


def _dtype(leaf: np.ndarray | jax.Array) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype


def by_shapes(function: Callable[..., T]) -> Callable[..., T]:
    """Remember an answer that depends on structure and shapes alone. No value is seen or kept."""

    @functools.lru_cache(maxsize=256)
    def remembered(structure: Any, leaves: tuple[Any, ...]) -> T:
        return function(*structure.unflatten(leaves))

    @functools.wraps(function)
    def wrapped(*args: PyTree) -> T:
        leaves, structure = jax.tree.flatten(shapes_of(args))
        return remembered(structure, tuple(leaves))

    return wrapped


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> jax.Array:
    """The status of the first (condition, status) pair that holds, or 0."""
    status = jnp.int32(0)
    for condition, case in reversed(cases):
        status = jnp.where(condition, jnp.int32(case), status)
    return status


class ModelPart(Node):
    """A function of the user's, with its settings. `_bound_to` traces it for one unit's shapes."""

    _bound_to: Callable[..., Any]

    def bound_to(self, *arguments: Any) -> Any:
        """For jaxic's own use. It stays only because version 0.2.0 showed it."""
        return self._bound_to(*arguments)
