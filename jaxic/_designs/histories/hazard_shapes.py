"""What a cumulative hazard's values show: whether it is one, and what its coefficients mean."""

from typing import cast

import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._likelihoods.hazard import LifetimeModel, cumulative_at
from jaxic._likelihoods.index_model import IndexModel
from jaxic._runtime.compiling import program

_SHARES = np.concatenate([[1e-100], np.geomspace(1e-4, 1e-2, 8), np.linspace(0, 1, 65)[1:]])
_ROUNDING = 1e-9

_start_index = program()(LifetimeModel.start_index)


def checked_ratio(family: IndexModel, y: np.ndarray) -> str | None:
    """What the exponential of a coefficient is. Raises if the start values give no distribution."""
    family = cast(LifetimeModel, family)
    if family.is_smooth:
        return "time_ratio" if "log_scale" in family.extra.template[0] else "hazard_ratio"
    events, stop, extra = y[:, :-2], y[:, -1], np.array(family.extra.init)
    rates, when = events.sum(0) / np.sum(stop - y[:, -2]), stop @ events / events.sum(0)
    eta = np.concatenate([_start_index(family, *own) for own in zip(rates, when, strict=True)])
    if fault := first_fault(family, eta[None], extra, stop.max()):
        raise InputError(
            f"At its start values, the {family.title} {fault}. It must rise from 0 and never "
            "fall: check the function, and the start values in `extra` and `start_eta`."
        )
    if family.indices > family.causes:
        return None
    # Start values are often a special case, as a Weibull of shape 1 is, so they are moved.
    times = np.append(stop.max() * _SHARES[9::8], [0.5, 1, 2])
    extra = extra + 0.1 * np.cos(np.arange(len(extra)))
    with np.errstate(all="ignore"):
        here = cumulative_at(family, times, eta, extra)
        moved = {
            "hazard_ratio": cumulative_at(family, times, eta + 0.7, extra) / np.exp(0.7),
            "time_ratio": cumulative_at(family, times * np.exp(0.7), eta + 0.7, extra),
        }
    usable = np.isfinite(here) & (here > 0)
    same = (name for name, own in moved.items() if np.allclose(own[usable], here[usable], 1e-8, 0))
    return next(same, None) if usable.any() else None


def first_fault(family: LifetimeModel, eta: np.ndarray, extra: np.ndarray, until: float) -> str:
    """In words, with its time, for the rows of indices `eta`. It is empty if there is none."""
    times = until * _SHARES
    with jax.enable_x64():
        found = cumulative_at(family, times[:, None], eta, extra).reshape(len(times), -1)
    if (away := np.abs(found[0]) > 1e-6).any():
        return f"does not start at 0: it is {found[0][away][0]:.3g} at time 0"
    with np.errstate(invalid="ignore"):
        faults = {
            "is undefined at": np.isnan(found[1:]),
            "is negative at": found[1:] < -_ROUNDING,
            "falls just before": np.diff(found, axis=0) < -_ROUNDING * (1 + found[1:]),
        }
    each = [(np.argmax(own.any(1)), k) for k, own in enumerate(faults.values()) if own.any()]
    return f"{[*faults][min(each)[1]]} time {times[1 + min(each)[0]]:.3g}" if each else ""
