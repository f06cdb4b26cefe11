"""Forward derivatives of a function that has only a backward rule."""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxic._base.types import Function, PyTree


def forward_differentiable(function: Function) -> Function:
    """`function` of arrays, with every derivative taken from a reverse-mode Jacobian.

    A Hessian needs forward mode, which JAX refuses for a `custom_vjp` that calls itself.
    """

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        moving = tuple(k for k, each in enumerate(tangents) if not isinstance(each, SymbolicZero))

        def change(_: jax.Array, slopes: PyTree) -> PyTree:
            pairs = zip(slopes, (tangents[k] for k in moving), strict=True)
            return sum(jnp.tensordot(slope, along, along.ndim) for slope, along in pairs)

        values, jacobian = wrapped(*primals), forward_differentiable(jax.jacrev(function, moving))
        return values, jax.tree.map(change, values, jacobian(*primals))

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
