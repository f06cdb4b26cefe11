"""Expectations under a density known only through its logarithm.

`place` finds where the density lives, in any units. `rule` then lays nodes there. The nodes are
constants and the weights carry the parameters, so derivatives pass through the density alone.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxic._engine.structure import degree
from jaxic._likelihoods.support import REAL, Continuous, Counts, Finite, Support

LogDensity: TypeAlias = Callable[[Array], Array]

DEFAULT_NODES = 64
TOLERANCE = 1e-7  # on an expectation, relative to the spread of what is averaged
# The rules are normalised, so a mass that is off by the rounding of a special function is harmless.
MASS_TOLERANCE = 1e-5
_NEGLIGIBLE = 26.0  # log-mass below the largest node's
_MAX_PASSES = 60
_EVEN_WITHIN = 2.0  # beyond this u, a heavy tail is smooth enough for the nodes to thin out


class Grid(NamedTuple):
    """Real nodes are `centre + 2 scale sinh(u)`, u in [low, high]. Counts run from low to high."""

    centre: Array
    scale: Array
    low: Array
    high: Array


class SharedNodes(NamedTuple):
    """Nodes that are the same for every unit, so what depends on them alone is computed once."""

    nodes: Array
    log_width: Array


class Rule(NamedTuple):
    nodes: Array
    log_mass: Array

    @property
    def probabilities(self) -> Array:
        return jax.nn.softmax(self.log_mass)


class Accuracy(NamedTuple):
    """Each is relative, to set against `TOLERANCE`."""

    error: Array  # of the expectation, and of the total mass
    incurable: Array  # the part that more nodes would not remove


def is_normal(log_p: LogDensity, support: Support) -> bool:
    return support == REAL and degree(log_p, jnp.float64(0)) == 2


def normal_moments(log_p: LogDensity, near: Array) -> tuple[Array, Array]:
    """The mean and variance of a density whose logarithm is quadratic."""
    near = stop_gradient(near)
    slope, curvature = jax.value_and_grad(jax.grad(log_p))(near)
    return near - slope / curvature, -1 / curvature


def working_scale(y: Array, support: Support) -> Array:
    """`y` on the scale that the nodes are laid on, or zero if it is not inside the ends."""
    if not isinstance(support, Continuous) or support == REAL:
        return y
    above = jnp.log(y - support.low) if math.isfinite(support.low) else 0.0
    below = jnp.log(support.high - y) if math.isfinite(support.high) else 0.0
    t = jnp.asarray(above - below)
    return jnp.where(jnp.isfinite(t), t, 0.0)


def place(
    log_p: LogDensity, support: Support, near: Array, nodes: int, averaged: LogDensity | None = None
) -> Grid | None:
    """The region that matters to the mean of `averaged`, or else to a second moment.

    The search starts `near`, on the working scale.
    """
    if isinstance(support, Finite):
        return None
    near = stop_gradient(near)
    if isinstance(support, Counts):
        return _place_counts(log_p, nodes)
    if is_normal(log_p, support):
        mean, variance = stop_gradient(normal_moments(log_p, near))
        return Grid(mean, jnp.sqrt(variance), jnp.float64(-2.2), jnp.float64(2.2))

    def log_mass(centre: Array, scale: Array, u: np.ndarray) -> Array:
        y, log_width = _mapped(support, centre, scale, u)
        return _constant_logs(log_p, y) + jnp.where(_inside(support, y), log_width, -jnp.inf)

    centre, scale = _locate(log_mass, near)
    u = np.linspace(-14.0, 14.0, 113)
    middle, growth = len(u) // 2, jnp.asarray(2 * np.log(np.cosh(u)))
    if averaged is not None:
        values = stop_gradient(jax.vmap(averaged)(_mapped(support, centre, scale, u)[0]))
        sizes = jnp.abs(values - values[middle])
        own = jnp.log1p(sizes / sizes[middle - 2 : middle + 3].max())
        growth = jnp.where(jnp.isfinite(own), own, growth)
    tails = log_mass(centre, scale, u) + growth
    matters = tails > tails[middle] - _NEGLIGIBLE
    low, high = jnp.min(jnp.where(matters, u, 0)), jnp.max(jnp.where(matters, u, 0))
    return Grid(centre, scale, low - 0.25, high + 0.25)


def rule(
    log_p: LogDensity, support: Support, grid: Any, nodes: int, shifted: ArrayLike = False
) -> Rule:
    """Nodes and log-masses. The `shifted` rule falls between the other's nodes, to check it."""
    if isinstance(grid, SharedNodes):
        return Rule(grid.nodes, jax.vmap(log_p)(grid.nodes) + grid.log_width)
    if isinstance(support, Finite):
        y, log_width = jnp.array(support.values), jnp.zeros(len(support.values))
    elif isinstance(support, Continuous):
        low, high = (jnp.arcsinh(end / _EVEN_WITHIN) for end in (grid.low, grid.high))
        step = (high - low) / (nodes - 1)
        v = low + step * (jnp.arange(nodes) + shifted / 2)
        sinh, cosh = _hyperbolic(v)
        spacing = _EVEN_WITHIN * step * cosh
        y, log_width = _mapped(support, grid.centre, grid.scale, _EVEN_WITHIN * sinh, spacing)
        log_width = jnp.where(_inside(support, y), log_width, -jnp.inf)
        if support.masses:
            y = jnp.append(y, np.array(support.masses))
            log_width = jnp.pad(log_width, (0, len(support.masses)))
    else:
        stride = _stride(grid.low, grid.high, nodes)
        y = grid.low + stride * jnp.arange(nodes) + shifted * jnp.floor(stride / 2)
        log_width = jnp.full(nodes, jnp.log(stride))
    # A node without mass may lie outside the domain of what is averaged, and spoil derivatives.
    logs = _constant_logs(log_p, y) + log_width
    usable = logs > jnp.max(logs) - 600
    y = jnp.where(usable, y.T, y[jnp.argmax(logs), ..., None]).T
    return Rule(y, jnp.where(usable, jax.vmap(log_p)(y) + log_width, -jnp.inf))


def first_counts(log_p: LogDensity, nodes: int) -> SharedNodes:
    """0, 1, 2, ..., less any that the typical density `log_p` rules out."""
    y = jnp.arange(float(nodes))
    logs = _constant_logs(log_p, y)
    possible = jnp.isfinite(logs)
    return SharedNodes(jnp.where(possible, y, jnp.argmax(logs)), jnp.where(possible, 0.0, -jnp.inf))


def accuracy(
    log_p: LogDensity,
    support: Support,
    grid: Any,
    nodes: int,
    integrand: Callable[[Array], Array],
) -> Accuracy:
    """Of the expectation of the vector `integrand(y)`.

    It adds three signs of trouble: two interleaved rules disagree, an end node still matters, or
    the total probability is not one, as when a mode was missed or the support is wrong.
    """
    if isinstance(support, Finite):
        lost = _lost(jax.nn.logsumexp(rule(log_p, support, grid, nodes).log_mass))
        return Accuracy(lost, lost)

    def summary(shifted: Array) -> tuple[Array, ...]:
        y, log_mass = rule(log_p, support, grid, nodes, shifted)
        top, values = jnp.max(log_mass), jax.vmap(integrand, out_axes=1)(y)
        mass = jnp.exp(log_mass - top)
        total = mass.sum()
        mean = jnp.sum(mass * values, axis=1) / total
        squares = jnp.sum(mass * (values - mean[:, None]) ** 2, axis=1)
        spread = jnp.sqrt(squares / total) + 1e-6 * jnp.abs(mean) + 1e-12
        ends = (mass[k] / total * jnp.abs(values[:, k] - mean) / spread for k in (0, nodes - 1))
        return top + jnp.log(total), mean, spread, *ends

    # The two rules share their compiled code.
    totals, means, spreads, first, last = jax.vmap(summary)(jnp.array([0.0, 1.0]))
    total, lost = totals[0], _lost(totals[0])
    gap = jnp.max(jnp.abs(means[1] - means[0]) / spreads[0])
    if isinstance(support, Counts):
        tail = jnp.max(last[0])
        # Once the window is summed whole, the mass is what it is.
        whole = tail < TOLERANCE / 10
        whole &= isinstance(grid, SharedNodes) or _stride(grid.low, grid.high, nodes) == 1
        return Accuracy(gap + tail + lost, jnp.where(whole & (total > -1), lost, 0.0))
    tail = jnp.max(first[0] + last[0])
    if is_normal(log_p, support):  # known from its shape, so its constant may be left out
        return Accuracy(gap + tail, tail)
    settled = jnp.abs(totals[1] - total) < jnp.abs(total) / 100
    return Accuracy(gap + tail + lost, jnp.where(settled, lost, 0.0) + tail / 100)


def _lost(log_total: Array) -> Array:
    return jnp.abs(log_total) * (TOLERANCE / MASS_TOLERANCE)


def has_point_mass(log_p: LogDensity, support: Continuous, y: Array) -> Array:
    """Whether `log_p` jumps at `y`, which is none of the support's masses."""
    sides = y + np.array([-1e-9, 1e-9]) * (jnp.abs(y) + 1e-30)
    logs = _constant_logs(log_p, jnp.append(sides, y))
    gaps = jnp.where(_inside(support, sides), jnp.abs(logs[:2] - logs[2]), jnp.inf)
    # Against a step ten times as long, so that a steep density does not count.
    wider = _constant_logs(log_p, y + 10 * (sides - y))
    slopes = jnp.nan_to_num(jnp.abs(wider - logs[:2]), posinf=0.0)
    listed = jnp.any(y == np.array(support.masses))
    return jnp.isfinite(logs[2]) & jnp.all(gaps > 1e-3 + slopes) & ~listed


def _constant_logs(log_p: LogDensity, y: Array) -> Array:
    logs = stop_gradient(jax.vmap(log_p)(y))
    return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)


def _inside(support: Continuous, y: Array) -> Array:
    """A node that rounds to an end, or to a point mass, is no part of the density."""
    return (y > support.low) & (y < support.high) & (y[:, None] != np.array(support.masses)).all(1)


def _hyperbolic(u: Any) -> tuple[Any, Any]:
    """sinh and cosh from one exponential. A node's place needs no relative precision near zero."""
    half = (np.exp(u) if isinstance(u, np.ndarray) else jnp.exp(u)) / 2
    return half - 0.25 / half, half + 0.25 / half


def _mapped(
    support: Continuous, centre: Array, scale: Array, u: Any, spacing: Any = 1.0
) -> tuple[Array, Array]:
    """The nodes at `u`, and the log of the width that each stands for."""
    sinh, cosh = _hyperbolic(u)
    t, log_width = centre + 2 * scale * sinh, jnp.log(2 * scale) + jnp.log(cosh * spacing)
    low, high = support.low, support.high
    if math.isfinite(low) and math.isfinite(high):
        slope = math.log(high - low) + jax.nn.log_sigmoid(t) + jax.nn.log_sigmoid(-t)
        return low + (high - low) * jax.nn.sigmoid(t), log_width + slope
    if math.isfinite(low):
        return low + jnp.exp(t), log_width + t
    return (high - jnp.exp(-t), log_width - t) if math.isfinite(high) else (t, log_width)


def _locate(log_mass: Callable[..., Array], near: Array) -> tuple[Array, Array]:
    """Match moments on the sinh scale, where even a heavy-tailed density has them."""
    u = np.linspace(-6.0, 6.0, 33)

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        centre, scale, count, _ = state
        logs = log_mass(centre, scale, u)
        mass = jnp.exp(logs - logs.max())
        total, first, second = mass.sum(), jnp.sum(mass * u), jnp.sum(mass * u**2)
        middle = first / total
        width = jnp.sqrt(jnp.maximum(second / total - middle**2, (u[1] - u[0]) ** 2 / 9))
        sinh, cosh = _hyperbolic(middle)
        factor = 2 * cosh * _hyperbolic(width)[0]
        moving = (jnp.abs(middle) > 0.05) | (jnp.abs(jnp.log(factor)) > 0.1)
        return centre + 2 * scale * sinh, scale * factor, count + 1, moving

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
