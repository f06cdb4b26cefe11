"""A distribution of a lifetime, from its cumulative hazard. The method is this project's own.

A row that is at risk from `start` to `stop` has, for each cause, the log-likelihood
d log h(stop) - H(stop) + H(start). The hazard h is the derivative of H, by autodiff.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import InputError, check_count
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units
from jaxic._engine.linalg import least_squares
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.index_model import Extra, IndexModel, Traits
from jaxic._likelihoods.protocol import SCALAR
from jaxic._runtime.batches import padded
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import Bound, checked_function, describe, shaped
from jaxic._runtime.precision import as_floats

_TRIED_INDICES = np.linspace(-40, 40, 321)
_CHUNK = 1024


class Hazard:
    """Your own distribution of a lifetime, as `family=` for an outcome that is written `Surv(...)`.

    You write the cumulative hazard. JAX derives the hazard, the likelihood and the curves.

    Parameters
    ----------
    cumulative
        `cumulative(t, eta)`, one person's cumulative hazard at a time above 0, written with
        `jax.numpy`. It must start from 0 and never fall. With `extra`, it is called as
        `cumulative(t, eta, extra)`.
    extra
        Start values of further parameters, such as `{"log_shape": 0.0}`. They are free in every
        candidate, and a competing event has its own.
    indices
        With more than one, eta is a vector. Each entry has its own coefficients on the same design,
        and a term enters them all together.
    start_eta
        `start_eta(t)`, a rough index for people whose mean lifetime is t. By default the first
        index starts where the cumulative hazard matches the crude rate, and any others from 0.
    name
        How summaries refer to it.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxic
    >>> def weibull(t, eta, extra):
    ...     return jnp.exp(eta) * t ** jnp.exp(extra["log_shape"])
    >>> hazard = jaxic.Hazard(weibull, extra={"log_shape": 0.0})
    >>> people, options = jaxic.datasets.nhefs_survival(), {"confounders": "age + sex"}
    >>> model = jaxic.fit(
    ...     "Surv(years, death) ~ qsmk", people, treatment="qsmk", family=hazard, **options
    ... )
    >>> list(model.params.index)
    ['Intercept', 'qsmk', 'log_shape']
    """

    def __init__(
        self,
        cumulative: Function,
        *,
        extra: PyTree = None,
        indices: int = 1,
        start_eta: Function | None = None,
        name: str | None = None,
    ) -> None:
        check_count("indices", indices)
        self.cumulative, self.indices = checked_function(cumulative, "cumulative"), int(indices)
        self.start_eta = None if start_eta is None else checked_function(start_eta, "start_eta")
        self.name = name or getattr(cumulative, "__name__", "custom").replace("<lambda>", "custom")
        self._extra = Extra.of(as_floats(extra, "extra"))
        self._traits = Traits(is_smooth=isinstance(cumulative, Bound), mean_range=(0.0, np.inf))

    def __repr__(self) -> str:
        return f"<Hazard {self.name}>"


class Lifetimes(Family):
    """A `Hazard` for each of some `causes`. A row's outcome is their events, its start and stop.

    Rows that are known to start `from_zero` spare the cumulative hazard at their start.
    """

    def __init__(self, hazard: Hazard, causes: int, from_zero: bool) -> None:
        indices = causes * hazard.indices
        super().__init__(
            hazard.cumulative, start_eta=hazard.start_eta, name=hazard.name, indices=indices
        )
        self._extra, self._traits = hazard._extra, hazard._traits
        self.causes, self.from_zero = causes, from_zero

    def _bound_to(self, unit: Units) -> "LifetimeModel":
        count, own = self.indices // self.causes, self._extra
        eta = jax.ShapeDtypeStruct(() if count == 1 else (count,), np.float64)
        extra = (own.template,) if own.init else ()
        cumulative = shaped(self.log_f, "cumulative", (), SCALAR, eta, *extra)
        start = self.start_eta and shaped(self.start_eta, "start_eta", eta.shape, SCALAR)
        every = Extra.of([own.template] * self.causes)._replace(init=own.init * self.causes)
        base = IndexModel(
            (cumulative, None, start), self.indices, every, None, 0, self.name, self._traits
        )
        return LifetimeModel(base, self.causes, self.from_zero)


class LifetimeModel(IndexModel):
    """Its `log_f` is one cause's cumulative hazard. Indices and extras go cause by cause."""

    causes: int
    from_zero: bool

    def __init__(self, base: IndexModel, causes: int, from_zero: bool) -> None:
        vars(self).update(vars(base), causes=causes, from_zero=from_zero)

    @property
    def title(self) -> str:
        return super().title if self.is_smooth else describe(self.log_f, "cumulative hazard")

    @property
    def integrates_mean(self) -> bool:
        return False

    def labels(self, causes: Sequence[str | None]) -> tuple[list[str | None], list[str]]:
        """What prefixes each index's coefficients, and the names of the extra parameters."""
        prefixes, count = [f"{own}: " if own else "" for own in causes], self.indices // self.causes
        names = Extra.of(self.extra.template[0]).names
        indices = [f"{prefix}{k}" for prefix in prefixes for k in range(count)]
        return [*causes] if count == 1 else [*indices], [a + b for a in prefixes for b in names]

    def cumulative(self, t: Array, eta: Array, extra: Array) -> Array:
        """Of each cause, at a time above 0."""
        return jnp.stack([of_cause(t) for of_cause in self._by_cause(eta, extra)])

    def log_density(self, y: Array, eta: Array, extra: Array, trials: Array | None = None) -> Array:
        start, stop, total = y[-2], y[-1], jnp.float64(0)
        for k, cumulative in enumerate(self._by_cause(eta, extra)):
            so_far, hazard = jax.jvp(cumulative, (stop,), (jnp.ones_like(stop),))
            total += y[k] * jnp.log(jnp.where(y[k] > 0, hazard, 1.0)) - so_far
            if not self.from_zero:
                total += (start > 0) * cumulative(jnp.where(start > 0, start, stop))
        return total

    def start_on(self, units: Units, x: Array, weights: Array) -> Array:
        """Everybody starts from one index, which follows the unit of time."""
        y, extra = units.y, jnp.array(self.extra.init)
        rates = weights @ y[:, :-2] / (weights @ (y[:, -1] - y[:, -2]))
        when = (weights * y[:, -1]) @ y[:, :-2] / (weights @ y[:, :-2])
        etas = jax.vmap(self.start_index)(rates, when).ravel()
        constant = least_squares(x, jnp.ones(len(x)), weights)
        return jnp.concatenate([jnp.outer(etas, constant).ravel(), extra])

    def start_index(self, rate: Array, when: Array) -> Array:
        """For a cause with that crude rate, whose events fall at about that time."""
        if self.start_eta is not None:
            return jnp.atleast_1d(self.start_eta(1 / rate))
        first, extra = jnp.eye(self.indices)[0], jnp.array(self.extra.init)
        tried = jax.vmap(lambda eta: self._by_cause(eta * first, extra)[0](when))(_TRIED_INDICES)
        misses = jnp.abs(jnp.log(tried / (rate * when))) + 1e-3 * np.abs(_TRIED_INDICES)
        best = jnp.argmin(jnp.where(jnp.isnan(misses), 1e9 + np.abs(_TRIED_INDICES), misses))
        return jnp.asarray(_TRIED_INDICES)[best] * first[: self.indices // self.causes]

    def _by_cause(self, eta: Array, extra: Array) -> list[Function]:
        etas = eta.reshape(self.causes, -1)
        extras = self.extra.arguments(extra)[0] if self.extra.init else []

        def of_cause(k: int) -> Function:
            own = etas[k, 0] if etas.shape[1] == 1 else etas[k]
            return lambda t: self.log_f(t, own, *extras[k : k + 1])

        return [of_cause(k) for k in range(self.causes)]


@program()
def _cumulatives(family: LifetimeModel, t: Array, eta: Array, extra: Array) -> Array:
    return jax.vmap(family.cumulative, (0, 0, None))(t, eta, extra)


def cumulative_at(family: LifetimeModel, t: Any, eta: np.ndarray, extra: Any) -> np.ndarray:
    """On the host. The last axis of `eta` holds the indices, and that of the result the causes."""
    shape = np.broadcast_shapes(np.shape(t), eta.shape[:-1])
    t = np.broadcast_to(t, shape).ravel()
    eta = np.broadcast_to(eta, (*shape, eta.shape[-1])).reshape(len(t), -1)
    chunks = [
        np.asarray(_cumulatives(family, *(padded(own[k:], _CHUNK) for own in (t, eta)), extra))
        for k in range(0, len(t), _CHUNK)
    ]
    return np.where(t[:, None] > 0, np.concatenate(chunks)[: len(t)], 0.0).reshape(*shape, -1)


def needs_surv(name: str) -> InputError:
    return InputError(
        f"The {name} family is a distribution of a lifetime, so write the outcome as "
        "Surv(time, event). For arrays, start from jaxic.prepare."
    )
