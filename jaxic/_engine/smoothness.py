"""Finding a kink or a jump that autodiff cannot see.

At one, the curvature of the expected objective has a part that no unit's second derivative shows,
and the penalty and the standard errors would be wrong.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.types import Function, OfUnit, PyTree
from jaxic._engine.newton import Root
from jaxic._runtime.blocks import map_rows
from jaxic._runtime.dataflow import branches_on
from jaxic._runtime.trees import one_row

_REACH = 3.0  # standard errors, so that even a small sample has units that cross
_SUSPECTS = 16
_HALVINGS = 24
# Of a typical unit's slope. Special functions jump by far less where they change their series.
_NOTICEABLE = 1e-3


def has_kink(function: OfUnit, root: Root, units: PyTree, weights: Array) -> Array:
    """Whether some unit's `function(point, unit)`, or its slope, jumps near the root.

    Each unit's difference over a few standard errors is set against its derivatives. The worst
    are then narrowed by bisection: a smooth mismatch shrinks away, and a jump stays. `function`
    may also return a vector of equations, and then a kink in those is allowed.
    """
    point, local = root.point, root.local
    if not branches_on(function, point, one_row(units)):
        return jnp.bool_(False)
    # Two directions, in general position, since a kink may bound any of the parameters.
    angles = np.arange(1, point.size + 1) * np.array([[2.4], [1.1]])
    sizes = _REACH * np.sign(np.sin(angles)) * (1 + np.cos(angles) / 4) / point.size**0.5
    # The equations are moved, so that one loose parameter does not carry the others far away.
    pulls = sizes * jnp.sqrt(local.spread)[None]
    steps = pulls @ root.inverse.T
    is_system = jax.eval_shape(function, point, one_row(units)).ndim > 0
    if not is_system:
        # They are correlated, which would exaggerate that parameter's own reach.
        bends = jnp.diagonal(local.curvature)
        dispersion = jnp.max(jnp.where(bends > 0, local.spread / bends, 0.0))
        steps *= _REACH * jnp.sqrt(dispersion / jnp.sum(pulls * steps, axis=1, keepdims=True))

    def along(step: Array) -> Array:
        def derivatives(t: Array, unit: PyTree) -> Array:
            def value(t: Array) -> Array:
                return function(point + t * step, unit)

            if is_system:
                combined = jax.value_and_grad(lambda t: value(t) @ step)
                return jnp.stack([0.0, *combined(t)])
            (level, slope), (_, bend) = jax.jvp(jax.value_and_grad(value), (t,), (jnp.float64(1),))
            return jnp.stack([level, slope, bend])

        return _jumps(jax.jit(derivatives), is_system, units, weights)

    return jax.lax.stop_gradient(jax.lax.map(along, steps).any())


def _jumps(derivatives: Function, is_system: bool, units: PyTree, weights: Array) -> Array:
    def mismatch(left: Array, right: Array, width: Array | float) -> Array:
        """What the trapezoid rule leaves unexplained in the value and the slope."""
        gaps = jnp.abs(right[:2] - left[:2] - width * (right[1:] + left[1:]) / 2)
        return jnp.nan_to_num(gaps[int(is_system) :].sum(), posinf=0.0)

    def ends_and_centre(unit: PyTree) -> Array:
        return jax.vmap(derivatives, (0, None))(jnp.array([-1.0, 1.0, 0.0]), unit)

    def narrowed(unit: PyTree, outer: Array) -> tuple[Array, Array]:
        """The mismatch that is left, and how far the unit's value has moved there."""

        def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            start, width, left, right = state
            middle, half = derivatives(start + width / 2, unit), width / 2
            later = mismatch(middle, right, half) > mismatch(left, middle, half)
            left, right = jnp.where(later, middle, left), jnp.where(later, right, middle)
            return start + later * half, half, left, right

        state = (jnp.float64(-1), jnp.float64(2), outer[0], outer[1])
        _, width, left, right = jax.lax.fori_loop(0, _HALVINGS, halve, state)
        return mismatch(left, right, width), jnp.abs(left[0] - outer[2, 0])

    outer = map_rows(ends_and_centre, units)
    sizes = weights * jax.vmap(mismatch, (0, 0, None))(outer[:, 0], outer[:, 1], 2.0)
    slopes = jnp.nan_to_num(weights * jnp.abs(outer[:, :2, 1]).max(1), posinf=0.0)
    typical = jnp.sqrt(jnp.sum(slopes**2) / jnp.maximum(jnp.sum(slopes > 0), 1))
    groups = jnp.pad(sizes, (0, -len(sizes) % _SUSPECTS)).reshape(-1, _SUSPECTS)
    worst = jnp.minimum(groups.argmax(0) * _SUSPECTS + np.arange(_SUSPECTS), len(sizes) - 1)
    left, moved = jax.vmap(narrowed)(jax.tree.map(lambda leaf: leaf[worst], units), outer[worst])
    # A loose parameter reaches far beyond any plausible fit, to where a formula rounds in steps.
    _, slope, bend = (weights[:, None] * outer[:, 2]).T
    is_plausible = weights[worst] * moved <= 2 * jnp.linalg.norm(slope) + jnp.abs(bend.sum())
    is_left = weights[worst] * left > _NOTICEABLE * typical
    return jnp.any(is_left & is_plausible & (sizes[worst] > 0))
