"""Operations that move or select the entries of stored arrays."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxic._base.types import Function
from jaxic._cpu.stored import FEW, SHORT, Stored, best_order, bind, plain, shape_of, without


def _transpose(equation: JaxprEqn, operand: Stored) -> Stored:
    permutation = list(equation.params["permutation"])
    return Stored(operand.array, tuple(map(permutation.index, operand.order)), operand.cost)


def _broadcast(equation: JaxprEqn, operand: Stored) -> Stored:
    shape = shape_of(equation.outvars[0])
    return operand.spread(equation.params["broadcast_dimensions"], shape, best_order(shape))


def _squeeze(equation: JaxprEqn, operand: Stored) -> Stored:
    axes = equation.params["dimensions"]
    array = lax.squeeze(operand.array, operand.positions(axes))
    return Stored(array, without(operand.order, axes), operand.cost)


def _slice(equation: JaxprEqn, operand: Stored) -> Stored:
    bounds = {
        name: operand.permuted(equation.params[name])
        for name in ("start_indices", "limit_indices", "strides")
        if equation.params[name] is not None
    }
    return Stored(bind(equation, operand.array, **bounds), operand.order, operand.cost)


def _dynamic_slice(equation: JaxprEqn, operand: Stored, *starts: Stored) -> Stored:
    indices = (start.array for start in operand.permuted(starts))
    sizes = operand.permuted(equation.params["slice_sizes"])
    array = bind(equation, operand.array, *indices, slice_sizes=sizes)
    return Stored(array, operand.order, operand.cost + 2)


def _pad(equation: JaxprEqn, operand: Stored, filling: Stored) -> Stored:
    widths = operand.permuted(equation.params["padding_config"])
    padded = [k for k, width in enumerate(widths) if any(width)]
    shape = operand.permuted(shape_of(equation.outvars[0]))
    if len(padded) == 1 and shape[padded[0]] <= 2 * FEW and operand.size:
        axis = padded[0]
        # Several whole rows are copied faster than each is chosen among the others.
        if not (shape[-1] > SHORT and operand.array.shape[axis] > 1):
            return _selected(operand, filling, shape, axis, widths[axis])
    array = bind(equation, operand.kept().array, filling.array, padding_config=widths)
    return Stored(array, operand.order, 2).kept()


def _selected(
    operand: Stored, filling: Stored, shape: tuple[int, ...], axis: int, width: tuple[int, ...]
) -> Stored:
    """Padding as a choice between slices, which needs no loop of its own."""
    (before, _, between), operand = width, operand.reused(shape[axis])
    array, index = lax.full(shape, filling.array), lax.broadcasted_iota("int32", shape, axis)
    for k in range(operand.array.shape[axis]):
        part = jnp.broadcast_to(lax.index_in_dim(operand.array, k, axis), shape)
        array = lax.select(index == before + k * (between + 1), part, array)
    return Stored(array, operand.order, (operand.cost + 1) * operand.array.shape[axis])


def _split(equation: JaxprEqn, operand: Stored) -> list[Stored]:
    parts = bind(equation, operand.array, axis=operand.order.index(equation.params["axis"]))
    return [Stored(part, operand.order, operand.cost) for part in parts]


def _unstack(equation: JaxprEqn, operand: Stored) -> list[Stored]:
    order = without(operand.order, [equation.params["axis"]])
    return [Stored(part.array, order, part.cost) for part in _split(equation, operand)]


def _concatenate(equation: JaxprEqn, *operands: Stored) -> Stored:
    order = best_order(shape_of(equation.outvars[0]))
    arrays = (operand.in_order(order).kept().array for operand in operands)
    array = bind(equation, *arrays, dimension=order.index(equation.params["dimension"]))
    return Stored(array, order, 2).kept()


def _stack(equation: JaxprEqn, *operands: Stored) -> Stored:
    order, axis = best_order(shape_of(equation.outvars[0])), equation.params["axis"]
    arrays = (operand.in_order(without(order, [axis])).kept().array for operand in operands)
    return Stored(bind(equation, *arrays, axis=order.index(axis)), order, 2).kept()


def _gather(equation: JaxprEqn, operand: Stored, indices: Stored) -> Stored:
    numbers = equation.params["dimension_numbers"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    offsets = [numbers.offset_dims[k] for k in without(operand.order, dropped)]
    picks = [k for k in range(len(shape_of(equation.outvars[0]))) if k not in offsets]
    numbers = numbers._replace(
        offset_dims=tuple(range(len(picks), len(picks) + len(offsets))),
        collapsed_slice_dims=tuple(sorted(operand.positions(numbers.collapsed_slice_dims))),
        start_index_map=operand.positions(numbers.start_index_map),
    )
    if numbers.operand_batching_dims:
        return plain(bind(equation, operand.kept().value, indices.value))
    array = bind(
        equation,
        operand.kept().array,
        indices.value,
        dimension_numbers=numbers,
        slice_sizes=operand.permuted(equation.params["slice_sizes"]),
        indices_are_sorted=False,
    )
    return Stored(array, (*picks, *offsets), 2).kept()


def _reshape(equation: JaxprEqn, operand: Stored) -> Stored:
    before, after = shape_of(equation.invars[0]), shape_of(equation.outvars[0])
    if equation.params["dimensions"] is not None or operand.size <= 1:
        return plain(bind(equation, operand.value), operand.cost)
    # Runs of axes that hold the same entries before and after are moved as wholes.
    ends = sorted({*_running_sizes(before)} & {*_running_sizes(after)} - {1})
    old, new = (
        [next(k for k, end in enumerate(ends) if size <= end) for size in _running_sizes(shape)]
        for shape in (before, after)
    )
    rank = {old[axis]: k for k, axis in enumerate(operand.order) if before[axis] > 1}
    source = operand.in_order(tuple(sorted(range(len(old)), key=lambda axis: rank[old[axis]])))
    order = tuple(sorted(range(len(new)), key=lambda axis: rank[new[axis]]))
    shape = [after[axis] for axis in order]
    if _last_long(shape) == _last_long(source.array.shape):
        return Stored(source.array.reshape(shape), order, source.cost)
    # Inside a loop, a new last axis would take a division for every index.
    whole = Stored(source.array, source.order, 2).kept()
    return Stored(whole.array.reshape(shape), order, 2).kept()


def _last_long(shape: Sequence[int]) -> int:
    return next(length for length in reversed(shape) if length > 1)


def _running_sizes(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[: k + 1]) for k in range(len(shape))]


RULES: dict[str, Function] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "transpose": _transpose,
    "unstack": _unstack,
}
