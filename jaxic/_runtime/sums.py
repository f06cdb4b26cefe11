"""Several sums in one loop."""

import jax
import jax.numpy as jnp

from jaxic._base.types import PyTree


@jax.custom_jvp
def sum_together(vectors: PyTree) -> PyTree:
    """The sum of each of some vectors of one length.

    Summed apart, they would keep every step that they share in memory, and each take a kernel.
    """
    leaves, structure = jax.tree.flatten(vectors)
    zeros = [jnp.zeros((), leaf.dtype) for leaf in leaves]
    sums = jax.lax.reduce(leaves, zeros, lambda a, b: list(map(jax.lax.add, a, b)), [0])
    return jax.tree.unflatten(structure, sums)


@sum_together.defjvp
def _tangent(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    # JAX's own rule for `reduce` writes out a tree of slices.
    return sum_together(*primals), jax.tree.map(jnp.sum, *tangents)
