"""What a computation is, as a digest that is the same in every process.

Whatever is not fully understood is kept as an object and compared by identity. A program that
depends on one is never stored.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import sys
import weakref
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxic._runtime import versions
from jaxic._runtime.dataflow import holds

_PLAIN = (str, bytes, int, float, complex, type(None), enum.Enum, np.dtype, jax.Device)
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# JAX keeps a backward rule as a Python function, and calls it whenever it is needed.
LIVE_RULES = frozenset({"custom_vjp_call"})
_MOST_NESTED_RULES = 5  # no program takes more derivatives than this
_NO_MORE_RULES = frozenset(map(str, range(_MOST_NESTED_RULES)))


class Fingerprint(NamedTuple):
    digest: str
    opaque: tuple[Hashable, ...]  # the objects that the digest does not describe


class _Identity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def fingerprint(value: Any) -> Fingerprint:
    """Of a jaxpr, a tree's structure, or plain values that hold them."""
    return _Reader(frozenset()).fingerprint(value)


# JAX hands out the same jaxpr for every call of a jitted function, as most of its own are.
_KNOWN: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


class _Reader:
    """Writes a value out as text. `rules_open` are the custom derivatives that it is inside."""

    def __init__(self, rules_open: frozenset[str]) -> None:
        self._rules_open = rules_open
        self._opaque: list[Hashable] = []

    def fingerprint(self, value: Any) -> Fingerprint:
        text = self._jaxpr(value) if isinstance(value, core.Jaxpr) else self._text(value)
        return Fingerprint(hashlib.sha256(text.encode()).hexdigest(), tuple(self._opaque))

    def _text(self, value: Any) -> str:
        if isinstance(value, Fingerprint):
            self._opaque += value.opaque
            return value.digest
        if isinstance(value, np.ndarray | np.generic) or _is_concrete(value):
            return _array(value)
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self._text, value))})"
        if isinstance(value, set | frozenset):
            return f"{{{','.join(sorted(map(self._text, value)))}}}"
        if isinstance(value, Mapping):
            return self._text(sorted(value.items(), key=lambda item: str(item[0])))
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            jaxpr = getattr(value, "jaxpr", value)
            return self._text((self._nested(jaxpr), getattr(value, "consts", ())))
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self._text((value.node_data(), value.children()))
        return self._object(value)

    def _object(self, value: Any) -> str:
        if isinstance(value, type):
            return f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"
        if hasattr(value, "identifying_parts"):
            return self._text((type(value), value.identifying_parts))
        if dataclasses.is_dataclass(value) and not callable(value):
            parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return self._text((type(value), parts))
        if name := getattr(value, "__name__", None):
            module = sys.modules.get(getattr(value, "__module__", ""))
            if module and _is_versioned(module.__name__) and getattr(module, name, None) is value:
                return f"{module.__name__}.{name}"
        elif _is_versioned(type(value).__module__) and not isinstance(value, jax.core.Tracer):
            if " at 0x" not in (text := repr(value)) and not _hides_code(value):
                return text
            if attributes := _attributes(value):
                return self._text((type(value), attributes))
        self._opaque.append(_Identity(value))
        return "?"

    def _nested(self, jaxpr: Any) -> Fingerprint:
        if self._rules_open or not versions.is_tested():
            return _Reader(self._rules_open).fingerprint(jaxpr)
        if jaxpr not in _KNOWN:
            if holds(jaxpr, LIVE_RULES):
                return fingerprint(jaxpr)
            _KNOWN[jaxpr] = fingerprint(jaxpr)
        return _KNOWN[jaxpr]

    def _jaxpr(self, jaxpr: core.Jaxpr) -> str:
        if not versions.is_tested():  # its printed form may leave something out
            self._opaque.append(_Identity(jaxpr))
            return re.sub(" at 0x[0-9a-f]+", "", str(jaxpr))
        numbers: dict[core.Var, int] = {}

        def name(variable: core.Var | core.Literal) -> str:
            if isinstance(variable, core.Literal):
                return f"{variable.aval}={self._text(variable.val)}"
            return f"{variable.aval}#{numbers.setdefault(variable, len(numbers))}"

        lines = [" ".join(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
        for step in jaxpr.eqns:
            if step.primitive not in _primitives_of_jax(len(sys.modules)):
                self._opaque.append(_Identity(step.primitive))
            is_custom = step.primitive.name in _CUSTOM_RULES
            settings = self._with_rule(step) if is_custom else self._text(step.params)
            variables = " ".join(map(name, [*step.invars, *step.outvars]))
            lines.append(f"{step.primitive.name}{settings}{_random_setting(step)}")
            lines.append(variables)
        return "\n".join([*lines, *map(name, jaxpr.outvars)])

    def _with_rule(self, step: Any) -> str:
        """A custom derivative is no part of the trace, so trace it too, and the rules it calls."""
        forward = self._text(step.params["call_jaxpr"])
        if len(self._rules_open) >= _MOST_NESTED_RULES:
            return forward
        shapes = [jax.ShapeDtypeStruct(part.aval.shape, part.aval.dtype) for part in step.invars]
        derivative = jax.make_jaxpr(functools.partial(_pulled_back, step))(*shapes)
        # Most rules call their own function, and would be followed for ever.
        rule = forward + _Reader(_NO_MORE_RULES).fingerprint(derivative).digest
        if rule in self._rules_open:
            return rule
        return forward + self._text(_Reader(self._rules_open | {rule}).fingerprint(derivative))


def _random_setting(step: core.JaxprEqn) -> bool | None:
    """For a random draw, the setting of JAX's generator under which it was traced."""
    if not step.primitive.name.startswith("random_"):
        return None
    with step.ctx.manager:
        return jax.threefry_partitionable.value


def _pulled_back(step: core.JaxprEqn, *operands: jax.Array) -> Any:
    fixed, moving = (operands[: step.params["num_consts"]], operands[step.params["num_consts"] :])
    is_real = [jnp.issubdtype(operand.dtype, jnp.inexact) for operand in moving]

    def call(*given: jax.Array) -> list[Any]:
        given = tuple(a if real else b for a, b, real in zip(given, moving, is_real, strict=True))
        results = step.primitive.bind(*fixed, *given, **step.primitive.get_bind_params(step.params))
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    results, backward = jax.vjp(call, *moving)
    return [slope for slope, real in zip(backward(results), is_real, strict=True) if real]


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def _array(value: Any) -> str:
    is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    content = np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    return f"{value.dtype}{value.shape}{hashlib.sha256(content).hexdigest()}"


def _hides_code(value: Any) -> bool:
    """Whether it wraps a function, of which its `repr` would show only the name."""
    parts = _attributes(value).values()
    return any(callable(part) and not isinstance(part, type) for part in parts)


def _attributes(value: Any) -> dict[str, Any]:
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    return {name: getattr(value, name, None) for name in names if not name.startswith("__")}


def _is_versioned(module: str) -> bool:
    """Whether the store's key already covers this module's code."""
    return module.partition(".")[0] in ("jax", "jaxic", "jaxlib")


@functools.lru_cache(maxsize=1)
def _primitives_of_jax(modules_loaded: int) -> frozenset[core.Primitive]:
    """JAX's own primitives. Another library's is compiled by code that no key covers."""
    modules = [module for name, module in [*sys.modules.items()] if name.startswith("jax.")]
    values = (value for module in modules if module for value in [*vars(module).values()])
    return frozenset(value for value in values if issubclass(type(value), core.Primitive))
