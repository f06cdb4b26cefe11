"""Finding a family's support: one on which its density has mass one, and that fits the data."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import InputError
from jaxic._engine.structure import degree
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.support import (
    BINARY,
    COUNTS,
    POSITIVE,
    REAL,
    UNIT,
    Continuous,
    Finite,
    Support,
)
from jaxic._runtime.compiling import program
from jaxic._runtime.dataflow import numbers_in
from jaxic._runtime.functions import Traced
from jaxic._runtime.trees import is_traced, to_numpy

_INDICES = np.array([0.3, -0.4, 1.1])  # of both signs, so that a narrow normal is not "positive"
_PROBES = 32
_MOST_CATEGORIES = 100
_TAIL = 400  # nodes
_U, _STEP = np.linspace(-30, 30, 6001, retstep=True)
_SHARE = 1 / (1 + np.exp(-_U))
_RULES: dict[Support, tuple[np.ndarray, Any]] = {
    COUNTS: (np.arange(6001.0), 1.0),
    UNIT: (_SHARE, _SHARE * (1 - _SHARE) * _STEP),
    POSITIVE: (np.exp(_U), np.exp(_U) * _STEP),
    REAL: (np.sinh(_U), np.cosh(_U) * _STEP),
}
_CONTINUOUS = (UNIT, POSITIVE, REAL)


class _Survey(NamedTuple):
    """The density at several indices, which are the first axis of each array."""

    logs: Any  # at the nodes of each rule
    at_probes: Any
    jumps: Any  # at the probes, within each continuous support
    normal: Any  # the mean and the log of the total mass, if the log-density is quadratic


def with_support(family: IndexModel, y: np.ndarray | Array | None) -> IndexModel:
    """`family`, ready to be integrated. `y` holds the outcomes, if their values are known."""
    if not isinstance(family.log_f, Traced) or not isinstance(family.support, Continuous | None):
        return family
    y = None if is_traced(y) else y
    if is_traced(family):
        if family.support is None and not (_is_quadratic(family) and family.score_is_linear()):
            raise _unknown(family, "closes over a traced value, so its support cannot be inferred")
        return family._replace(support=family.support or REAL)
    probes = _probes(family.log_f, y)
    declared = _CONTINUOUS if family.support is None else (family.support,)
    survey = to_numpy(_surveyed(declared, family, probes))
    if family.support is not None:
        if len(found := np.unique(probes[survey.jumps[:, 0].any(0)])):
            raise _unknown(family, f"has a point mass at {found[0]:g}, which its support omits")
        return family
    with np.errstate(all="ignore"):
        for support in _with_mass_one(family, survey, probes, y):
            if y is None or support.contains(y).all():
                return family._replace(support=support)
    raise _unknown(family, "has total probability one on no usual support that fits the data")


def lacks_mass_one(family: IndexModel, y: np.ndarray, trials: np.ndarray | None) -> bool:
    """Whether a user's density may leave out a constant, even one that no fit would miss."""
    if trials is not None:
        counts = np.arange(trials.max() + 1)
        return not np.allclose(np.exp(_with_trials(family, counts, counts[-1])).sum(1), 1)
    if y.ndim > 1:
        return True
    survey = to_numpy(_surveyed(_CONTINUOUS, family, probes := _probes(family.log_f, y)))
    with np.errstate(all="ignore"):
        if survey.normal is not None:  # it may be far too narrow or too wide for the nodes
            is_whole = np.allclose(survey.normal[:, 1], 0, atol=1e-9)
            survey = survey if is_whole else survey._replace(normal=None)
        return not any(own.contains(y).all() for own in _with_mass_one(family, survey, probes, y))


@program()
def _with_trials(family: IndexModel, counts: Array, trials: Array) -> Array:
    def at(eta: Array, y: Array) -> Array:
        spread = eta if family.indices == 1 else eta * np.linspace(1, 0.5, family.indices)
        return family.log_density(y, spread, jnp.array(family.extra.init), trials)

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(jnp.asarray(_INDICES), counts)


def _with_mass_one(
    family: IndexModel, survey: _Survey, probes: np.ndarray, y: np.ndarray | Array | None
) -> Iterator[Support]:
    # An index may lie outside the function's domain, as a negative one does for an identity link.
    at_one, at_a_half = survey.logs[:, 0, 1], survey.logs[:, 1, len(_U) // 2]
    usable = np.isfinite(survey.logs).any((1, 2)) & ~(np.isnan(at_one) & np.isnan(at_a_half))
    if not usable.any():
        return
    densities = np.nan_to_num(np.exp(survey.logs[usable]), posinf=1e100)
    masses = {s: densities[:, k] * widths for k, (s, (_, widths)) in enumerate(_RULES.items())}

    def is_one(total: np.ndarray, tolerance: float) -> bool:
        return bool((abs(total - 1) < tolerance).all())

    if survey.normal is not None:
        centre, log_mass = survey.normal[usable].T
        # A normal's constant may be left out, if it is constant. A half-normal is not one.
        is_location = np.ptp(centre) > 0 or (y is not None and y.min() < centre[0] < y.max())
        if is_one(np.exp(log_mass), 1e-9) or (np.ptp(log_mass) < 1e-9 and is_location):
            yield REAL
    if is_one(masses[COUNTS][:, :2].sum(1), 1e-9):
        yield BINARY
    if is_one(masses[COUNTS].sum(1), quadrature.MASS_TOLERANCE):
        yield COUNTS
    for k, support in enumerate(_CONTINUOUS):
        at, first = np.unique(probes[jumps := survey.jumps[usable, k].any(0)], return_index=True)
        points = np.exp(survey.at_probes[usable][:, jumps][:, first]).sum(1)
        if is_one(_with_tails(masses[support]) + points, 1e-4):
            closed = support != REAL and (y is None or not support.contains(y).all())
            yield Continuous(support.low, support.high, (*at.tolist(),), closed)
    for count in range(3, _MOST_CATEGORIES):
        if is_one(masses[COUNTS][:, :count].sum(1), 1e-12):
            yield Finite((*map(float, range(count)),))
            return


def _with_tails(masses: np.ndarray) -> np.ndarray:
    """The total, with what lies beyond the last nodes, where it falls off geometrically."""
    ends, within = masses[:, [0, -1]], masses[:, [_TAIL, -1 - _TAIL]]
    rates = np.log(within / ends) / _TAIL
    return masses.sum(1) + np.where((ends > 0) & (rates > 0), ends / rates, 0.0).sum(1)


def _probes(log_f: Any, y: np.ndarray | Array | None) -> np.ndarray:
    """Where a point mass could be: the commonest outcomes, and the numbers in the function."""
    values = [0.0, 1.0]
    if y is not None:
        distinct, counts = np.unique(y, return_counts=True)
        values += [distinct[0], distinct[-1], *distinct[np.argsort(-counts)[:8]]]
    values += numbers_in(log_f.trace.jaxpr)
    values += [float(part) for part in log_f.constants if np.ndim(part) == 0]
    return np.resize([value for value in dict.fromkeys(values) if math.isfinite(value)], _PROBES)


def _is_quadratic(family: IndexModel) -> bool:
    return degree(family.at_typical(jnp.float64(0.3)), np.float64(0)) == 2


@program(0)
def _surveyed(supports: tuple[Continuous, ...], family: IndexModel, probes: Any) -> _Survey:
    def at(eta: jax.Array) -> _Survey:
        log_p, normal = family.at_typical(eta), None
        if _is_quadratic(family):
            mean, variance = quadrature.normal_moments(log_p, eta)
            normal = jnp.stack([mean, log_p(mean) + jnp.log(2 * jnp.pi * variance) / 2])
        jumps = [
            jax.vmap(lambda y, s=support: quadrature.has_point_mass(log_p, s, y))(probes)
            & (probes >= support.low)
            & (probes <= support.high)
            for support in supports
        ]
        nodes = jnp.stack([rule[0] for rule in _RULES.values()])
        logs = jax.vmap(jax.vmap(log_p))(nodes)
        return _Survey(logs, jax.vmap(log_p)(probes), jnp.stack(jumps), normal)

    return jax.vmap(at)(jnp.asarray(_INDICES))


def _unknown(family: IndexModel, reason: str) -> InputError:
    return InputError(
        f"{family.title} {reason}. Include its normalising constants, and name the support: "
        "Family(log_f, support=...), with jaxic.Interval for ends and point masses."
    )
