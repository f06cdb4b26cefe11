"""Checking a model against its data, and resolving the names in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._engine import inputs
from jaxic._models.data import Units, require
from jaxic._models.likelihood import Family, Likelihood
from jaxic._models.model import Model
from jaxic._models.outcome import Regression
from jaxic._models.propensity import KnownPropensity, built_in_propensity
from jaxic._models.robust import Robust
from jaxic._models.support import contains, in_words
from jaxic._models.tracing import SCALAR
from jaxic._runtime.functions import (
    size_of,
)
from jaxic._runtime.precision import as_float
from jaxic._runtime.structure import degree, is_quadratic
from jaxic._runtime.trees import by_shapes, is_traced, one_row


def bind(model: Model, units: Units, *, outcome: bool, density: bool) -> tuple[Model, Units]:
    """The traced model with objects in place of names, and the data that they read.

    `outcome` says whether the outcome model is used, and `density` whether all of its
    distribution is needed even where the estimate depends on its mean alone.
    """
    units = _checked_outcome(model.likelihood, units)
    if isinstance(model.likelihood, Robust) and units.trials is None:
        model = model._replace(likelihood=model.likelihood._with_support())
    model = model._replace(target=_target(model.target, units.n_arms))
    model, units = _with_censoring(*_with_propensity(model, units))
    if not outcome:
        return model._replace(outcome=None), units._replace(outcome_z=None)
    return _with_outcome(model, units, density)


def n_coefficients(model: Model, units: Units) -> int:
    """How many entries of theta a mask covers."""
    likelihood = model.likelihood
    return units.x.shape[-1] if isinstance(likelihood, Family) else size_of(likelihood.init)


@by_shapes
def degree_in_y(likelihood: Likelihood | Family, unit: Units) -> float:
    """The degree of the likelihood's score in the outcome."""
    if unit.y.shape or isinstance(likelihood, Robust):
        return np.inf

    def score(y: Any, likelihood: Any, unit: Units) -> Any:
        return jax.grad(_loss_at, 1)(likelihood, _typical(likelihood), unit._replace(y=y))

    return degree(score, SCALAR, likelihood, unit)


@by_shapes
def has_quadratic_loss(likelihood: Likelihood | Family, unit: Units) -> bool:
    if isinstance(likelihood, Robust):
        return False
    return is_quadratic(
        lambda point, *rest: _loss_at(rest[0], point, rest[1]),
        _typical(likelihood),
        likelihood,
        unit,
    )


def _typical(likelihood: Likelihood | Family) -> Any:
    if isinstance(likelihood, Likelihood):
        return likelihood.init
    return np.float64(0), np.array(likelihood._extra_init[: likelihood._n_free_extra])


def _loss_at(likelihood: Likelihood | Family, point: Any, unit: Units) -> Any:
    if isinstance(likelihood, Likelihood):
        return likelihood.log_f(point, unit.y, unit.x[0], **unit.keywords)
    extra = np.array(likelihood._extra_init) if likelihood._shared else point[1]
    return likelihood._log_density(unit.y, point[0], extra, unit.trials)


def _checked_outcome(likelihood: Likelihood | Family, units: Units) -> Units:
    if units.trials is not None:
        y, trials = units.y, units.trials
        valid = contains("count", y) & contains("count", trials) & (y <= trials) & (trials > 0)
        return require(units, valid, "y must be a count no greater than its positive trials")
    if isinstance(likelihood, Family) and likelihood.support:
        demand = f"For the {likelihood.name} family, y must be {in_words(likelihood.support)}"
        return require(units, contains(likelihood.support, units.y), demand)
    return units


def _target(target: Any, n_arms: int) -> Any:
    """d, or "ATO", which no fixed d describes."""
    if isinstance(target, str):
        treated = np.eye(n_arms)[1]
        return {"ATE": np.ones(n_arms), "ATT": treated, "ATU": 1 - treated}.get(target, target)
    d = inputs.vector(target, "target", n_arms)
    if is_traced(d):
        return jnp.where(d < 0, jnp.nan, d)
    if (d < 0).any() or not d.any():
        raise InputError(f"target must not be negative or all zero, but is {d.tolist()}.")
    return d


def _with_propensity(model: Model, units: Units) -> tuple[Model, Units]:
    propensity = model.propensity
    if model.truncate is not None and model.truncate >= 1 / units.n_arms:
        raise InputError(f"With {units.n_arms} arms, truncate must be below 1/{units.n_arms}.")
    if isinstance(propensity, KnownPropensity):
        return model._replace(propensity=None), _with_known(propensity.probabilities, units)
    if isinstance(propensity, str):
        propensity = built_in_propensity(propensity, units.n_arms, units.z, intercept=True)
    return model._replace(propensity=propensity), units


def _with_known(probabilities: Any, units: Units) -> Units:
    n, n_arms = len(units.y), units.n_arms
    if callable(probabilities):
        probabilities = jax.vmap(probabilities, axis_size=n)(units.z)
    e = as_float(probabilities, "The known propensity")
    xp: Any = jnp if is_traced(e) else np
    if n_arms == 2 and e.shape in ((), (n,)):
        e = xp.stack([1 - e, e], axis=-1)
    if e.shape not in ((n_arms,), (n, n_arms)):
        raise InputError(
            f"The known propensity must have shape ({n}, {n_arms}) or ({n_arms},), not {e.shape}."
        )
    e = xp.broadcast_to(e, (n, n_arms))
    own = (e * (units.arm[:, None] == np.arange(n_arms))).sum(1)
    valid = (e >= 0).all(1) & (abs(e.sum(1) - 1) < 1e-6) & (own > 0)
    demand = (
        "The known propensity must hold probabilities that sum to one, and be above zero for the "
        "arm received"
    )
    return require(units._replace(known_propensity=e), valid, demand)


def _with_censoring(model: Model, units: Units) -> tuple[Model, Units]:
    censoring = model.censoring
    if (censoring is None) != (units.observed is None):
        raise InputError("Model(censoring=...) and Data(observed=...) must be given together.")
    if censoring is None:
        if units.censoring_z is not None:
            raise InputError("Data has censoring_z, but the model has no censoring.")
        return model, units
    given_whole = units.censoring_z is not None
    if not given_whole:
        if getattr(units.z, "ndim", None) != 2:
            raise InputError("Give Data(censoring_z=...), or z as one array of shape (N, s).")
        arms = units.arm[:, None] == np.arange(1, units.n_arms)
        xp: Any = jnp if is_traced((units.z, arms)) else np
        units = units._replace(censoring_z=xp.concatenate([units.z, arms], axis=1))
    if isinstance(censoring, str):
        censoring = built_in_propensity(censoring, 2, units.censoring_z, intercept=not given_whole)
    return model._replace(censoring=censoring), units


def _with_outcome(model: Model, units: Units, density: bool) -> tuple[Model, Units]:
    outcome, likelihood, unit = model.outcome, model.likelihood, one_row(units)
    if outcome is None:
        raise InputError(
            "The doubly robust estimator needs an outcome model. Give Model(outcome=...), or use "
            "IPWIC."
        )
    if isinstance(outcome, str):
        needs_density = density or degree_in_y(likelihood, unit) > 1
        family = likelihood._for_outcome(needs_density)
        if units.trials is None and (needs_density or degree_in_y(likelihood, unit) < 1):
            family = family._with_support() if units.y.ndim == 1 else family
        return model._replace(outcome=Regression(family, units)), units
    if outcome.expected is None or isinstance(likelihood, Robust):
        demand = f"For the outcome model's support, y must be {in_words(outcome.support)}"
        units = require(units, contains(outcome.support, units.y), demand)
    return model, units
