"""Small dense factorisations, written in plain JAX operations.

Batched LAPACK calls can deadlock in jaxlib 0.10 and 0.11, and every function here runs under
`vmap`. Each one also reports the directions it could not resolve, so that callers set a status.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import Function

# A column is dependent when this small a share of it lies outside the span of those before it.
DEPENDENT = 1e-10
# Pivots are squares of such shares, but are taken in a basis that is already near orthonormal.
SINGULAR = 1e-11
_NARROW = 6
_SUMS_A_COLUMN = 4


class Basis(NamedTuple):
    """Coordinates u in which a problem is well conditioned, whatever the units of its columns."""

    to_params: Array  # params = to_params @ u
    from_params: Array


class Orthonormal(NamedTuple):
    columns: Array  # matrix @ basis.to_params
    basis: Basis
    dependent: Array


class Inverse(NamedTuple):
    matrix: Array  # zero along dropped directions
    dropped: Array  # how many directions were dropped
    indefinite: Array
    log_det: Array


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1.0)


@jax.jit
def orthonormalize(matrix: Array) -> Orthonormal:
    """Modified Gram-Schmidt. A dependent column is only rescaled, so the basis stays invertible."""
    p = matrix.shape[1]
    scale = _or_one(jnp.sqrt(jnp.einsum("np,np->p", matrix, matrix)))
    identity = jnp.eye(p)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Any]:
        columns, coefficients = state
        overlap = columns @ columns[j]
        dependent = overlap[j] <= DEPENDENT**2 * jnp.sum((coefficients[j] * scale) ** 2)
        later = jnp.arange(len(columns)) > j
        share = jnp.where(later & ~dependent, overlap / _or_one(overlap[j]), 0.0)
        columns, coefficients = (part - share[:, None] * part[j] for part in state)
        return (columns, coefficients), (share, overlap[j], dependent)

    state = (matrix.T, identity)
    (columns, coefficients), (shares, squared, dependent) = (
        _peeled(eliminate, state) if p <= _NARROW else jax.lax.scan(eliminate, state, jnp.arange(p))
    )
    length = jnp.where(dependent, scale, jnp.sqrt(squared))
    columns = jnp.where(dependent, matrix, columns.T) / length
    to_params = jnp.where(dependent, identity, coefficients.T) / length
    from_params = length[:, None] * (identity + jnp.where(dependent, 0.0, shares))
    return Orthonormal(columns, Basis(to_params, from_params), dependent)


def _peeled(eliminate: Function, state: tuple[Array, Array]) -> Any:
    """The scan written out, so that finished columns drop out and each step is shorter."""
    steps = []
    for j in range(len(state[0])):
        (columns, coefficients), (share, *rest) = eliminate(state, 0)
        steps.append(((state[0][0], state[1][0]), (jnp.pad(share, (j, 0)), *rest)))
        state = columns[1:], coefficients[1:]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *steps)


def conditioning(matrix: Array) -> Basis:
    """Coordinates in which the columns are orthonormal to within a factor of about two.

    Signed sums of rows keep the columns' geometry that well, and every exact dependence. Every row
    takes part, since a sample of them could keep step with the periods of long data.
    """
    (n, p), matrix = matrix.shape, jax.lax.stop_gradient(matrix)  # no result depends on a basis
    height = _SUMS_A_COLUMN * p
    if p <= _NARROW or n <= 2 * height:
        return orthonormalize(matrix).basis
    groups = jnp.pad(matrix, ((0, -n % height), (0, 0))).reshape(-1, height, p)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (len(groups), height, 1))
    return orthonormalize((groups * signs).sum(0)).basis


def least_squares(x: Array, y: Array, weights: Array) -> Array:
    """Weighted least-squares coefficients, zero on columns that repeat earlier ones."""
    to_params = conditioning(x * jnp.sqrt(weights)[:, None]).to_params
    columns = x @ to_params
    inverse = invert_symmetric((columns.T * weights) @ columns).matrix
    coordinates = inverse @ ((y * weights) @ columns)
    # The residuals may be far smaller than y, and so than the first solution's rounding error.
    coordinates += inverse @ (((y - columns @ coordinates) * weights) @ columns)
    return to_params @ coordinates


def root_diagonal(matrix: Array) -> Array:
    """Each coordinate's scale. The diagonal is taken by a sum, which vectorises over a batch."""
    index = jnp.arange(len(matrix))
    return jnp.sqrt(jnp.abs(jnp.where(index == index[:, None], matrix, 0.0).sum(0)))


def invert_symmetric(matrix: Array) -> Inverse:
    """Invert by sweeping. Negative pivots are flipped, so the inverse always points uphill."""
    index = jnp.arange(len(matrix))
    scale = _or_one(root_diagonal(jax.lax.stop_gradient(matrix)))

    def sweep(work: Array, j: Array) -> tuple[Array, Array]:
        row, here = work[j], index == j
        pivot = row[j]
        reciprocal = 1 / jnp.where(jnp.abs(pivot) > SINGULAR, jnp.abs(pivot), jnp.inf)
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here, 0.0, work) - row[:, None] * row * reciprocal, pivot

    work, pivots = jax.lax.scan(sweep, matrix / scale[:, None] / scale, index)
    return _inverse(-work / scale[:, None] / scale, pivots, scale**2, (pivots < -SINGULAR).any())


def invert(matrix: Array) -> Inverse:
    """Invert a square matrix by Gauss-Jordan elimination with partial pivoting."""
    p = len(matrix)
    rows = _or_one(jnp.max(jnp.abs(matrix), axis=1))
    columns = _or_one(jnp.max(jnp.abs(matrix / rows[:, None]), axis=0))
    index = jnp.arange(p)

    def eliminate(
        state: tuple[Array, Array], j: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        work, used = state
        column = work[:, j]
        best = jnp.argmax(jnp.where(used, -1.0, jnp.abs(column)))
        usable = jnp.abs(column[best]) > SINGULAR
        row = jnp.where(usable, work[best] / column[best], 0.0)
        here = (index == best) & usable
        work = jnp.where(here[:, None], row, work - column[:, None] * row)
        return (work, used | here), (here, column[best])

    start = jnp.concatenate([matrix / rows[:, None] / columns, jnp.eye(p)], axis=1)
    (work, _), (order, pivots) = jax.lax.scan(eliminate, (start, jnp.zeros(p, bool)), index)
    inverse = order.astype(work.dtype) @ work[:, p:] / columns[:, None] / rows
    return _inverse(inverse, pivots, rows * columns, jnp.bool_(False))


def square_root(matrix: Array) -> Array:
    """F such that F F' is the positive semi-definite `matrix`, by Cholesky's method with pivots."""
    index = jnp.arange(len(matrix))
    negligible = 1e-15 * jnp.max(jnp.diagonal(matrix))

    def peel(rest: Array, _: None) -> tuple[Array, Array]:
        column = rest @ (index == jnp.argmax(jnp.diagonal(rest)))
        pivot = jnp.max(jnp.diagonal(rest))
        column *= jnp.where(pivot > negligible, jax.lax.rsqrt(jnp.maximum(pivot, negligible)), 0.0)
        return rest - column[:, None] * column, column

    return jax.lax.scan(peel, matrix, length=len(matrix))[1].T


def solve_near_identity(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The solution, and the smallest pivot, which is not positive if the matrix is singular."""
    size = len(vector)
    if size <= _NARROW:  # entry by entry, so that a batch of small systems vectorises
        rows = [[*row, last] for row, last in zip(matrix, vector, strict=True)]
        least: Any = jnp.inf
        for j in range(size):
            least, own = jnp.minimum(least, rows[j][j]), [entry / rows[j][j] for entry in rows[j]]
            rows = [[a - row[j] * b for a, b in zip(row, own, strict=True)] for row in rows]
            rows[j] = own
        return jnp.stack([row[-1] for row in rows]), jnp.asarray(least)

    def eliminate(work: Array, j: Array) -> tuple[Array, Array]:
        own, here = work[j] / work[j, j], jnp.arange(size) == j
        return jnp.where(here[:, None], own, work - work[:, j, None] * own), work[j, j]

    work, pivots = jax.lax.scan(eliminate, jnp.column_stack([matrix, vector]), jnp.arange(size))
    return work[:, -1], jnp.nanmin(pivots)


def _inverse(matrix: Array, pivots: Array, scale: Array, indefinite: Array) -> Inverse:
    kept = jnp.abs(pivots) > SINGULAR
    log_det = jnp.sum(jnp.log(jnp.where(kept, jnp.abs(pivots) * scale, 1.0)))
    return Inverse(matrix, jnp.sum(~kept, dtype=jnp.int32), indefinite, log_det)
