"""Everything that candidates share under one estimator: the stack, and its largest fit."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._base.types import Matrix, PerRow, Scalar, Vector
from jaxic._criteria import integration, paths
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._criteria.tables import Tables, Tabulate, tabulate
from jaxic._data.units import Units
from jaxic._engine.fitting import maximize
from jaxic._engine.implicit import tracked
from jaxic._engine.linalg import Basis
from jaxic._engine.newton import Local, Root, is_usable, newton, quadratic_step
from jaxic._engine.optimizers import descend
from jaxic._engine.smoothness import has_kink
from jaxic._engine.structure import is_quadratic
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.quadrature import Accuracy
from jaxic._models.binding import BoundModel
from jaxic._runtime.blocks import map_rows, sum_blocks
from jaxic._runtime.trees import Node, first_status, one_row
from jaxic._weighting.protocol import fitted_weights


@dataclass(frozen=True, eq=False)
class Problem(Node):
    """The stack, and the fit of the candidate that has every term."""

    stack: Stack
    largest: Root
    start: Vector  # theta's start values, flat
    free: Vector  # the entries of theta that are estimable, and not padding
    constant: Scalar  # what the moments form of the objective omits
    accuracy: Accuracy
    status: Scalar  # a failure that every candidate inherits
    quadratic: bool  # whether one Newton step solves a candidate
    tables: Tables | None = None  # for one method; candidates then need no pass over the rows

    _traced = ("stack", "largest", "start", "free", "constant", "accuracy", "status", "tables")

    def with_tables(
        self, method: Method, candidates: int, covariance: bool, make: Tabulate = tabulate
    ) -> "Problem":
        """With tables for `method`, if so many candidates repay them. `make` may be compiled."""
        model, p = self.stack.objective.model, self.start.size
        if not (self.quadratic and paths.tables_pay(model, p, method, candidates)):
            return self
        return self._replace(tables=make(self.stack, method, self.largest.point, covariance))

    def with_parts(
        self, model: BoundModel | None, units: Units | None, influence: dict[str, PerRow] | None
    ) -> "Problem":
        """A program returns its problem without these, which it would only copy."""
        rows = self.stack.rows._replace(unit=units, influence=influence)  # type: ignore[arg-type]
        return self._replace(stack=self.stack.with_objective(model=model)._replace(rows=rows))


def build_stack(
    model: BoundModel,
    units: Units,
    nuisance: Nuisance,
    doubly_robust: bool,
    augmented: bool,
    held: Vector | None = None,
) -> tuple[Stack, Array, bool]:
    """The stack, theta's start values, and whether the stack integrates numerically.

    `augmented` says that the doubly robust objective is itself scored, as ADRIC does. Wherever
    `held` is not NaN, it replaces the likelihood's constants.
    """
    params = nuisance.params
    carried = model.weighting.carried(params, units)
    weights = fitted_weights(model.weighting, params, units, carried)
    start, constants = nuisance.start or model.likelihood.start(units, weights.inverse)
    constants = constants if held is None else jnp.where(jnp.isnan(held), constants, held)
    x, shares = (units.x, weights.arms) if doubly_robust else (units.own_x, weights.inverse)
    identity = jnp.eye(start.size)
    basis = model.likelihood.basis(x, shares, units) or Basis(identity, identity)
    objective = paths.objective_for(model, basis, constants, doubly_robust, one_row(units))

    beta, grids = params.get("outcome"), None
    if integrates := objective.needs_quadrature(beta, units, augmented):
        grids = integration.place_grids(objective, beta, units, basis.from_params @ start)
    used = {k: block for k, block in nuisance.blocks.items() if doubly_robust or k != "outcome"}
    statuses = {k: code for k, code in nuisance.statuses.items() if doubly_robust or k != "outcome"}
    influence = {name: block.influence for name, block in used.items()}
    # The rows hold the influence functions, so the blocks need not carry a second copy.
    nuisance = Nuisance(used, statuses, nuisance.unnormalized, None).without_rows()
    rows = WeightedUnits(units, weights.inverse, carried, None, grids, {})  # type: ignore[arg-type]
    stack = Stack(objective, nuisance, rows)
    terms = map_rows(lambda row: stack.terms(params, row), rows)
    return stack._replace(rows=rows._replace(terms=terms, influence=influence)), start, integrates


def build_problem(
    model: BoundModel,
    units: Units,
    nuisance: Nuisance,
    doubly_robust: bool,
    augmented: bool,
    free: Array | None = None,
    held: Vector | None = None,
) -> Problem:
    """Fit the largest candidate, and check the integrals. `free` marks what is not padding."""
    stack, start, integrates = build_stack(model, units, nuisance, doubly_robust, augmented, held)
    free, row = jnp.ones(start.size, bool) if free is None else free, one_row(stack.rows)
    free &= model.likelihood.estimable(stack.objective.constants, start.size)
    quadratic = paths.may_take_one_step(model) and is_quadratic(stack.unit_objective, start, row)
    if isinstance(model.likelihood, IndexModel):  # its design has given good coordinates
        point, span = stack.objective.basis.from_params @ start, jnp.diag(free.astype(float))
        if quadratic:
            local = paths.derivatives_for(stack).local_function(stack, 1)(point)
            largest = quadratic_step(restricted(local, span), point)
        else:
            largest = climb(stack, span, point, None, batch=1)
    else:
        ones = jnp.ones(len(units.y))
        fitted = maximize(stack.unit_objective, start, stack.rows, ones, model.solver)
        stack, largest = stack.with_objective(basis=fitted.basis), fitted.root

    point = jnp.where(is_usable(largest), largest.point, stack.objective.basis.from_params @ start)
    point = jax.lax.stop_gradient(point)  # nothing below depends on where it is evaluated
    accuracy = integration.accuracy(stack, point, integrates, augmented)
    constant = integration.omitted_constant(stack, point) if augmented else jnp.float64(0)
    loss, weight = stack.objective.own_loss, stack.rows.weight
    kinked = not model.likelihood.is_smooth and has_kink(loss, largest, units, weight)
    status = first_status(
        (stack.nuisance.status != Status.OK, stack.nuisance.status),
        (kinked & is_usable(largest), Status.NOT_SMOOTH),
        ((largest.status != Status.NON_FINITE) & ~(accuracy.error < quadrature.TOLERANCE),
         Status.INACCURATE_QUADRATURE),
    )  # fmt: skip
    return Problem(stack, largest, start, free, constant, accuracy, status, quadratic)


def restricted(local: Local, span: Matrix) -> Local:
    """`local` on the coordinates of the columns of `span`. A zero column stays at zero."""
    unused = jnp.diag(jnp.where(jnp.any(span != 0, axis=0), 0.0, 1.0))
    curvature = span.T @ local.curvature @ span + unused
    return Local(local.value, local.equations @ span, curvature, local.spread @ span**2)


def climb(stack: Stack, span: Matrix, start: Vector, fallback: Vector | None, batch: int) -> Root:
    """Maximise the objective over the columns of `span`, by Newton's method from `start`.

    It retreats to `fallback` if the objective is not finite at `start`.
    """
    solver = stack.objective.model.solver
    if (optimizer := solver.optimizer) is not None:

        def loss(u: Array) -> Array:
            values = jax.vmap(stack.unit_objective, (None, 0))
            return -sum_blocks(lambda rows, row_mask: row_mask @ values(span @ u, rows), stack.rows)

        start = descend(loss, start if fallback is None else fallback, optimizer)

    local = paths.derivatives_for(stack).local_function(stack, batch)

    def evaluate(u: Array) -> Local:
        return restricted(local(span @ u), span)

    root = newton(evaluate, start, maximize=True, fallback=fallback)
    return tracked(root, evaluate) if solver.differentiable else root
