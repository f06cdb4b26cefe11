"""Bringing a candidate so near its maximum that one full pass confirms it.

Newton's method still applies its own tolerance, so results move only within that.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.status import Status
from jaxic._criteria.index import index_equations
from jaxic._criteria.problem import Problem, restricted
from jaxic._criteria.stack import Stack
from jaxic._engine.newton import Local, Root, quadratic_step
from jaxic._engine.secant import Approach, approach
from jaxic._runtime.blocks import thinned
from jaxic._runtime.padding import presence
from jaxic._runtime.trees import choose, row_count

_STRIDE = 17  # a prime, so that it seldom keeps step with the periods of long data
# Below these, the passes that are saved take less time than compiling the means to save them.
_FEW_ROWS, _MANY_ROWS, _MANY_FITS = 2**11, 2**15, 2**21


def pays(stack: Stack, batch: int) -> bool:
    objective = stack.objective
    is_plain = objective.has_index and objective.model.solver.optimizer is None
    has_many_nodes = objective.by_node and row_count(stack.rows) > _FEW_ROWS
    return is_plain and (has_many_nodes or _is_long(stack, batch))


def _is_long(stack: Stack, batch: int) -> bool:
    n = row_count(stack.rows)
    return presence(stack.rows) is None and n >= _MANY_ROWS and n * batch >= _MANY_FITS


def head_start(problem: Problem, span: Array, projected: Root, batch: int) -> Approach:
    """`projected` maximises the largest fit's quadratic model over the columns of `span`."""
    stack = problem.stack
    rough = _on_a_sample(problem, span, projected, batch) if _is_long(stack, batch) else projected
    units, terms, limit = stack.rows.unit, stack.rows.terms, stack.block_rows(batch, by_index=True)

    def equations(u: Array) -> Array:
        return index_equations(stack.objective, span @ u, units, terms, limit) @ span

    return approach(equations, rough.point, rough.inverse, rough.local.spread)


def _on_a_sample(problem: Problem, span: Array, projected: Root, batch: int) -> Root:
    """Newton's steps on that model, plus a sample's estimate of what the model leaves out."""
    stack, centre, model = problem.stack, problem.largest.point, problem.largest.local
    sample = stack._replace(rows=thinned(stack.rows, -(-row_count(stack.rows) // _STRIDE)))
    scale = row_count(stack.rows) / row_count(sample.rows)

    def advance(k: Array, state: tuple[Array, Local, Root]) -> tuple[Array, Local, Root]:
        point, at_centre, _ = state
        here = sample.local(point, batch)
        # The first pass, at the centre, shares the compiled code of the others.
        at_centre = choose(k == 0, here, at_centre)
        curvature = model.curvature + scale * (here.curvature - at_centre.curvature)
        gap = model.curvature - scale * at_centre.curvature
        slope = scale * (here.equations - at_centre.equations) - gap @ (point - centre)
        at_zero = model._replace(equations=slope + curvature @ point, curvature=curvature)
        root = quadratic_step(restricted(at_zero, span), jnp.zeros_like(point))
        return span @ root.point, at_centre, root

    root = jax.lax.fori_loop(0, 3, advance, (centre, model, projected))[2]
    return choose(root.status == Status.OK, root, projected)
