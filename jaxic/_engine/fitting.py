"""Maximise a sum over units, or set one to zero, by autodiff of one unit's function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxic._base.protocols import ScalarFunction
from jaxic._base.status import Status
from jaxic._base.types import Function, OfUnit, PyTree
from jaxic._engine.implicit import tracked
from jaxic._engine.linalg import Basis, conditioning, orthonormalize
from jaxic._engine.newton import Local, Root, newton, quadratic_step
from jaxic._engine.optimizers import descend
from jaxic._engine.structure import is_quadratic
from jaxic._runtime.blocks import map_rows, sum_blocks
from jaxic._runtime.trees import choose, one_row


class Solver(NamedTuple):
    optimizer: Any = None  # runs before Newton's method
    differentiable: bool = False  # whether a user may differentiate the result
    without: tuple[str, ...] = ()  # quicker paths that are switched off, to compare with them


class Fitted(NamedTuple):
    """A solution, in the coordinates u that it was found in."""

    basis: Basis
    mixing: Array  # the solver's equations are the given ones times this
    root: Root

    def influence(self, equations: Array) -> Array:
        """The change in u that one unit's weighted equations cause."""
        return (self.root.inverse @ self.mixing.T) @ equations


def local_objective(
    objective: ScalarFunction, point: Array, units: PyTree, weights: Array, parts: int = 1
) -> Local:
    """The derivatives of the weighted sum of `objective(point, unit)`.

    If each unit sees only one of the point's equal `parts`, they are all moved together.
    """
    size = len(point) // parts
    directions = np.tile(np.eye(size), parts)

    def block(rows: PyTree, row_mask: Array) -> Local:
        units, weights = rows[0], rows[1] * row_mask
        values, scores = jax.vmap(jax.value_and_grad(objective), (None, 0))(point, units)
        slope = jax.grad(lambda u: weights @ jax.vmap(objective, (None, 0))(u, units))
        bends = jax.vmap(lambda along: jax.jvp(slope, (point,), (along,))[1], 0, 1)(directions)
        return Local(weights @ values, weights @ scores, -bends, weights**2 @ scores**2)

    local = sum_blocks(block, (units, weights))
    return local._replace(curvature=block_diag(*jnp.split(local.curvature, parts)))


def total(function: OfUnit, point: Array, units: PyTree, weights: Array) -> Array:
    """The weighted sum of `function(point, unit)`."""
    return sum_blocks(
        lambda rows, row_mask: (rows[1] * row_mask) @ jax.vmap(function, (None, 0))(point, rows[0]),
        (units, weights),
    )


def maximize(
    objective: ScalarFunction,
    start: Array,
    units: PyTree,
    weights: Array,
    solver: Solver,
    *,
    restart: bool = True,
    bases: Basis | None = None,
) -> Fitted:
    """Maximise the weighted sum of `objective(params, unit)` over a flat vector.

    The coordinates come from the scores at the start, unless the vector has equal parts, of which
    each unit sees one, and `bases` holds theirs along a leading axis.
    """
    parts = 1 if bases is None else len(bases.to_params)
    basis = bases and Basis(*(block_diag(*each) for each in bases))
    optimizer = solver.optimizer
    quadratic = optimizer is None and is_quadratic(objective, start, one_row(units))

    def rebased(basis: Basis) -> Function:
        return lambda u, unit: objective(basis.to_params @ u, unit)

    def evaluate(basis: Basis, u: Array) -> Local:
        return local_objective(rebased(basis), u, units, weights, parts)

    def attempt(params: Array) -> Fitted:
        own = basis or _whitening(jax.grad(objective), params, units, weights)
        u, at = own.from_params @ params, functools.partial(evaluate, own)
        if optimizer is not None:
            u = descend(lambda u: -total(rebased(own), u, units, weights), u, optimizer)
        root = quadratic_step(at(u), u) if quadratic else newton(at, u, maximize=True)
        return Fitted(own, own.to_params, root)

    if quadratic:
        return attempt(start)
    fitted = _with_restart(attempt, start) if restart else attempt(start)
    return _tracked(fitted, solver, lambda fitted, u: evaluate(fitted.basis, u))


def solve(psi: OfUnit, start: Array, units: PyTree, weights: Array, solver: Solver) -> Fitted:
    """Set the weighted sum of `psi(params, unit)` to zero."""

    def rebased(basis: Basis, mixing: Array) -> Function:
        return lambda u, unit: psi(basis.to_params @ u, unit) @ mixing

    def evaluate(basis: Basis, mixing: Array, u: Array) -> Local:
        def block(rows: PyTree, row_mask: Array) -> Local:
            def summed(u: Array) -> tuple[Array, Array]:
                each = jax.vmap(rebased(basis, mixing), (None, 0))(u, rows[0])
                each *= (rows[1] * row_mask)[:, None]
                return each.sum(0), each

            jacobian, each = jax.jacfwd(summed, has_aux=True)(u)
            return Local(jnp.float64(0), each.sum(0), -jacobian, (each**2).sum(0))

        return sum_blocks(block, (units, weights))

    def attempt(params: Array) -> Fitted:
        mixing = _whitening(psi, params, units, weights).to_params
        jacobian = mixing.T @ jax.jacfwd(total, 1)(psi, params, units, weights)
        basis = orthonormalize(jacobian).basis
        u, mixed = basis.from_params @ params, rebased(basis, mixing)
        if (optimizer := solver.optimizer) is not None:
            u = descend(lambda u: jnp.sum(total(mixed, u, units, weights) ** 2), u, optimizer)
        root = newton(functools.partial(evaluate, basis, mixing), u, maximize=False)
        return Fitted(basis, mixing, root)

    fitted = _with_restart(attempt, start)
    return _tracked(fitted, solver, lambda fitted, u: evaluate(fitted.basis, fitted.mixing, u))


def _tracked(fitted: Fitted, solver: Solver, evaluate: Callable[[Fitted, Array], Local]) -> Fitted:
    if not solver.differentiable:
        return fitted
    fitted = jax.lax.stop_gradient(fitted)
    return fitted._replace(root=tracked(fitted.root, functools.partial(evaluate, fitted)))


def params_of(fitted: Fitted) -> Array:
    return fitted.basis.to_params @ fitted.root.point


def _whitening(psi: OfUnit, params: Array, units: PyTree, weights: Array) -> Basis:
    params, rows = jax.lax.stop_gradient((params, (units, weights)))
    return conditioning(map_rows(lambda row: row[1] * psi(params, row[0]), rows))


def _with_restart(attempt: Callable[[Array], Fitted], start: Array) -> Fitted:
    """Try again from where a failed attempt ended: coordinates chosen far away can be poor."""
    attempt = jax.jit(attempt)

    def again(state: tuple[Array, Array, Fitted]) -> tuple[Array, Array, Fitted]:
        count, params, kept = state
        fitted = attempt(params)
        better = (count == 0) | (fitted.root.status == Status.OK)
        return count + 1, params_of(fitted), choose(better, fitted, kept)

    def wanted(state: tuple[Array, Array, Fitted]) -> Array:
        count, _, kept = state
        return (count == 0) | ((count == 1) & (kept.root.status != Status.OK))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start))
    return jax.lax.while_loop(wanted, again, (jnp.int32(0), start, blank))[2]
