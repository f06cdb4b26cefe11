"""Checking a model against its data, and resolving the names in it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._engine import inputs
from jaxic._models.data import Data, Units, checked_units, require
from jaxic._models.likelihood import Family, Likelihood
from jaxic._models.model import Model
from jaxic._models.outcome import Regression
from jaxic._models.propensity import KnownPropensity, Propensity, built_in_propensity
from jaxic._models.robust import Robust
from jaxic._models.support import contains, in_words
from jaxic._runtime.functions import (
    check_shape,
    checked_function,
    describe,
    size_of,
    traced_once,
    trial,
)
from jaxic._runtime.precision import as_float
from jaxic._runtime.structure import degree
from jaxic._runtime.trees import is_traced, one_row

_SCALAR = jax.ShapeDtypeStruct((), np.float64)


def bind(model: Model, data: Data, *, outcome: bool, density: bool) -> tuple[Model, Units]:
    """The model with objects in place of names, and the data in float64.

    `outcome` says whether the outcome model is used, and `density` whether all of its
    distribution is needed even where the estimate depends on its mean alone.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxic.Model, not {type(model).__name__}.")
    units = _checked_outcome(model.likelihood, checked_units(data))
    _try_likelihood(model.likelihood, one_row(units))
    model = model._replace(target=_target(model.target, units.n_arms))
    model, units = _with_censoring(*_with_propensity(model, units))
    if not outcome:
        return model._replace(outcome=None), units._replace(outcome_z=None)
    return _with_outcome(model, units, density)


def n_coefficients(model: Model, units: Units) -> int:
    """How many entries of theta a mask covers."""
    likelihood = model.likelihood
    return units.x.shape[-1] if isinstance(likelihood, Family) else size_of(likelihood.init)


def degree_in_y(likelihood: Likelihood | Family, unit: Units) -> float:
    """The degree of the likelihood's score in the outcome."""
    if unit.y.shape or isinstance(likelihood, Robust):
        return np.inf
    if isinstance(likelihood, Likelihood):

        def score(y: Any, theta: Any, x: Any, keywords: Any) -> Any:
            return jax.grad(traced_once(likelihood.log_f))(theta, y, x, **keywords)

        return degree(score, _SCALAR, likelihood.init, _arm_row(unit), unit.keywords)
    return _family_degree(likelihood, unit.trials)


@functools.lru_cache(maxsize=64)
def _family_degree(family: Family, trials: jax.ShapeDtypeStruct | None) -> float:
    score = jax.grad(family._log_density, (1, 2) if family._n_free_extra else 1)
    return degree(score, _SCALAR, _SCALAR, np.array(family._extra_init), trials)


def _arm_row(unit: Units) -> Any:
    return jax.ShapeDtypeStruct(unit.x.shape[1:], np.float64)


def _checked_outcome(likelihood: Likelihood | Family, units: Units) -> Units:
    if units.trials is not None:
        y, trials = units.y, units.trials
        valid = contains("count", y) & contains("count", trials) & (y <= trials) & (trials > 0)
        return require(units, valid, "y must be a count no greater than its positive trials")
    if isinstance(likelihood, Family) and likelihood.support:
        demand = f"For the {likelihood.name} family, y must be {in_words(likelihood.support)}"
        return require(units, contains(likelihood.support, units.y), demand)
    return units


def _try_likelihood(likelihood: Likelihood | Family, unit: Units) -> None:
    if isinstance(likelihood, Likelihood):
        inputs.check_finite(likelihood.init, "The likelihood's init")
        arguments = (likelihood.init, unit.y, _arm_row(unit))
        check_shape(likelihood.log_f, "log_f", (), *arguments, **unit.keywords)
        return
    extra = (likelihood._extra_template(),) if likelihood._extra_init else ()
    keywords = {} if unit.trials is None else {"trials": unit.trials}
    check_shape(likelihood.log_f, "log_f", (), unit.y, _SCALAR, *extra, **keywords)
    if likelihood.mean is not None:
        check_shape(likelihood.mean, "mean", (), _SCALAR, *extra)
    if likelihood.start_eta is not None:
        check_shape(likelihood.start_eta, "start_eta", (), unit.y, **keywords)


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
    _try_propensity(propensity, "log_e", units.n_arms, one_row(units.z))
    return model._replace(propensity=propensity), units


def _try_propensity(propensity: Propensity, role: str, n_arms: int, z: Any) -> None:
    inputs.check_finite(propensity.init, f"The init of {role}")
    check_shape(propensity.log_e, role, (n_arms,), propensity.init, z)
    if propensity.equations is not None:
        arm = jax.ShapeDtypeStruct((), np.int32)
        found = size_of(trial(propensity.equations, "equations", propensity.init, z, arm))
        if found != size_of(propensity.init):
            raise InputError(
                f"{describe(propensity.equations, 'equations')} returned {found} values for "
                f"{size_of(propensity.init)} parameters. It must return one for each."
            )


def _with_known(probabilities: Any, units: Units) -> Units:
    n, n_arms = len(units.y), units.n_arms
    if callable(probabilities):
        function = checked_function(probabilities, "probabilities")
        check_shape(function, "probabilities", (n_arms,), one_row(units.z))
        probabilities = jax.vmap(function, axis_size=n)(units.z)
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
        units = units._replace(censoring_z=jnp.concatenate([units.z, arms], axis=1))
    if isinstance(censoring, str):
        censoring = built_in_propensity(censoring, 2, units.censoring_z, intercept=not given_whole)
    _try_propensity(censoring, "the censoring model's log_e", 2, one_row(units.censoring_z))
    return model._replace(censoring=censoring), units


def _with_outcome(model: Model, units: Units, density: bool) -> tuple[Model, Units]:
    outcome, likelihood, unit = model.outcome, model.likelihood, one_row(units)
    if outcome is None:
        raise InputError(
            "The doubly robust estimator needs an outcome model. Give Model(outcome=...), or use "
            "IPWIC."
        )
    if isinstance(outcome, str):
        family = likelihood._for_outcome(density or degree_in_y(likelihood, unit) > 1)
        return model._replace(outcome=Regression(family, units)), units

    inputs.check_finite(outcome.init, "The outcome model's init")
    arguments = (_arm_row(unit), unit.z_for_outcome, unit.arm)
    check_shape(outcome.log_p, "log_p", (), outcome.init, unit.y, *arguments, **unit.keywords)
    if outcome.expected is None or isinstance(likelihood, Robust):
        demand = f"For the outcome model's support, y must be {in_words(outcome.support)}"
        units = require(units, contains(outcome.support, units.y), demand)
    if outcome.expected is not None:
        if isinstance(likelihood, Likelihood):
            theta = likelihood.init
        elif likelihood._shared:
            raise InputError("`expected` cannot see a shared scale. Give Gaussian a `scale`.")
        else:
            theta = np.zeros(units.x.shape[-1] + likelihood._n_free_extra)
        check_shape(
            outcome.expected, "expected", (), theta, outcome.init, *arguments, **unit.keywords
        )
    return model, units
