"""The matrices that Baba and Ninomiya name, read off the stack."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxic._base.method import Method
from jaxic._criteria import paths
from jaxic._criteria.candidate import Solution
from jaxic._criteria.problem import Problem
from jaxic._criteria.rule import independent, scored
from jaxic._criteria.stack import WeightedUnits
from jaxic._runtime.compiling import program


class Matrices(NamedTuple):
    """The paper's matrices, as sample means over the N units.

    theta has the candidate's p free parameters. alpha (q) holds those of the weights: propensity,
    censoring and stabilising shares, in that order; or a history's treatment models, and then its
    others by name. beta (r) is the outcome model's. A matrix that a model has no use for is None.

    Attributes
    ----------
    A
        (p, p), minus the Jacobian of theta's equations m.
    B
        (p, p), the weighted score times the score s of the loss.
    I1
        (q, q), minus the Jacobian of alpha's equations.
    I2
        (r, r), the same for beta.
    Lambda1
        (q, p), minus the Jacobian of m in alpha, transposed.
    Lambda2
        (p, q), s times alpha's equations.
    C1
        (p, q), A^-1 (dm / d alpha) I1^-1.
    C2
        (p, r), A^-1 (dm / d beta) I2^-1.
    D1
        (p, p), the augmentation's score times s.
    D2
        The trace of C1 Lambda2'.
    D3
        The same for beta.

    Notes
    -----
    IPWIC's penalty is 2 tr(A^-1 (B - Lambda2 I1^-1 Lambda1)), and DRIC's is
    2 (tr(A^-1 (B + D1)) + D2 + D3).
    """

    A: Any
    B: Any
    I1: Any
    I2: Any
    Lambda1: Any
    Lambda2: Any
    C1: Any
    C2: Any
    D1: Any
    D2: Any
    D3: Any


@program(1)
def paper_matrices(problem: Problem, method: Method, solution: Solution) -> Matrices:
    """Over all of theta. The caller cuts out the entries that the mask holds at zero."""
    stack, point = problem.stack, solution.point
    rows, basis = stack.rows, stack.objective.basis
    n = len(rows.weight) if rows.unit.frequency is None else rows.unit.frequency.sum()
    plain = Method("ipwic", "ipw", method.risk, False)

    def scores(row: WeightedUnits) -> tuple[Array, Array, Array]:
        return (
            stack.unit_score(point, row),
            row.weight * jax.grad(stack.objective.own_loss)(point, row.unit),
            jax.grad(scored, 2)(stack, plain, point, row),
        )

    m, ipw, s = (independent(part @ basis.from_params, rows) for part in jax.vmap(scores)(rows))
    cross = paths.cross_derivatives(stack, point)

    def of_block(name: str) -> tuple[Array, Array, Array, Array]:
        fitted = stack.nuisance.blocks[name].fitted
        unmix, curvature = jnp.linalg.inv(fitted.mixing), fitted.root.local.curvature
        equations = independent(rows.influence[name], rows) @ curvature.T @ unmix
        return (
            unmix.T @ curvature @ fitted.basis.from_params / n,
            -fitted.basis.from_params.T @ cross[name].T @ basis.from_params / n,
            s.T @ equations / n,
            n * solution.to_theta @ cross[name] @ fitted.root.inverse @ fitted.mixing.T,
        )

    i1 = i2 = lambda1 = lambda2 = c1 = c2 = d2 = d3 = None
    in_order = sorted(cross, key=lambda name: (not name.startswith("propensity"), name))
    if parts := [of_block(name) for name in in_order if name != "outcome"]:
        i1 = block_diag(*(part[0] for part in parts))
        lambda1 = jnp.concatenate([part[1] for part in parts])
        lambda2, c1 = (jnp.concatenate([part[k] for part in parts], axis=1) for k in (2, 3))
        d2 = jnp.sum(c1 * lambda2)
    if "outcome" in cross:
        i2, _, products, c2 = of_block("outcome")
        d3 = jnp.sum(c2 * products)
    curvature = paths.derivatives_for(stack).local_function(stack, 1)(point).curvature
    a = basis.from_params.T @ curvature @ basis.from_params / n
    d1 = (m - ipw).T @ s / n if method.doubly_robust else None
    return Matrices(a, ipw.T @ s / n, i1, i2, lambda1, lambda2, c1, c2, d1, d2, d3)
