"""Everything that candidates share under one estimator: the stack, and its largest fit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from jaxic._base.status import Status
from jaxic._criteria import expectation
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.objective import Objective, expectation_kind
from jaxic._criteria.stack import Rows, Stack
from jaxic._engine.fitting import maximize
from jaxic._engine.linalg import Basis, conditioning
from jaxic._engine.newton import Local, Root, is_usable, newton, quadratic_step
from jaxic._engine.optimizers import descend
from jaxic._models import quadrature
from jaxic._models.binding import degree_in_y
from jaxic._models.data import Units
from jaxic._models.likelihood import Family
from jaxic._models.model import Model
from jaxic._models.weights import all_weights
from jaxic._runtime.blocks import map_rows, sum_blocks, thinned
from jaxic._runtime.structure import is_quadratic
from jaxic._runtime.trees import Node, first_status, one_row


class Problem(Node):
    _traced = ("stack", "largest", "start", "free", "constant", "status")

    def __init__(
        self,
        stack: Stack,
        largest: Root,
        start: Array,
        free: Array,
        constant: Array,
        status: Array,
        quadratic: bool,
    ) -> None:
        self.stack = stack
        self.largest = largest
        self.start = start  # theta's start values, flat
        self.free = free  # the entries of theta that are not padding
        self.constant = constant  # what the moments form of the objective omits
        self.status = status  # a failure that every candidate inherits
        self.quadratic = quadratic

    def with_parts(self, model: Any, units: Any, influence: Any) -> "Problem":
        """A program returns its problem without these, which it would only copy."""
        objective = self.stack.objective._replace(model=model)
        rows = self.stack.rows._replace(unit=units, influence=influence)
        return self._replace(stack=self.stack._replace(objective=objective, rows=rows))


def build_stack(
    model: Model, units: Units, nuisance: Nuisance, doubly_robust: bool, augmented: bool
) -> tuple[Stack, Array, bool]:
    """The stack, theta's start values, and whether the stack integrates numerically."""
    likelihood, params = model.likelihood, nuisance.params
    weights = all_weights(model, params, units)
    kind, degree = None, 0
    if doubly_robust:
        kind, degree = expectation_kind(model, degree_in_y(likelihood, one_row(units)))
    if isinstance(likelihood, Family):
        assert nuisance.start is not None
        size = units.x.shape[-1] + likelihood._n_free_extra
        start, constants = nuisance.start[:size], nuisance.start[size:]
        x, counts = (units.x, weights.arms) if doubly_robust else (units.own_x, weights.inverse)
        basis = _design_basis(x, counts, likelihood._n_free_extra)
    else:
        start, constants = ravel_pytree(likelihood.init)[0], jnp.zeros(0)
        basis = Basis(jnp.eye(start.size), jnp.eye(start.size))
    objective = Objective(model, basis, constants, kind, degree)

    integrates = expectation.needs_quadrature(objective, params.get("outcome"), units, augmented)
    grids = expectation.place_grids(objective, params["outcome"], units) if integrates else None
    terms = map_rows(lambda row: objective.terms(params, *row), (units, grids))
    used = {name: block for name, block in nuisance.blocks.items() if kind or name != "outcome"}
    influence = {name: block.influence for name, block in used.items()}
    statuses = {name: s for name, s in nuisance.statuses.items() if kind or name != "outcome"}
    # The rows hold the influence functions, so the blocks need not carry a second copy.
    nuisance = Nuisance(used, statuses, nuisance.unnormalized, None).without_rows()
    stack = Stack(objective, nuisance, Rows(units, weights.inverse, terms, grids, influence))
    return stack, start, integrates


def build_problem(
    model: Model,
    units: Units,
    nuisance: Nuisance,
    doubly_robust: bool,
    augmented: bool,
    free: Array | None = None,
) -> Problem:
    stack, start, integrates = build_stack(model, units, nuisance, doubly_robust, augmented)
    quadratic = model.optimizer is None and is_quadratic(
        stack.unit_objective, start, one_row(stack.rows)
    )
    if isinstance(model.likelihood, Family):
        point = stack.objective.basis.from_params @ start
        span = jnp.eye(start.size) if free is None else jnp.diag(free.astype(float))
        if quadratic:
            local = stack.local(point)
            largest = quadratic_step(local if free is None else restricted(local, span), point)
        else:
            largest = climb(stack, span, point, None, batch=1)
    else:
        ones = jnp.ones(len(units.y))
        fitted = maximize(stack.unit_objective, start, stack.rows, ones, optimizer=model.optimizer)
        stack = stack._replace(objective=stack.objective._replace(basis=fitted.basis))
        largest = fitted.root

    objective, params, rows = stack.objective, stack.nuisance.params, stack.rows
    point = jnp.where(is_usable(largest), largest.point, objective.basis.from_params @ start)
    error, constant = expectation.divergence_error(objective, units, point), jnp.float64(0)
    if integrates:
        error += expectation.outcome_error(objective, params, units, rows.grids, point, augmented)
    if augmented:
        constant = expectation.omitted_constant(
            objective, params, units, rows.grids, rows.terms, point
        )
    status = first_status(
        (stack.nuisance.status != Status.OK, stack.nuisance.status),
        ((largest.status != Status.NON_FINITE) & ~(error < quadrature.TOLERANCE),
         Status.INACCURATE_QUADRATURE),
    )  # fmt: skip
    free = jnp.ones(start.size, bool) if free is None else free
    stack = stack.with_shared_cross(point)
    return Problem(stack, largest, start, free, constant, status, quadratic)


def restricted(local: Local, span: Array) -> Local:
    """`local` on the coordinates of the columns of `span`. A zero column stays at zero."""
    unused = jnp.diag(jnp.where(jnp.any(span != 0, axis=0), 0.0, 1.0))
    return Local(
        local.value,
        local.equations @ span,
        span.T @ local.curvature @ span + unused,
        local.spread @ span**2,
    )


def climb(stack: Stack, span: Array, start: Array, fallback: Any, batch: int) -> Root:
    """Maximise the objective over the columns of `span`."""
    optimizer = stack.objective.model.optimizer
    if optimizer is not None:

        def loss(u: Array) -> Array:
            values = jax.vmap(stack.unit_objective, (None, 0))
            return -sum_blocks(lambda rows, counted: counted @ values(span @ u, rows), stack.rows)

        start = descend(loss, start if fallback is None else fallback, optimizer)
    return newton(
        lambda u: restricted(stack.local(span @ u, batch), span),
        start,
        maximize=True,
        fallback=fallback,
    )


def _design_basis(x: Array, weights: Array, n_extra: int) -> Basis:
    """Coordinates in which the design's columns are roughly uncorrelated, with unit mean square."""
    x, weights = thinned((x, weights))
    rows = x * jnp.sqrt(weights)[..., None]
    basis = conditioning(jnp.moveaxis(rows, 0, -2).reshape(-1, x.shape[-1]))
    size = jnp.sqrt(jnp.where(weights.any(), weights.sum(), 1.0))
    basis = Basis(basis.to_params * size, basis.from_params / size)
    return Basis(*(block_diag(part, jnp.eye(n_extra)) for part in basis)) if n_extra else basis
