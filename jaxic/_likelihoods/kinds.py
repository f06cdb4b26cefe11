"""What kind of thing a family's mean is: a chance, a rate, or the chances of some categories.

Only this file decides that. It goes by the support and by what the functions compute, so a family
that a user wrote is treated as its built-in twin is.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxic._base.errors import InputError
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.inference import with_support
from jaxic._likelihoods.means import means_at
from jaxic._likelihoods.support import BINARY, COUNTS, POSITIVE, Continuous, Counts, Support
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import results_of

_INDICES = np.array([-1.5, -0.4, 0.3, 1.1])
_FAR_INDICES = np.array([-30.0, -8.0, 8.0, 30.0])
_CANONICAL_MEANS = {"gaussian": _INDICES, "binomial": expit(_INDICES), "poisson": np.exp(_INDICES)}


class Canonical(NamedTuple):
    """A family whose score is the outcome less its mean, over a variance."""

    link: str  # "gaussian", "binomial" or "poisson"
    variance: float | None  # None if it is a shared scale, which has yet to be estimated


class FamilyKind:
    """Of a family and the outcomes `y` that it is fitted to.

    Each answer is worked out when it is first needed, since inferring a support takes a program.
    """

    def __init__(self, family: IndexModel, y: np.ndarray, has_trials: bool) -> None:
        self.family, self._y, self._has_trials = family, y, has_trials

    @property
    def has_mean(self) -> bool:
        return self.family.mean_function is not None or self._is_plain

    @functools.cached_property
    def support(self) -> Support | None:
        """As it was named, or else as it is inferred, if it can be."""
        if self.family.support is not None or not self._is_plain:
            return self.family.support
        try:
            with jax.enable_x64():
                return with_support(self.family, self._y).support
        except InputError:  # such as a log-density that leaves out its constant
            return None

    @functools.cached_property
    def limits(self) -> tuple[float, float]:
        """The range of the mean, for one trial."""
        if self.family.traits.mean_range or self.family.is_smooth:
            return self.family.traits.mean_range or (-math.inf, math.inf)
        support = None if self._has_trials else self.support
        if self.n_entries > 1 and self.n_categories:
            return 0.0, 1.0
        if isinstance(support, Counts):
            return 0.0, math.inf
        if isinstance(support, Continuous):
            ends = (support.low, support.high, *support.masses)
            return min(ends), max(ends)
        if support is not None:
            return float(np.min(support.values)), float(np.max(support.values))
        means = self._means(_FAR_INDICES)
        if not (means >= 0).all():
            return -math.inf, math.inf
        return 0.0, 1.0 if (means <= 1).all() else math.inf

    @property
    def is_chance(self) -> bool:
        """Whether the mean is the chance of an event."""
        return self.limits == (0, 1) if self._has_trials else self.support == BINARY

    @functools.cached_property
    def is_rate(self) -> bool:
        """Whether the mean is a count or an amount, which an offset multiplies."""
        if self.family.is_smooth or self.limits != (0, math.inf):
            return self.limits == (0, math.inf)
        if not np.isfinite(means := self._means(_INDICES)).all():
            return self.support in (COUNTS, POSITIVE)
        ratios = means[:, 0] / np.exp(_INDICES)
        return bool(np.ptp(ratios) <= 1e-6 * ratios.max())

    @functools.cached_property
    def n_categories(self) -> int | None:
        """How many there are, if the mean holds the chance of each code 0, 1, 2, ..."""
        count, y = self.n_entries, self._y
        if count < 2 or not self._is_plain or not np.isin(y, np.arange(count)).all():
            return None
        return count if np.allclose(self._means(_INDICES).sum(1), 1) else None

    @functools.cached_property
    def canonical(self) -> Canonical | None:
        family = self.family
        if family.plain is not family or family.n_extra or family.indices > 1 or self._y.ndim > 1:
            return None
        with jax.enable_x64():
            at_zero, at_a_half, at_one = np.asarray(_scores(self._has_trials, family))
        slope = at_one - at_zero
        if not (np.allclose(slope, slope[0]) and np.allclose(at_a_half, at_zero + slope / 2)):
            return None
        for link, means in _CANONICAL_MEANS.items():
            if slope[0] > 0 and np.allclose(at_zero, -slope * means):
                return Canonical(link, None if family.traits.shares_extra else 1 / slope[0])
        return None

    @property
    def _is_plain(self) -> bool:
        return self._y.ndim == 1 and not self._has_trials

    @property
    def n_entries(self) -> int:
        family = self.family
        if family.mean_function is None or family.is_smooth:
            return 1
        return math.prod(results_of(family.mean_function).shape)

    def _means(self, indices: np.ndarray) -> np.ndarray:
        """(indices, entries), at the start values of any extra parameters. NaN where unknown."""
        family = self.family
        with jax.enable_x64():
            if not self.has_mean or (family.integrates_mean and self.support is None):
                return np.full((len(indices), 1), np.nan)
            family = family._replace(support=self.support) if family.integrates_mean else family
            eta = indices[:, None] * np.linspace(1, 0.5, family.indices)
            return means_at(family, eta, np.array(family.extra.init))


@program(0)
def _scores(has_trials: bool, family: IndexModel) -> Array:
    """At the outcomes 0, 1/2 and 1, and at each of the indices."""
    trials = jnp.float64(1) if has_trials else None

    def score(y: Array, eta: Array) -> Array:
        return jax.grad(family.log_density, 1)(y, eta, jnp.array(family.extra.init), trials)

    each = jax.vmap(jax.vmap(score, (None, 0)), (0, None))
    return each(jnp.array([0, 0.5, 1]), jnp.array(_INDICES))
