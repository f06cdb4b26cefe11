"""One fitted block of parameters: each unit's influence on it, and whether that can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.protocols import Equations
from jaxic._base.status import Status
from jaxic._base.types import PyTree
from jaxic._engine.fitting import Fitted, Solver, maximize, params_of, solve, total
from jaxic._engine.linalg import Basis
from jaxic._engine.newton import is_usable
from jaxic._engine.running_off import expansion_holds, hides_a_step
from jaxic._engine.smoothness import has_kink
from jaxic._engine.structure import is_quadratic
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.trees import first_status, one_row


class NuisanceBlock(NamedTuple):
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

    def jacobian(self, function: Callable[[PyTree], Array]) -> Array:
        """Of `function(params)` in the coordinates. Unlike `moved`, it recomputes no params."""
        unravel = ravel_pytree(self.params)[1]

        def along(direction: Array) -> Array:
            return jax.jvp(function, (self.params,), (unravel(direction),))[1]

        return jax.vmap(along, 1, 1)(self.fitted.basis.to_params)


def fit_block(
    function: Equations,
    init: PyTree,
    units: PyTree,
    weights: Array,
    solver: Solver,
    *,
    equations: bool = False,
    is_regression: bool = False,
    bases: Basis | None = None,
) -> NuisanceBlock:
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
        return NuisanceBlock(unravel(params), fitted, influence)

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
    return NuisanceBlock(
        unravel(params), fitted._replace(root=root._replace(status=status)), influence
    )


def usable_status(block: NuisanceBlock, is_regression: bool) -> Array:
    """OK wherever a nuisance model's fitted values, and its influence on them, are well defined.

    That holds for a separated fit, and for a regression with repeated columns.
    """
    status = block.status
    usable = (status == Status.SEPARATED) | (is_regression & (status == Status.NOT_IDENTIFIED))
    return jnp.where(usable, jnp.int32(Status.OK), status)


def joined(blocks: NuisanceBlock) -> NuisanceBlock:
    """Unrelated blocks, given along a leading axis, as one whose params have a row for each."""
    count = len(blocks.influence)

    def together(leaf: Array) -> Array:
        """Numbers add up, vectors follow each other, and matrices lie along a diagonal."""
        if leaf.ndim < 3:
            return leaf.sum() if leaf.ndim == 1 else leaf.ravel()
        own = jnp.eye(count, dtype=bool)[:, None, :, None]
        return jnp.where(own, leaf[:, :, None], 0.0).reshape(count * leaf.shape[1], -1)

    fitted = jax.tree.map(together, blocks.fitted)
    status = first_status(
        ((blocks.status == Status.SEPARATED).any(), Status.SEPARATED), (True, blocks.status.max())
    )
    return NuisanceBlock(
        jax.vmap(lambda params: ravel_pytree(params)[0])(blocks.params),
        fitted._replace(root=fitted.root._replace(status=status)),
        jnp.moveaxis(blocks.influence, 0, 1).reshape(blocks.influence.shape[1], -1),
    )
