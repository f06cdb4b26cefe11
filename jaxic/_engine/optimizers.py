"""First-order optimisers from optax, run ahead of Newton's method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.errors import InputError
from jaxic._base.protocols import Optimizer
from jaxic._runtime.trees import all_finite

STEPS = 500


def check_optimizer(optimizer: Optimizer | None) -> None:
    if optimizer not in (None, "lbfgs") and not (
        isinstance(optimizer, tuple) and hasattr(optimizer, "update")
    ):
        raise InputError(
            "optimizer must be 'lbfgs' or an optax optimiser such as optax.adam(0.1), "
            f"not {optimizer!r}."
        )


def descend(function: Callable[[Array], Array], start: Array, optimizer: Any) -> Array:
    """The best point that `optimizer` visits. Newton's method then finishes and verifies it."""
    import optax

    if optimizer == "lbfgs":
        optimizer = optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(max_linesearch_steps=50))
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(point: Array) -> Array:
        # optax differentiates in reverse, which a loop that skips its padding does not allow.
        fixed = jax.lax.stop_gradient(point)
        slope, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(fixed)
        return value + slope @ (point - fixed)

    def advance(state: Any) -> Any:
        point, memory, best, lowest, count, _ = state
        value, gradient = jax.value_and_grad(loss)(point)
        update, memory = optimizer.update(
            gradient, memory, point, value=value, grad=gradient, value_fn=loss
        )
        moving = all_finite(update) & jnp.any(point + update != point)
        best = jnp.where(value < lowest, point, best)
        return point + update, memory, best, jnp.fmin(value, lowest), count + 1, moving

    initial = (start, optimizer.init(start), start, jnp.inf, 0, True)
    return jax.lax.while_loop(lambda state: state[5] & (state[4] < STEPS), advance, initial)[2]
