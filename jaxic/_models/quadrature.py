"""Expectations under a density known only through its logarithm.

`place` finds where the density lives, in any units. `rule` then lays nodes there. The nodes are
constants and the weights carry the parameters, so derivatives pass through the density alone.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxic._models.support import Support
from jaxic._runtime.structure import is_quadratic

LogDensity: TypeAlias = Callable[[Array], Array]

DEFAULT_NODES = 64
TOLERANCE = 1e-7  # on an expectation, relative to the spread of what is averaged
_NEGLIGIBLE = 32.0  # log-mass below the largest node's
_MAX_PASSES = 60


class Grid(NamedTuple):
    """Real nodes are `centre + 2 scale sinh(u)`, u in [low, high]. Counts run from low to high."""

    centre: Array
    scale: Array
    low: Array
    high: Array


class Rule(NamedTuple):
    nodes: Array
    log_mass: Array

    @property
    def probabilities(self) -> Array:
        return jax.nn.softmax(self.log_mass)


def is_normal(log_p: LogDensity, support: Support) -> bool:
    return support == "real" and is_quadratic(log_p, jnp.float64(0))


def normal_moments(log_p: LogDensity, near: Array) -> tuple[Array, Array]:
    """The mean and variance of a density whose logarithm is quadratic."""
    near = stop_gradient(near)
    slope, curvature = jax.value_and_grad(jax.grad(log_p))(near)
    return near - slope / curvature, -1 / curvature


def working_scale(y: Array, support: Support) -> Array:
    """`y` on the scale that the nodes are laid on."""
    return jnp.log(y) if support == "positive" else y


def place(log_p: LogDensity, support: Support, near: Array, nodes: int) -> Grid | None:
    """The region that holds the density's mass. The search starts `near`, on the working scale."""
    if isinstance(support, tuple):
        return None
    near = stop_gradient(near)
    if is_normal(log_p, support):
        mean, variance = stop_gradient(normal_moments(log_p, near))
        return Grid(mean, jnp.sqrt(variance), jnp.float64(-2.2), jnp.float64(2.2))
    if support == "count":
        return _place_counts(log_p, nodes)

    def log_mass(centre: Array, scale: Array, u: Array) -> Array:
        y, log_width = _mapped(support, centre, scale, u)
        return _constant_logs(log_p, y) + log_width

    centre, scale = _locate(log_mass, near)
    u = jnp.linspace(-14.0, 14.0, 113)
    # The tails must be negligible in a second moment too, not only in probability.
    tails = log_mass(centre, scale, u) + 2 * jnp.log(jnp.cosh(u))
    matters = tails > tails[len(u) // 2] - _NEGLIGIBLE
    low, high = jnp.min(jnp.where(matters, u, 0)), jnp.max(jnp.where(matters, u, 0))
    return Grid(centre, scale, low - 0.25, high + 0.25)


def rule(
    log_p: LogDensity, support: Support, grid: Grid | None, nodes: int, shifted: bool = False
) -> Rule:
    """Nodes and log-masses. The `shifted` rule falls between the other's nodes, to check it."""
    if grid is None:
        y, log_width = jnp.array(support), jnp.zeros(len(support))
    elif support == "count":
        stride = _stride(grid.low, grid.high, nodes)
        y = grid.low + stride * jnp.arange(nodes) + shifted * jnp.floor(stride / 2)
        log_width = jnp.full(nodes, jnp.log(stride))
    else:
        step = (grid.high - grid.low) / (nodes - 1)
        u = grid.low + step * (jnp.arange(nodes) + shifted / 2)
        y, log_width = _mapped(support, grid.centre, grid.scale, u)
        log_width += jnp.log(step)
    # A node without mass may lie outside the domain of what is averaged, and spoil derivatives.
    logs = _constant_logs(log_p, y) + log_width
    usable = logs > jnp.max(logs) - 600
    y = jnp.where(usable.reshape(-1, *[1] * (y.ndim - 1)), y, y[jnp.argmax(logs)])
    return Rule(y, jnp.where(usable, jax.vmap(log_p)(y) + log_width, -jnp.inf))


def error(
    log_p: LogDensity,
    support: Support,
    grid: Grid | None,
    nodes: int,
    integrand: Callable[[Array], Array],
) -> Array:
    """The relative error of the expectation of the vector `integrand(y)`, to set against TOLERANCE.

    It adds three signs of trouble: two interleaved rules disagree, an end node still matters, or
    the total probability is not one, as when a mode was missed or the support is wrong.
    """
    main, other = (rule(log_p, support, grid, nodes, shifted) for shifted in (False, True))
    lost = jnp.abs(jax.nn.logsumexp(main.log_mass))
    if grid is None:
        return lost
    values = jax.vmap(integrand)(main.nodes)
    mean = main.probabilities @ values
    spread = jnp.sqrt(main.probabilities @ (values - mean) ** 2) + 1e-6 * jnp.abs(mean) + 1e-12
    gap = jnp.abs(other.probabilities @ jax.vmap(integrand)(other.nodes) - mean)
    ends = main.probabilities[:, None] * jnp.abs(values - mean)
    gap += ends[-1] if support == "count" else ends[0] + ends[-1]
    # A normal density is known from its shape, so its constant may be left out.
    return jnp.max(gap / spread) + (0.0 if is_normal(log_p, support) else lost)


def _constant_logs(log_p: LogDensity, y: Array) -> Array:
    logs = stop_gradient(jax.vmap(log_p)(y))
    return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)


def _mapped(support: Support, centre: Array, scale: Array, u: Array) -> tuple[Array, Array]:
    t, log_width = centre + 2 * scale * jnp.sinh(u), jnp.log(2 * scale * jnp.cosh(u))
    return (jnp.exp(t), log_width + t) if support == "positive" else (t, log_width)


def _locate(log_mass: Callable[[Array, Array, Array], Array], near: Array) -> tuple[Array, Array]:
    """Match moments on the sinh scale, where even a heavy-tailed density has them."""
    u = jnp.linspace(-6.0, 6.0, 33)

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        centre, scale, count, _ = state
        mass = jax.nn.softmax(log_mass(centre, scale, u))
        middle = mass @ u
        width = jnp.maximum(jnp.sqrt(mass @ (u - middle) ** 2), (u[1] - u[0]) / 3)
        factor = jnp.sinh(middle + width) - jnp.sinh(middle - width)
        moving = (jnp.abs(middle) > 0.05) | (jnp.abs(jnp.log(factor)) > 0.1)
        return centre + 2 * scale * jnp.sinh(middle), scale * factor, count + 1, moving

    initial = (near, jnp.float64(1), jnp.int32(0), jnp.bool_(True))
    return jax.lax.while_loop(lambda s: s[3] & (s[2] < _MAX_PASSES), refine, initial)[:2]


def _stride(low: Array, high: Array, nodes: int) -> Array:
    return jnp.maximum(1.0, jnp.ceil((high - low) / (nodes - 1)))


def _place_counts(log_p: LogDensity, nodes: int) -> Grid:
    """Widen the window until it holds the upper tail, and trim it to what matters."""

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, count, _ = state
        stride = _stride(low, high, nodes)
        y = low + stride * jnp.arange(nodes)
        logs = _constant_logs(log_p, y)
        matters = logs >= jnp.max(logs) - _NEGLIGIBLE
        first, last = jnp.min(jnp.where(matters, y, jnp.inf)), jnp.max(jnp.where(matters, y, 0))
        new_low = jnp.maximum(low, first - stride)
        new_high = jnp.where(matters[-1], last + 4 * stride * nodes, last + stride)
        return new_low, new_high, count + 1, _stride(new_low, new_high, nodes) != stride

    initial = (jnp.float64(0), jnp.float64(nodes - 1), jnp.int32(0), jnp.bool_(True))
    low, high, _, _ = jax.lax.while_loop(lambda s: s[3] & (s[2] < _MAX_PASSES), refine, initial)
    return Grid(low, jnp.float64(1), low, high)
