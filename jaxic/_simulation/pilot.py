"""The limits of the estimates, from many generated samples pooled into one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._base.errors import FitError
from jaxic._base.status import Status
from jaxic._base.types import Function
from jaxic._criteria.candidate import largest_solution
from jaxic._criteria.nuisance import fit_nuisance
from jaxic._criteria.problem import build_problem
from jaxic._data.data import checked_units
from jaxic._data.units import Units
from jaxic._engine.newton import is_usable
from jaxic._models.binding import BoundModel, with_data
from jaxic._runtime import devices
from jaxic._runtime.compiling import program, transformable
from jaxic._runtime.trees import first_status, to_numpy
from jaxic._runtime.work import Effort
from jaxic._search.job import job_for
from jaxic._search.preparation import fit_shared, raise_for_failure
from jaxic._simulation.replication import PILOT, TRAINING, Experiment, Limits, fit_candidates

# The limits' own error adds about 1 / samples to an excess risk.
_ROWS = 50_000
_LEAST_SAMPLES = 50


def find_limits(
    experiment: Experiment, settings: list[dict[str, Any]], n_rows: int
) -> list[Limits]:
    samples = max(_LEAST_SAMPLES, _ROWS // n_rows)

    def at(setting: dict[str, Any]) -> Limits:
        limits, status = to_numpy(_limits(experiment, setting, samples, effort=Effort.LONG))
        if status:
            diagnose(experiment, setting)
            raise FitError(
                f"The model could not be fitted to a large sample: {Status(int(status)).message}. "
                "With test_samples=0, the study runs without biases and risks."
            )
        return limits

    return list(devices.overlapped(at, settings))


def diagnose(experiment: Experiment, setting: dict[str, Any]) -> None:
    """Raise what the host can say about the first replication, whose values it can see."""
    data, (model, _) = to_numpy(_first_sample(experiment, setting))
    model, units = with_data(model, checked_units(data))
    method = max(experiment.methods, key=lambda method: (method.doubly_robust, method.augmented))
    prepared = fit_shared(job_for(model, units, method, 0))
    raise_for_failure(prepared)


@transformable()
def _first_sample(experiment: Experiment, setting: dict[str, Array]) -> Any:
    return experiment.data(TRAINING, jnp.int64(0), setting), experiment.models(**setting)


@program(2)
def _limits(
    experiment: Experiment, setting: dict[str, Array], samples: int
) -> tuple[Limits, Array]:
    def pooled(bind: Function) -> tuple[BoundModel, Units]:
        model, units = jax.vmap(
            lambda index: bind(experiment.data(PILOT, index, setting), setting), out_axes=(None, 0)
        )(jnp.arange(samples))
        first_rows = units.y.shape[1] * jnp.arange(samples)[:, None]
        person, order = jax.tree.map(lambda own: own + first_rows, (units.person, units.order))
        units = units._replace(cluster=None, person=person, order=order)
        return model, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), units)

    model, units = pooled(experiment.bound)
    nuisance = risk_nuisance = fit_nuisance(model, units)
    thetas = fit_candidates(experiment, model, units, nuisance)[1]
    if experiment.has_risk_propensity:
        model, units = pooled(experiment.bound_for_risk)
        risk_nuisance = fit_nuisance(model, units)
    best = build_problem(model, units, risk_nuisance, False, False)
    status = first_status(
        (nuisance.status != Status.OK, nuisance.status),
        (best.status != Status.OK, best.status),
        (~is_usable(best.largest), best.largest.status),
    )
    limits = Limits(
        nuisance.without_rows(), thetas, risk_nuisance.without_rows(), largest_solution(best).theta
    )
    return limits, status
