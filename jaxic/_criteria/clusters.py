"""The rule's sums over people or clusters, for a `Family` under the weighted estimator.

A cluster's corrected score is c = s + C u, where s is the sum of its rows' scores, u its influence
on the models of the weights, and C the summed score's slope in those. So the rule needs only C and
the sums of s s' and of s u'. No candidate holds a vector for each row.
"""

import functools

import jax
import jax.numpy as jnp

from jaxic._base.types import Matrix, PerRow, PyTree, Scalar, Vector
from jaxic._criteria.index import by_index, shared_product
from jaxic._criteria.objective import Terms
from jaxic._criteria.stack import Stack, WeightedUnits
from jaxic._runtime.blocks import sum_clusters, sum_draws
from jaxic._runtime.groups import Runs, along_runs, runs_of
from jaxic._weighting.protocol import Params

# A block holds the same number of rows from each of its clusters, so it is as deep as they are on
# average. Where padding hides that, it is shallow.
_MOST_DEPTH, _SHALLOW = 12, 4


def cluster_sums(stack: Stack, point: Vector, batch: int) -> tuple[Scalar, Matrix, Matrix]:
    """The sums of r, of c s' and of c c'."""
    rows, cluster = stack.rows, stack.rows.unit.cluster
    counts = stack.counted_rows
    assert counts is not None
    runs, order = runs_of(cluster, counts, room := rows.unit.n_clusters)
    depth = min(_MOST_DEPTH, -(-len(order) // int(room))) if room else _SHALLOW
    influence = _side_by_side(rows.influence, len(order)) * _per_draw(rows)[:, None]
    influence = sum_clusters(influence, cluster, room)

    def of_runs(own: Runs, run_mask: PerRow) -> tuple[PyTree, PerRow]:
        own = own._replace(length=own.length * (run_mask > 0))
        of_rows = functools.partial(_of_rows, stack, point, depth)
        scored, cross, scores = along_runs(of_rows, rows, order, own, depth)
        return (scored, cross, scores.T @ influence[own.cluster]), scores

    size = max(16, min(stack.block_rows(batch, by_index=True) // depth, len(order) // 16))
    (scored, cross, joint), squares = sum_draws(
        of_runs,
        lambda scores: scores.T @ scores,
        runs,
        (runs.rank, jnp.arange(len(runs.rank))),
        size,
    )
    optimism = squares + cross @ joint.T
    return scored, optimism, optimism + (joint + cross @ (influence.T @ influence)) @ cross.T


def _of_rows(
    stack: Stack, point: Vector, depth: int, rows: WeightedUnits, row_mask: PerRow
) -> tuple[Scalar, Matrix, PerRow]:
    """A block's part of the sum of r and of C, and its part of each of its runs' scores."""

    def weights(params: Params) -> PerRow:
        return jax.vmap(stack.terms, (None, 0))(params, rows).own[:, 0]

    moves = {name: stack.nuisance.jacobian(name, weights) for name in rows.influence}
    unweighted = Terms(jnp.ones_like(rows.terms.own))
    designs, level, slopes, _ = by_index(stack.objective, point, rows.unit, unweighted, row_mask)
    cross, scores = [], []
    for x, slope in zip(designs, slopes, strict=True):
        cross.append(shared_product(x, _side_by_side(moves, len(x)), slope))
        weighted = (x * (rows.weight * _per_draw(rows))[:, None]).reshape(-1, depth, x.shape[1])
        scores.append(jnp.einsum("ntp,nt->np", weighted, slope.reshape(-1, depth)))
    return rows.weight @ level, jnp.vstack(cross), jnp.hstack(scores)


def _side_by_side(blocks: dict[str, PerRow], n: int) -> PerRow:
    return jnp.hstack([jnp.zeros((n, 0)), *(blocks[name] for name in sorted(blocks))])


def _per_draw(rows: WeightedUnits) -> PerRow:
    return jax.lax.rsqrt(jnp.broadcast_to(rows.draws, rows.weight.shape))
