"""Special functions that several models share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def softplus(x: Array) -> Array:
    """log(1 + exp(x)). Its derivatives need one `exp`, where those of JAX's own need three."""
    negative = x < 0
    return jnp.where(negative, 0.0, x) + jnp.log1p(jnp.exp(jnp.where(negative, x, -x)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    return functools.reduce(lambda total, term: total * x + term, coefficients, jnp.zeros_like(x))


@polynomial.defjvp
def _polynomial_tangent(
    coefficients: tuple[float, ...], point: tuple[Array], tangent: tuple[Array]
) -> tuple[Array, Array]:
    # Differentiating each of Horner's steps instead would triple the program with every order.
    slope = polynomial(tuple(np.polyder(coefficients).tolist()), point[0])
    return polynomial(coefficients, point[0]), slope * tangent[0]
