"""What a model's means are called, and how hazards add up to risks.

A measure's function is pure JAX, so autodiff gives its influence. It takes the family, the indices
(periods, people, scenarios, indices), the extra parameters, and the measure's own arrays. It
returns (times, people, scenarios, entries).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._designs.reading.response import Response
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.means import means_of

Arrays: TypeAlias = dict[str, Any]
MeasureFunction: TypeAlias = Callable[[IndexModel, Array, Array, Arrays, Arrays], Array]

NO_EVENT = (
    "survival() needs an event that ends follow-up: Surv(time, event), or long data and "
    "family='binomial', with an outcome that is 1 only on the last row of a person who has the "
    "event."
)


class Measure(NamedTuple):
    """One thing to report of each person, at some times."""

    name: str  # "mean", "risk", "hazard", "rate" or "restricted mean"
    function: MeasureFunction
    # Arrays with an entry for each period. "offset" is added to the indices, and "step" is the
    # baseline's. If its periods are not the design's, "source" says in which of those each lies.
    by_period: Arrays
    by_time: Arrays  # the same for each reported time. "period" is the one in which it lies
    times: list[Any] | None = None  # their labels, in long data
    categories: list[Any] | None = None  # the labels of the entries
    limits: tuple[float, float] | None = None  # unless they are those of the family's mean
    is_incidence: bool = False  # whether other events compete, so that 1 - risk is no survival
    followed_until: float | None = None  # the end of follow-up, if times may pass it

    def until_its_last_time(self) -> "Measure":
        """Without the periods that come after that, and with their "source"."""
        count = self.by_time["period"].max() + 1
        by_period = {name: values[:count] for name, values in self.by_period.items()}
        return self._replace(by_period={"source": np.arange(count)} | by_period)


def plain_measure(response: Response, has_offset: bool) -> Measure:
    """The model's own mean, in the first period."""
    name = "rate" if has_offset and response.kind.is_rate else "mean"
    name = "risk" if response.kind.is_chance else name
    return Measure(name, own_means, {}, {"period": np.zeros(1, int)}, None, response.categories)


def values_of(
    function: MeasureFunction,
    family: IndexModel,
    theta: Array,
    constants: Array,
    x: Array,
    by_period: Arrays,
    by_time: Arrays,
) -> Array:
    """A measure at the design rows `x`, (periods, people, scenarios, p)."""
    step = by_period["step"][:, None, None] if "step" in by_period else None
    eta = family.predictor(theta, x, step)
    eta = eta + as_column(by_period["offset"]) if "offset" in by_period else eta
    return function(family, eta, family.all_extra(theta, constants), by_period, by_time)


def own_means(family: IndexModel, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    return means_of(family, eta[time["period"]], extra)


def risks(family: IndexModel, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    """The chance of each event by the end of a period, from a hazard for each period."""
    return _risks(means_of(family, eta, extra), period)[time["period"]]


def periods_free(
    family: IndexModel, eta: Array, extra: Array, period: Arrays, time: Arrays
) -> Array:
    """The expected number of periods that end with no such event so far."""
    is_counted = jnp.arange(len(eta)) <= time["period"][:, None]
    return jnp.tensordot(1.0 * is_counted, 1 - _risks(means_of(family, eta, extra), period), 1)


def _risks(means: Array, period: Arrays) -> Array:
    """`period` has "is_event", which marks the entries of the mean that are events in it, and
    "is_rate" if they are expected counts. Its "shown" maps the events, and then none, to entries.
    """
    hazards = period["is_event"][:, None, None] * means
    hazards = jnp.where(as_column(period["is_rate"]), -jnp.expm1(-hazards), hazards)

    def advance(so_far: Array, hazards: Array) -> tuple[Array, Array]:
        so_far += (1 - so_far.sum(-1, keepdims=True)) * hazards
        return so_far, so_far

    found = jax.lax.scan(advance, jnp.zeros_like(hazards[0]), hazards)[1]
    return jnp.concatenate([found, 1 - found.sum(-1, keepdims=True)], -1) @ period["shown"][0]


def curve(family: IndexModel, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    """The risk of the first cause by any time, from hazards that are constant within periods.

    `period` has each one's "width", and its "span", which includes any gap before it. `time` has
    how far each lies "into" its period, and how long it is "since" the one before ended.
    """
    return _along_a_curve(means_of(family, eta, extra), period, time)[0]


def area(family: IndexModel, eta: Array, extra: Array, period: Arrays, time: Arrays) -> Array:
    """The mean time until then that is free of the first cause."""
    return _along_a_curve(means_of(family, eta, extra), period, time)[1]


def _along_a_curve(hazards: Array, period: Arrays, time: Arrays) -> tuple[Array, Array]:
    def advance(state: Any, own: Any) -> Any:
        (free, risk, time_free), (hazards, width, span) = state, own
        total = hazards.sum(-1, keepdims=True)
        # Of those who leave by any cause, `reach` is the part that counts.
        leaves, reach = -jnp.expm1(-total * width), free * hazards[..., :1] / total
        time_free += (1 - risk) * span - reach * (width - leaves / total)
        return free * (1 - leaves), risk + reach * leaves, time_free

    zero, k = jnp.zeros_like(hazards[0, ..., :1]), time["period"]
    at_starts = jax.lax.scan(
        lambda state, own: (advance(state, own), state),
        (zero + 1, zero, zero),
        (hazards, period["width"], period["span"]),
    )[1]
    partly = (hazards[k], as_column(time["into"]), as_column(time["since"]))
    return advance(tuple(part[k] for part in at_starts), partly)[1:]


def as_column(values: Array) -> Array:
    return values[:, None, None, None]
