"""The limits of the estimates, from many generated samples pooled into one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._base.errors import FitError
from jaxic._base.status import Status
from jaxic._base.types import Function, PyTree
from jaxic._criteria.candidate import largest_solution
from jaxic._criteria.nuisance import fit_nuisance
from jaxic._criteria.problem import build_problem
from jaxic._data.data import checked_units
from jaxic._data.units import Units
from jaxic._engine.newton import is_usable
from jaxic._models.binding import BoundModel, with_data
from jaxic._runtime import batches
from jaxic._runtime.compiling import program, transformable
from jaxic._runtime.trees import first_status, to_numpy
from jaxic._search.job import job_for
from jaxic._search.preparation import fit_shared, raise_for_failure
from jaxic._simulation.cells import ArrayCell
from jaxic._simulation.replication import PILOT, TRAINING, Experiment, Limits, fit_experiment

# The limits' own error adds about 1 / samples to an excess risk.
_ROWS = 50_000
_LEAST_SAMPLES = 50


def with_limits(cells: list[ArrayCell]) -> list[ArrayCell]:
    def at(cell: ArrayCell) -> ArrayCell:
        items = _items(cell, PILOT, max(_LEAST_SAMPLES, _ROWS // cell.n_rows))
        limits, status = to_numpy(_limits(cell.experiment, cell.setting, items))
        if status:
            diagnose(cell)
            raise FitError(
                f"The model could not be fitted to a large sample: {Status(int(status)).message}. "
                "With test_samples=0, the study runs without biases and risks."
            )
        return cell._replace(limits=limits)

    return list(batches.overlapped(at, cells))


def diagnose(cell: ArrayCell) -> None:
    """Raise what the host can say about the first replication, whose values it can see."""
    item = jax.tree.map(lambda leaf: leaf[0], _items(cell, TRAINING, 1))
    data, (model, _) = to_numpy(_sample_and_models(cell.experiment, cell.setting, item))
    method = max(cell.experiment.methods, key=lambda m: (m.doubly_robust, m.augmented))
    raise_for_failure(fit_shared(job_for(*with_data(model, checked_units(data)), method, 0)))


def _items(cell: ArrayCell, stream: int, count: int) -> PyTree:
    return (cell.host.samples(stream, range(count), count),) if cell.host else np.arange(count)


@transformable()
def _sample_and_models(experiment: Experiment, setting: dict[str, Array], item: PyTree) -> Any:
    return experiment.data(TRAINING, item, setting), experiment.models(**setting)


@program()
def _limits(
    experiment: Experiment, setting: dict[str, Array], items: PyTree
) -> tuple[Limits, Array]:
    def pooled(bind: Function) -> tuple[BoundModel, Units]:
        model, units = jax.vmap(
            lambda item: bind(experiment.data(PILOT, item, setting), setting), out_axes=(None, 0)
        )(items)
        first_rows = units.y.shape[1] * jnp.arange(len(units.y))[:, None]
        person, order = jax.tree.map(lambda own: own + first_rows, (units.person, units.order))
        units = units._replace(cluster=None, person=person, order=order)
        return model, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), units)

    model, units = pooled(experiment.bound)
    nuisance = risk_nuisance = fit_nuisance(model, units)
    thetas = fit_experiment(experiment, model, units, nuisance)[2]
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
