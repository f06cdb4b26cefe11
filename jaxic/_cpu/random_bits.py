"""The bits of `jax.random`, from one vectorised loop.

On a CPU, JAX runs Threefry's rounds as a loop, each pass of which goes through memory. This is the
same generator, Threefry-2x32-20 of Salmon et al. (2011), on the same counters.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxic._base.types import Function
from jaxic._cpu.stored import Order, Stored, as_written, best_order, plain, shape_of

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_THREEFRY = "threefry2x32"
_COST = 100


def _threefry(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    key = (first, second, first ^ second ^ _KEY_PARITY)
    high, low = first, counter + second
    for done in range(1, 21):
        turn = _ROTATIONS[(done - 1) % len(_ROTATIONS)]
        high += low
        low = high ^ (low << turn | low >> 32 - turn)
        if done % 4 == 0:
            injection = done // 4
            high += key[injection % 3]
            low += key[(injection + 1) % 3] + injection
    return high, low


def _words(keys: Stored, shape: tuple[int, ...], order: Order) -> list[Array]:
    """Each key's two words, spread over the leading axes of `shape`."""
    words = plain(jax.random.key_data(keys.value), 2).kept().array
    places = range(len(keys.order))
    return [plain(word).spread(places, shape, order).array for word in jnp.unstack(words, axis=-1)]


def _counted(keys: Stored, shape: tuple[int, ...], order: Order) -> tuple[Array, Array]:
    """Hash each entry's place among those of its key."""
    first, second = _words(keys, shape, order)
    counter = jnp.zeros_like(first)
    for axis in range(len(keys.order), len(shape)):
        index = lax.broadcasted_iota(np.uint32, first.shape, order.index(axis))
        counter = counter * np.uint32(shape[axis]) + index
    return _threefry(first, second, counter)


def _paired(high: Array, low: Array) -> Array:
    """Both words from one loop. Joining them there would halve the lanes of its vectors."""
    is_high = lax.broadcasted_iota(np.int32, (*high.shape, 2), high.ndim) == 0
    return plain(jnp.where(is_high, high[..., None], low[..., None]), _COST).kept().array


def _as_keys(high: Array, low: Array) -> Stored:
    return plain(jax.random.wrap_key_data(_paired(high, low), impl=_THREEFRY))


def _bits(equation: JaxprEqn, keys: Stored) -> Stored:
    shape, width = shape_of(equation.outvars[0]), equation.params["bit_width"]
    order = best_order(shape)
    high, low = _counted(keys, shape, order)
    if width < 64:
        return Stored((high ^ low).astype(f"uint{width}"), order, _COST).kept()
    high, low = jnp.unstack(_paired(high, low).astype(np.uint64), axis=-1)
    return Stored(high << 32 | low, order, 4).kept()


def _split(equation: JaxprEqn, keys: Stored) -> Stored:
    shape = shape_of(equation.outvars[0])
    return _as_keys(*_counted(keys, shape, tuple(range(len(shape)))))


def _fold_in(equation: JaxprEqn, keys: Stored, data: Stored) -> Stored:
    shape = shape_of(equation.outvars[0])
    counter = jnp.broadcast_to(data.value.astype(np.uint32), shape)
    first, second = _words(keys, shape, tuple(range(len(shape))))
    return _as_keys(*_threefry(first, second, counter))


def _if_threefry(rule: Function) -> Function:
    def guarded(equation: JaxprEqn, keys: Stored, *others: Stored) -> list[Stored]:
        ours = jax.random.key_impl(keys.array) == _THREEFRY and jax.threefry_partitionable.value
        size = math.prod(shape_of(equation.outvars[0]))
        if ours and len(equation.outvars) == 1 and 0 < size < 2**32:
            return [rule(equation, keys, *others)]
        return as_written(equation, keys, *others)

    return guarded


RULES: dict[str, Function] = {
    "random_bits": _if_threefry(_bits),
    "random_fold_in": _if_threefry(_fold_in),
    "random_split": _if_threefry(_split),
}
