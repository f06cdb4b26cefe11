"""Risks and restricted means from a cumulative hazard, as `measures.py` describes a measure.

`period` has each one's "begin" and "end". Every time lies at the end of its "period", unless it
has not "started".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._designs.measures import Arrays, as_column
from jaxic._likelihoods.hazard import LifetimeModel

_NODES, _MASSES = np.polynomial.legendre.leggauss(8)
_EVEN, _GRADED, _GROWTH = 12, 8, 1.25


def mesh(low: float, high: float, last: float) -> np.ndarray:
    """Edges between which a hazard is smooth enough for a few nodes.

    They crowd towards the start, where it may be infinite, and thin out past follow-up.
    """
    reach = (last - low) / (high - low)
    beyond = _GROWTH ** np.arange(1, np.log(max(reach, 1)) / np.log(_GROWTH))
    near = min(reach, 1 / _EVEN) * 4.0 ** -np.arange(1, _GRADED)
    return low + (high - low) * np.concatenate([near, np.arange(1, _EVEN) / _EVEN, beyond])


def risk(family: Any, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    """Where no other event competes."""
    at_the_ends = _by_period(_accrued, family, eta, extra, period)
    return _at(time, -jnp.expm1(-at_the_ends.cumsum(0)))


def incidence(family: Any, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    """The risk of the first cause."""
    return _at(time, _integrals(family, eta, extra, period)[0].cumsum(0))


def area(family: Any, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    """The mean time that is free of the first cause."""
    risks, lost = _integrals(family, eta, extra, period)
    free_before, width = 1 - risks.cumsum(0) + risks, as_column(period["end"] - period["begin"])
    return _at(time, jnp.cumsum(free_before * width - lost, 0))


def _integrals(family: Any, eta: Array, extra: Array, period: Arrays) -> tuple[Array, Array]:
    """Each period's own risk of the first cause, and the time that its events lose within it."""
    accrued, *parts = jnp.split(_by_period(_within, family, eta, extra, period), 3, -1)
    leaving = jnp.exp(accrued - accrued.cumsum(0)) * -jnp.expm1(-accrued)
    return leaving * parts[0], leaving * parts[1]


def _accrued(family: LifetimeModel, begin: Array, end: Array, eta: Array, extra: Array) -> Array:
    """The cumulative hazard of all causes between two times."""
    before = (begin > 0) * family.cumulative(jnp.where(begin > 0, begin, end), eta, extra)
    return jnp.sum(family.cumulative(end, eta, extra) - before, keepdims=True)


def _within(family: LifetimeModel, begin: Array, end: Array, eta: Array, extra: Array) -> Array:
    """Also, of those who leave, the share whose cause is the first, and the time that they lose."""

    def at(t: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t: family.cumulative(t, eta, extra), (t,), (jnp.ones_like(t),))

    times = begin + (end - begin) * (_NODES + 1) / 2
    so_far, hazards = jax.vmap(at)(times)
    leaving = hazards * (_MASSES * jnp.exp(so_far[0].sum() - so_far.sum(1)))[:, None]
    first = leaving[:, 0] / jnp.where(leaving.sum() != 0, leaving.sum(), 1.0)
    parts = jnp.stack([first.sum(), first @ (end - times)])
    return jnp.append(_accrued(family, begin, end, eta, extra), parts)


def _by_period(function: Any, family: Any, eta: Array, extra: Array, period: Arrays) -> Array:
    """`function` of each cell. Its slopes in the few indices serve every direction of theta."""

    def of_period(begin: Array, end: Array, etas: Array) -> Array:
        rows = etas.reshape(-1, etas.shape[-1])
        each = jax.vmap(lambda own: _of_cell(function, family, begin, end, own, extra))(rows)
        return each.reshape(*etas.shape[:-1], -1)

    return jax.vmap(of_period)(period["begin"], period["end"], eta)


def _of_cell(function: Any, family: Any, begin: Array, end: Array, *point: Array) -> Array:
    fixed = jax.lax.stop_gradient(flat := jnp.concatenate(point))

    def twice(flat: Array) -> tuple[Array, Array]:
        return (function(family, begin, end, *jnp.split(flat, [len(point[0])])),) * 2

    slopes, value = jax.jacfwd(twice, has_aux=True)(fixed)
    return value + slopes @ (flat - fixed)


def _at(time: Arrays, values: Array) -> Array:
    return values[time["period"]] * as_column(time["has_started"])
