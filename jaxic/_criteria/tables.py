"""Sufficient statistics for a quadratic objective.

Each unit's scores are then affine in theta, so every sum in the rule is a quadratic form in
(1, theta). With its coefficients tabulated, a candidate costs the same for any number of rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Matrix, PerRow, PyTree, Vector
from jaxic._criteria import paths
from jaxic._criteria.rule import Totals, penalty, per_draw, unit_shares
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._runtime.blocks import sum_draws


class Tables(NamedTuple):
    """Each sum has a last axis of coefficients, one for each product in `_monomials`."""

    centre: Vector
    scored: Array  # sum r_i
    optimism: Array  # sum grad(r_i) c_i'
    meat: Array | None  # sum c_i c_i'


Tabulate: TypeAlias = Callable[[Stack, Method, Vector, bool], Tables]


def _affine(function: Callable[[Vector], PyTree], centre: Vector) -> PyTree:
    """The coefficients of an affine function of theta - centre, along a new last axis."""
    slopes, values = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(centre)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[..., None], b], axis=-1), values, slopes)


def _monomials(change: Vector) -> Array:
    terms = jnp.concatenate([jnp.ones(1), change])
    first, second = np.triu_indices(len(terms))
    return terms[first] * terms[second]


def _packed(form: Array) -> Array:
    """A quadratic form on the last two axes, as coefficients of `_monomials`."""
    first, second = np.triu_indices(form.shape[-1])
    return (form[..., first, second] + form[..., second, first]) * np.where(first == second, 0.5, 1)


def tabulate(stack: Stack, method: Method, centre: Vector, covariance: bool) -> Tables:
    """The rule's sums as polynomials in theta - `centre`. The meat's only with `covariance`."""
    cross = _affine(partial(paths.cross_derivatives, stack), centre)

    def shares(row: WeightedUnits, point: Vector) -> tuple[Array, Array, Array]:
        terms = jnp.concatenate([jnp.ones(1), point - centre])
        at_point = {name: table @ terms for name, table in cross.items()}
        return unit_shares(stack, method, point, at_point, jnp.eye(len(point)), row)[:3]

    def block(rows: WeightedUnits, row_mask: PerRow) -> tuple[PyTree, PyTree]:
        scored, slope, corrected = jax.vmap(lambda row: _affine(partial(shares, row), centre))(rows)
        bend = jnp.tensordot(row_mask, slope, 1)[:, 1:]
        return (row_mask @ scored, bend), [per_draw(v, rows, row_mask) for v in (slope, corrected)]

    def products(vectors: list[Array]) -> tuple[Array, Array | None]:
        slope, corrected = vectors
        meat = jnp.tensordot(corrected, corrected, (0, 0)) if covariance else None
        return jnp.tensordot(slope, corrected, (0, 0)), meat

    clusters = stack.rows.unit.clusters
    (scored, bend), (optimism, meat) = sum_draws(block, products, stack.rows, clusters)
    if method.augmented:
        bend = -paths.derivatives_for(stack).local_function(stack, 1)(centre).curvature
    form = jnp.zeros((len(scored),) * 2).at[0].set(scored).at[1:, 1:].set(bend / 2)
    optimism, meat = jax.tree.map(lambda t: _packed(t.transpose(0, 2, 1, 3)), (optimism, meat))
    return Tables(centre, _packed(form), optimism, meat)


def looked_up(tables: Tables, point: Vector, inverse: Matrix) -> Totals:
    """What `rule.totals` gives, without a pass over the rows."""
    monomials = _monomials(point - tables.centre)
    optimism = tables.optimism @ monomials
    meat = jnp.zeros_like(optimism) if tables.meat is None else tables.meat @ monomials
    # Summed over draws, grad(r_i)' J^-1 c_i is the inner product of J^-1 and sum grad(r_i) c_i'.
    return Totals(tables.scored @ monomials, penalty(inverse, optimism).sum(), meat, jnp.int32(0))
