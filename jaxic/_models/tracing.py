"""A model's functions, traced as they stand for one unit's shapes, and checked."""

from typing import Any

import jax
import numpy as np

from jaxic._base.errors import InputError
from jaxic._engine import inputs
from jaxic._models.data import Units
from jaxic._models.likelihood import Family, Likelihood
from jaxic._models.model import Model
from jaxic._models.outcome import Outcome
from jaxic._models.propensity import KnownPropensity, Propensity
from jaxic._runtime.functions import describe, real_valued, results_of, shaped, size_of

SCALAR = jax.ShapeDtypeStruct((), np.float64)


def traced_model(model: Model, unit: Units, outcome: bool) -> Model:
    """`outcome` says whether the outcome model is used. A traced function is left as it is."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxic.Model, not {type(model).__name__}.")
    likelihood, censoring = _likelihood(model.likelihood, unit), model.censoring
    if isinstance(censoring, Propensity) and (row := _censoring_row(unit)) is not None:
        censoring = _classes(censoring, "the censoring model's log_e", 2, row)
    return model._replace(
        likelihood=likelihood,
        propensity=traced_propensity(model.propensity, unit),
        censoring=censoring,
        outcome=_outcome(model.outcome, likelihood, unit) if outcome else None,
    )


def traced_propensity(propensity: Any, unit: Units) -> Any:
    if isinstance(propensity, Propensity):
        return _classes(propensity, "log_e", unit.n_arms, unit.z)
    if isinstance(propensity, KnownPropensity) and callable(propensity.probabilities):
        function = shaped(propensity.probabilities, "probabilities", (unit.n_arms,), unit.z)
        return KnownPropensity(function)
    return propensity


def arm_row(unit: Units) -> Any:
    return jax.ShapeDtypeStruct(unit.x.shape[1:], np.float64)


def _likelihood(likelihood: Likelihood | Family, unit: Units) -> Likelihood | Family:
    if isinstance(likelihood, Likelihood):
        inputs.check_finite(likelihood.init, "The likelihood's init")
        arguments = (likelihood.init, unit.y, arm_row(unit))
        return likelihood._replace(
            log_f=shaped(likelihood.log_f, "log_f", (), *arguments, **unit.keywords)
        )
    extra = (likelihood._extra_template(),) if likelihood._extra_init else ()
    keywords = {} if unit.trials is None else {"trials": unit.trials}
    parts = {"log_f": shaped(likelihood.log_f, "log_f", (), unit.y, SCALAR, *extra, **keywords)}
    if likelihood.mean is not None:
        parts["mean"] = shaped(likelihood.mean, "mean", (), SCALAR, *extra)
    if likelihood.start_eta is not None:
        parts["start_eta"] = shaped(likelihood.start_eta, "start_eta", (), unit.y, **keywords)
    return likelihood._replace(**parts)


def _classes(classes: Propensity, role: str, count: int, z: Any) -> Propensity:
    inputs.check_finite(classes.init, f"The init of {role}")
    classes = classes._replace(log_e=shaped(classes.log_e, role, (count,), classes.init, z))
    if classes.equations is None:
        return classes
    arm = jax.ShapeDtypeStruct((), np.int32)
    equations = real_valued(classes.equations, "equations", classes.init, z, arm)
    if (found := size_of(results_of(equations))) != size_of(classes.init):
        raise InputError(
            f"{describe(equations, 'equations')} returned {found} values for "
            f"{size_of(classes.init)} parameters. It must return one for each."
        )
    return classes._replace(equations=equations)


def _censoring_row(unit: Units) -> Any:
    if unit.censoring_z is not None or getattr(unit.z, "ndim", None) != 1:
        return unit.censoring_z
    return jax.ShapeDtypeStruct((unit.z.size + unit.n_arms - 1,), np.float64)


def _outcome(outcome: Any, likelihood: Likelihood | Family, unit: Units) -> Any:
    if not isinstance(outcome, Outcome):
        return outcome
    inputs.check_finite(outcome.init, "The outcome model's init")
    given = (arm_row(unit), unit.z_for_outcome, unit.arm)
    log_p = shaped(outcome.log_p, "log_p", (), outcome.init, unit.y, *given, **unit.keywords)
    if outcome.expected is None:
        return outcome._replace(log_p=log_p)
    if isinstance(likelihood, Likelihood):
        theta = likelihood.init
    elif likelihood._shared:
        raise InputError("`expected` cannot see a shared scale. Give Gaussian a `scale`.")
    else:
        theta = np.zeros(unit.x.shape[-1] + likelihood._n_free_extra)
    arguments = (theta, outcome.init, *given)
    expected = shaped(outcome.expected, "expected", (), *arguments, **unit.keywords)
    return outcome._replace(log_p=log_p, expected=expected)
