"""Users' functions: traced at every call, known by their trace, and named in every complaint."""

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxic._base.errors import InputError, JaxicError, first_line
from jaxic._base.types import Function, PyTree
from jaxic._runtime.dataflow import has_reused_parts, holds, logs_a_power, rounding_decides
from jaxic._runtime.fingerprint import LIVE_RULES, Fingerprint, fingerprint
from jaxic._runtime.reverse_rules import forward_differentiable
from jaxic._runtime.trees import is_traced, shapes_of

_REMEMBERED = 256
# Under a new value of this, JAX reuses none of its earlier traces.
_OCCASION, _OCCASIONS = jax.make_user_context(), itertools.count()
_ADVICE = (
    "Check its arguments and their shapes, and write it with jax.numpy, using jnp.where in place "
    "of `if`."
)
WHAT_Z_HOLDS = (
    "With a formula, z is the confounders' design row, which starts with an intercept: add none "
    "in your function, or write confounders='0 + ...'. With arrays, z is as you gave it."
)


def checked_function(function: object, role: str) -> Function:
    """`function`, made hashable if it is not, so that a model can be an argument of `jit`."""
    if not callable(function):
        raise InputError(f"{role} must be a function, not {type(function).__name__}.")
    return functools.partial(function) if type(function).__hash__ is None else function


def describe(function: Function, role: str) -> str:
    """How a message names a user's function: by its role, and by its own name if that differs."""
    name = getattr(getattr(function, "func", function), "__name__", "<lambda>")
    return role if name in (role, "<lambda>") else f"{role} ({name})"


@dataclasses.dataclass(init=False, unsafe_hash=True)
class Bound:
    """One of jaxic's own functions, with its settings. It reads nothing else, so is not traced."""

    identifying_parts: Hashable

    def __init__(self, function: Function, *settings: Hashable) -> None:
        self.func, self.settings, self.identifying_parts = function, settings, (function, settings)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _jitted(self)(*args, **kwargs)


@functools.lru_cache(maxsize=_REMEMBERED)
def _jitted(bound: Bound) -> Any:
    return jax.jit(functools.partial(bound.func, *bound.settings), inline=True)


class Trace:
    """What a function computes from its arguments and the arrays that it closes over."""

    def __init__(self, jaxpr: Any, results: PyTree, identity: Fingerprint) -> None:
        self.jaxpr, self.results, self.identifying_parts = jaxpr, results, identity
        self._structure: Any = jax.tree.structure(results)
        self._is_live = holds(jaxpr, LIVE_RULES)

        def flat(*arrays: Any) -> list[Any]:
            count = len(arrays) - len(jaxpr.invars)
            return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])

        def evaluate(constants: list[Any], leaves: list[Any]) -> list[Any]:
            wanted = [variable.aval.shape for variable in jaxpr.invars]
            assert [leaf.shape for leaf in leaves] == wanted, "traced for other shapes"
            if self._is_live:
                return forward_differentiable(flat)(*constants, *leaves)
            return flat(*constants, *leaves)

        # The CPU rewriter knows these names, and keeps the rounding of every step inside them.
        if exact := rounding_decides(jaxpr):
            evaluate.__name__ = "whole" if logs_a_power(jaxpr) else "as_written"
        self._evaluate = jax.jit(evaluate, inline=not exact)

    def apply(self, constants: list[Any], arguments: PyTree) -> PyTree:
        return self._structure.unflatten(self._evaluate(constants, jax.tree.leaves(arguments)))

    @property
    def key(self) -> Hashable:
        return self.identifying_parts, self._structure

    def has_changed(self) -> bool:
        """Whether a backward rule, which is no part of the trace, now computes something else."""
        return (
            self._is_live
            and _identity(self.jaxpr, self.results).digest != self.identifying_parts.digest
        )

    def __eq__(self, other: object) -> bool:
        # Another trace's backward rule may have changed since, so no cache may hand that back.
        return self is other or (
            isinstance(other, Trace) and not self._is_live and self.key == other.key
        )

    def __hash__(self) -> int:
        return hash(self.identifying_parts)


def _identity(jaxpr: Jaxpr, results: PyTree) -> Fingerprint:
    """The trace's fingerprint, with any backward rule as it stands now."""
    with _OCCASION(next(_OCCASIONS)) if holds(jaxpr, LIVE_RULES) else contextlib.nullcontext():
        return fingerprint((jaxpr, jax.tree.structure(results)))


def check_unchanged(structure: Any) -> None:
    """Raise if a function in a tree of this structure is no longer what its trace says."""
    _, content = structure.node_data() or (None, None)
    if isinstance(content, Trace) and content.has_changed():
        raise JaxicError(
            "A custom_vjp rule computes something else now than when this analysis began, as it "
            "reads a value that has changed. Run the analysis again."
        )
    for child in structure.children():
        check_unchanged(child)


class _Source(NamedTuple):
    function: Function
    name: str
    arguments: PyTree


@jax.tree_util.register_pytree_node_class
class Traced:
    """A user's function as it stood at one call. The arrays that it closes over are its leaves."""

    def __init__(self, trace: Trace, constants: list[Any], source: _Source | None = None) -> None:
        # The source is for messages and pickles. No cache holds it, since it may hold a tracer.
        self.trace, self.constants, self._source = trace, constants, source

    @property
    def func(self) -> Function | None:
        return self._source and getattr(self._source.function, "func", self._source.function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.trace.apply(self.constants, (args, kwargs))

    def tree_flatten(self) -> tuple[list[Any], Trace]:
        return self.constants, self.trace

    @classmethod
    def tree_unflatten(cls, trace: Trace, constants: Any) -> "Traced":
        return cls(trace, list(constants))

    def __reduce__(self) -> tuple[Any, ...]:
        constants = [part if isinstance(part, np.ndarray) else None for part in self.constants]
        return _traced_again, (self._source, constants, self.trace.identifying_parts.digest)


def _traced_again(source: _Source, constants: list[Any], digest: str) -> Traced:
    with jax.enable_x64():
        again = _traced(source, _ADVICE)
    if again.trace.identifying_parts.digest != digest:
        raise JaxicError(
            f"{source.name} computes something else here than where it was pickled. Give it the "
            "same code, global variables and JAX version in both places."
        )
    pairs = zip(constants, again.constants, strict=True)
    return Traced(again.trace, [new if old is None else old for old, new in pairs], source)


def traced(function: Function, role: str, *args: Any, advice: str = _ADVICE, **kwargs: Any) -> Any:
    """`function` as it stands now, for arguments shaped like these, or an error in its name."""
    if isinstance(function, Bound | Traced):
        return function
    return _traced(_Source(function, describe(function, role), shapes_of((args, kwargs))), advice)


def advice_on(z: PyTree) -> str:
    """For a function of one unit's confounders that cannot be traced."""
    return f"{_ADVICE} Here z has {size_of(z)} entries. {WHAT_Z_HOLDS}"


def _traced(source: _Source, advice: str) -> Traced:
    def trace() -> tuple[Any, PyTree]:
        # JAX would reuse its trace of a known function, so it is given a new one.
        return jax.make_jaxpr(
            lambda args, kwargs: source.function(*args, **kwargs), return_shape=True
        )(*source.arguments)

    try:
        closed, results = trace()
        if has_reused_parts(closed.jaxpr):
            with _OCCASION(next(_OCCASIONS)):
                closed, results = trace()
        jaxpr = without_values(closed.jaxpr)
        identity = _identity(jaxpr, results)
    except JaxicError:
        raise
    except Exception as error:
        raise InputError(
            f"{source.name} could not be traced: {type(error).__name__}: {first_line(error)} "
            f"{advice}"
        ) from error
    return Traced(
        _shared(Trace(jaxpr, results, identity)),
        [_snapshot(constant) for constant in closed.consts],
        source,
    )


def without_values(jaxpr: Any) -> Jaxpr:
    """The jaxpr without the arrays that it closes over. JAX 0.12 keeps them inside it."""
    if not getattr(jaxpr, "consts", None):
        return jaxpr
    shapes = [jax.ShapeDtypeStruct(part.aval.shape, part.aval.dtype) for part in jaxpr.constvars]
    return jaxpr.with_consts(shapes)


def _snapshot(constant: jax.Array) -> jax.Array | np.ndarray:
    """A copy, so that a later edit of the user's array cannot reach a finished analysis."""
    if is_traced(constant) or jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended):
        return constant
    return np.array(constant)


_TRACES: OrderedDict[Hashable, Trace] = OrderedDict()
_LOCK = threading.Lock()


def _shared(trace: Trace) -> Trace:
    """Equal traces become one object, and so share the derivatives that JAX has cached."""
    with _LOCK:
        known = _TRACES.pop(trace.key, None)
        trace = _TRACES[trace.key] = trace if known is None or known.has_changed() else known
        if len(_TRACES) > _REMEMBERED:
            _TRACES.popitem(last=False)
    return trace


def results_of(function: Function, *args: Any, **kwargs: Any) -> PyTree:
    """The shapes that a traced function, or one of jaxic's own, returns."""
    if isinstance(function, Bound):
        return _jitted(function).eval_shape(*args, **kwargs)
    assert isinstance(function, Traced)
    return function.trace.results


def real_valued(function: Function, role: str, *args: Any, **kwargs: Any) -> Any:
    """The traced function, if it returns float64 for arguments shaped like these."""
    function = traced(function, role, *args, **kwargs)
    for leaf in jax.tree.leaves(results_of(function, *args, **kwargs)):
        if leaf.dtype != np.float64:
            name = describe(function, role)
            raise InputError(f"{name} returned {leaf.dtype}. It must compute in float64.")
    return function


def shaped(function: Function, role: str, shape: tuple[int, ...], *args: Any, **kwargs: Any) -> Any:
    """The traced function, if it returns float64 of this shape."""
    function = real_valued(function, role, *args, **kwargs)
    found = getattr(results_of(function, *args, **kwargs), "shape", "none")
    if found != shape:
        wanted = f"shape {shape}" if shape else "a scalar, shape ()"
        raise InputError(
            f"{describe(function, role)} returned shape {found} for one unit. "
            f"It must return {wanted}."
        )
    return function


def size_of(tree: PyTree) -> int:
    """How many numbers it holds."""
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(tree))
