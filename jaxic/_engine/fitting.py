"""Fit one block of parameters from a function of one unit, by autodiff."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from jaxic._base.status import Status
from jaxic._base.types import Function, PyTree
from jaxic._engine.implicit import tracked
from jaxic._engine.linalg import Basis, conditioning, orthonormalize
from jaxic._engine.newton import Local, Root, is_usable, newton, quadratic_step
from jaxic._engine.optimizers import descend
from jaxic._engine.running_off import expansion_holds, hides_a_step
from jaxic._engine.smoothness import has_kink
from jaxic._engine.structure import is_quadratic
from jaxic._runtime.blocks import map_rows, sum_blocks, weighted_sample
from jaxic._runtime.trees import choose, first_status, one_row


class Solver(NamedTuple):
    optimizer: Any = None  # runs before Newton's method
    differentiable: bool = False  # whether a user may differentiate the result


class Fitted(NamedTuple):
    """A solution, in the coordinates u that it was found in."""

    basis: Basis
    mixing: Array  # the solver's equations are the given ones times this
    root: Root

    def influence(self, equations: Array) -> Array:
        """The change in u that one unit's weighted equations cause."""
        return (self.root.inverse @ self.mixing.T) @ equations


class Block(NamedTuple):
    """Fitted parameters and each unit's influence on them."""

    params: PyTree
    fitted: Fitted
    influence: Array  # (N, q), on the coordinates u

    @property
    def status(self) -> Array:
        return self.fitted.root.status

    def moved(self, change: Array) -> PyTree:
        """The parameters after a change of the coordinates."""
        flat, unravel = ravel_pytree(self.params)
        return unravel(flat + self.fitted.basis.to_params @ change)

    def jacobian(self, function: Function) -> Array:
        """Of `function(params)` in the coordinates. Unlike `moved`, it recomputes no params."""
        unravel = ravel_pytree(self.params)[1]

        def along(direction: Array) -> Array:
            return jax.jvp(function, (self.params,), (unravel(direction),))[1]

        return jax.vmap(along, 1, 1)(self.fitted.basis.to_params)


def local_objective(
    objective: Function, point: Array, units: PyTree, weights: Array, parts: int = 1
) -> Local:
    """The derivatives of the weighted sum of `objective(point, unit)`.

    If each unit sees only one of the point's equal `parts`, they are all moved together.
    """
    size = len(point) // parts
    directions = np.tile(np.eye(size), parts)

    def block(rows: PyTree, counted: Array) -> Local:
        units, weights = rows[0], rows[1] * counted
        values, scores = jax.vmap(jax.value_and_grad(objective), (None, 0))(point, units)
        slope = jax.grad(lambda u: weights @ jax.vmap(objective, (None, 0))(u, units))
        bends = jax.vmap(lambda along: jax.jvp(slope, (point,), (along,))[1], 0, 1)(directions)
        return Local(weights @ values, weights @ scores, -bends, weights**2 @ scores**2)

    local = sum_blocks(block, (units, weights))
    return local._replace(curvature=block_diag(*jnp.split(local.curvature, parts)))


def total(function: Function, point: Array, units: PyTree, weights: Array) -> Array:
    """The weighted sum of `function(point, unit)`."""
    return sum_blocks(
        lambda rows, counted: (rows[1] * counted) @ jax.vmap(function, (None, 0))(point, rows[0]),
        (units, weights),
    )


def maximize(
    objective: Function,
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


def solve(psi: Function, start: Array, units: PyTree, weights: Array, solver: Solver) -> Fitted:
    """Set the weighted sum of `psi(params, unit)` to zero."""

    def rebased(basis: Basis, mixing: Array) -> Function:
        return lambda u, unit: psi(basis.to_params @ u, unit) @ mixing

    def evaluate(basis: Basis, mixing: Array, u: Array) -> Local:
        def block(rows: PyTree, counted: Array) -> Local:
            def summed(u: Array) -> tuple[Array, Array]:
                each = jax.vmap(rebased(basis, mixing), (None, 0))(u, rows[0])
                each *= (rows[1] * counted)[:, None]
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


def _tracked(fitted: Fitted, solver: Solver, evaluate: Function) -> Fitted:
    if not solver.differentiable:
        return fitted
    fitted = jax.lax.stop_gradient(fitted)
    return fitted._replace(root=tracked(fitted.root, functools.partial(evaluate, fitted)))


def fit_block(
    function: Function,
    init: PyTree,
    units: PyTree,
    weights: Array,
    solver: Solver,
    *,
    equations: bool = False,
    is_regression: bool = False,
    bases: Basis | None = None,
) -> Block:
    """Fit pytree parameters from an objective, or from estimating equations.

    A built-in regression is known to be smooth. It needs no second attempt, provided that it is
    concave or that its design gives `bases`.
    """
    start, unravel = ravel_pytree(init)

    @jax.jit
    def flat(params: Array, unit: PyTree) -> Array:
        value = function(unravel(params), unit)
        return ravel_pytree(value)[0] if equations else value

    if equations:
        fitted, psi = solve(flat, start, units, weights, solver), flat
    else:
        fitted = maximize(
            flat, start, units, weights, solver, restart=not is_regression, bases=bases
        )
        psi = jax.jit(jax.grad(flat))
    params, root = params_of(fitted), fitted.root
    influence = map_rows(
        lambda row: fitted.influence(row[1] * psi(params, row[0])),
        (units, weights),
    )
    if is_regression:
        return Block(unravel(params), fitted, influence)

    def rebased(u: Array, unit: PyTree) -> Array:
        value = flat(fitted.basis.to_params @ u, unit)
        return value @ fitted.mixing if equations else value

    kinked = has_kink(rebased, root, units, weights)
    ran_off: Any = False
    # A valley or a step takes two parameters, and an objective that is not quadratic.
    if not (equations or start.size == 1 or is_quadratic(flat, start, one_row(units))):
        found = jax.lax.stop_gradient((root, influence))
        ran_off = ~expansion_holds(lambda u: total(rebased, u, units, weights), *found)
        ran_off &= (root.status == Status.OK) | (root.status == Status.SEPARATED)
        ran_off |= hides_a_step(flat, units, weights, fitted.basis, *found)
    status = first_status(
        (kinked & is_usable(root), Status.NOT_SMOOTH),
        (ran_off, Status.RAN_OFF),
        (True, root.status),
    )
    return Block(unravel(params), fitted._replace(root=root._replace(status=status)), influence)


def usable_status(block: Block, is_regression: bool) -> Array:
    """OK wherever a nuisance model's fitted values, and its influence on them, are well defined.

    That holds for a separated fit, and for a regression with repeated columns.
    """
    status = block.status
    usable = (status == Status.SEPARATED) | (is_regression & (status == Status.NOT_IDENTIFIED))
    return jnp.where(usable, jnp.int32(Status.OK), status)


def params_of(fitted: Fitted) -> Array:
    return fitted.basis.to_params @ fitted.root.point


def _whitening(psi: Function, params: Array, units: PyTree, weights: Array) -> Basis:
    units, weights = weighted_sample(units, weights)
    return conditioning(weights[:, None] * jax.vmap(psi, (None, 0))(params, units))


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
