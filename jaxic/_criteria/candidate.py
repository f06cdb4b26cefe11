"""Fit and score one candidate. `vmap` of these functions scores a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._base.types import Matrix, PyTree, Scalar, Vector
from jaxic._criteria import paths
from jaxic._criteria.clusters import cluster_sums
from jaxic._criteria.problem import Problem, climb, restricted
from jaxic._criteria.rule import Totals, penalty, totals
from jaxic._criteria.tables import looked_up
from jaxic._engine.linalg import orthonormalize
from jaxic._engine.newton import is_usable, quadratic_step
from jaxic._runtime.trees import all_finite, first_status


class Score(NamedTuple):
    """A candidate's criterion and estimate. From a batch, each field has a leading axis.

    Attributes
    ----------
    value
        The loss plus the penalty. Smaller is better, and a failed candidate's is infinite.
    loss
        Minus twice the weighted log-likelihood.
    penalty
        An estimate of how much the loss understates that on new data.
    theta
        The estimate, which is zero where the mask is false. A step of a baseline hazard that has no
        events is minus infinity.
    cov
        Its covariance, (p, p), over the flattened theta.
    status
        A `Status` code. Unless it is OK, the four fields above it are NaN.
    """

    value: Any
    loss: Any
    penalty: Any
    theta: PyTree
    cov: Any
    status: Any


class Solution(NamedTuple):
    """A candidate's fit. `point` and `inverse` are in the coordinates that candidates share."""

    point: Vector
    inverse: Matrix  # of the curvature, within the candidate's subspace
    theta: Vector
    to_theta: Matrix  # maps a score in shared coordinates to its effect on theta
    n_free: Scalar
    status: Scalar
    objective: Scalar  # its maximum, if Newton's method found it
    curvature: Matrix | None = None  # in those coordinates, where it is wanted


def largest_solution(problem: Problem) -> Solution:
    """The fit of the candidate that has every term, which the problem holds already."""
    root, to_params = problem.largest, problem.stack.objective.basis.to_params
    theta, n_free = to_params @ root.point, jnp.sum(problem.free, dtype=jnp.int32)
    return Solution(
        root.point,
        root.inverse,
        theta,
        to_params @ root.inverse,
        n_free,
        root.status,
        root.local.value,
        root.local.curvature,
    )


def solve(problem: Problem, mask: Vector, batch: int) -> Solution:
    """Fit with the parameters outside `mask` held at zero.

    The candidate gets an orthonormal basis of its own columns, so that neither their units nor
    their correlation costs precision. `batch` is how many candidates `vmap` fits together.
    """
    mask = mask & problem.free
    from_params = jax.lax.stop_gradient(problem.stack.objective.basis.from_params)
    columns = orthonormalize(from_params * mask)
    span, to_theta = columns.columns, columns.basis.to_params * mask

    # Maximise the largest fit's quadratic model: the answer, or else a warm start.
    largest, local = problem.largest, problem.largest.local
    at_zero = local._replace(equations=local.curvature @ largest.point)
    root = quadratic_step(restricted(at_zero, span), jnp.zeros(mask.size))
    if problem.quadratic:
        # An unbounded or non-finite objective has no maximum to project.
        unsolved = ~is_usable(largest) & (root.status == Status.OK)
        root = root._replace(status=jnp.where(unsolved, largest.status, root.status))
    else:
        stack, start = paths.derivatives_for(problem.stack).masked(
            problem.stack, problem.start, mask
        )
        cold = (from_params @ start) @ span
        root = climb(stack, span, jnp.where(is_usable(largest), root.point, cold), cold, batch)
    from_scores, n_free = root.inverse @ span.T, jnp.sum(mask, dtype=jnp.int32)
    point, theta = span @ root.point, to_theta @ root.point
    return Solution(
        point,
        span @ from_scores,
        theta,
        to_theta @ from_scores,
        n_free,
        root.status,
        root.local.value,
        span @ root.local.curvature @ span.T,
    )


def curvature_in_theta(problem: Problem, solution: Solution) -> Matrix:
    """J. It means nothing along parameters that the candidate holds at zero."""
    from_params = problem.stack.objective.basis.from_params
    assert solution.curvature is not None
    return from_params.T @ solution.curvature @ from_params


def evaluate(problem: Problem, method: Method, solution: Solution, batch: int) -> Score:
    """Score a fitted candidate."""
    return assemble(problem, method, solution, sums_for(problem, method, solution, batch))


def sums_for(problem: Problem, method: Method, solution: Solution, batch: int) -> Totals:
    """The rule's sums: from the problem's tables, or else by a pass over the rows."""
    if problem.tables is not None:
        return looked_up(problem.tables, solution.point, solution.inverse)
    if not paths.sums_by_cluster(problem.stack, method):
        return totals(problem.stack, method, solution.point, solution.inverse, batch)
    scored, optimism, meat = cluster_sums(problem.stack, solution.point, batch)
    # Newton's method has found that sum already, and the compiler drops one that is not used.
    scored = scored if problem.quadratic else solution.objective
    return Totals(scored, penalty(solution.inverse, optimism).sum(), meat, jnp.int32(0))


def assemble(problem: Problem, method: Method, solution: Solution, sums: Totals) -> Score:
    """The `Score` that the rule's sums give, or the first reason why there is none."""
    loss = -2 * (sums.scored + (problem.constant if method.augmented else 0))
    if method.criterion == "qicw":
        charged, influential = 2.0 * solution.n_free, jnp.int32(0)
    else:
        charged, influential = sums.penalty, sums.too_influential
    cov = solution.to_theta @ sums.meat @ solution.to_theta.T
    status = first_status(
        (problem.status != Status.OK, problem.status),
        (solution.status != Status.OK, solution.status),
        (influential > 0, Status.HIGH_LEVERAGE),
        (~all_finite((loss, charged)), Status.NON_FINITE),
    )
    failed = status != Status.OK
    likelihood = problem.stack.objective.model.likelihood
    theta = likelihood.reported(solution.theta, problem.stack.objective.constants)
    loss, charged, theta, cov = (
        jnp.where(failed, jnp.nan, part) for part in (loss, charged, theta, cov)
    )
    theta = likelihood.as_given(theta)
    return Score(jnp.where(failed, jnp.inf, loss + charged), loss, charged, theta, cov, status)
