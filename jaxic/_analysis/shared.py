"""The fits that every candidate of an analysis shares, and what they give cause to warn of."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxic._base.errors import FitError, listing, warn
from jaxic._base.status import Status
from jaxic._criteria.agreement import LEVEL, agreement
from jaxic._criteria.candidate import Solution, largest_solution
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.options import Method, bind_for
from jaxic._criteria.problem import Problem
from jaxic._frames import diagnostics
from jaxic._frames.diagnostics import Weighting
from jaxic._frames.sample import Sample
from jaxic._models import weights
from jaxic._models.data import Data, Units
from jaxic._models.model import Model
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import to_numpy
from jaxic._search.preparation import fit_shared, raise_for_failure, separated_blocks


@dataclasses.dataclass(frozen=True)
class Shared:
    """Holds NumPy arrays only: a JAX array would be unpickled as float32."""

    sample: Sample
    method: Method
    problem: Problem
    weighting: Weighting
    largest: Solution
    agreement_p_value: float | None

    @property
    def units(self) -> Units:
        return self.problem.stack.rows.unit

    @property
    def model(self) -> Model:
        return self.problem.stack.objective.model

    @property
    def parameter_names(self) -> list[str]:
        return [*self.sample.design.names, *self.model.likelihood._extra_names]


def fit_what_is_shared(sample: Sample, model: Model, data: Data, method: Method) -> Shared:
    model, units = bind_for(model, data, method)
    nuisance, problem = fit_shared(model, jax.device_put(units), method)
    _check_separation(sample, nuisance, problem)
    raise_for_failure(nuisance, problem)
    for caution in sample.cautions:
        warn(caution)

    largest, weighting = to_numpy(_largest_and_weights(problem))
    if concern := diagnostics.overlap_concern(sample, units, weighting):
        warn(concern)
    p_value = None
    if method.criterion == "dric" and (test := agreement(problem)):
        p_value = test.p_value
        if p_value < LEVEL:
            warn(
                "The IPW and doubly robust estimates of the largest candidate differ by more than "
                f"chance (chi-squared {test.statistic:.1f} on {test.df} df, p = {p_value:.1g}), so "
                "a nuisance model looks wrong, most likely the propensity's. DRIC then scores in "
                "the wrong population: revise it, or use criterion='adric' (ADRIC)."
            )
    return Shared(sample, method, to_numpy(problem), weighting, largest, p_value)


@program()
def _largest_and_weights(problem: Problem) -> tuple[Solution, Weighting]:
    stack = problem.stack
    model, params = stack.objective.model, stack.nuisance.params

    def of_unit(unit: Units) -> Any:
        e, raw = (
            weights.propensity(model, params, unit),
            weights.raw_propensity(model, params, unit),
        )
        return e, weights.tilt(model, e), raw.min() < (model.truncate or 0)

    return largest_solution(problem), Weighting(
        stack.rows.weight, *jax.vmap(of_unit)(stack.rows.unit)
    )


def _check_separation(sample: Sample, nuisance: Nuisance, problem: Problem) -> None:
    for name in separated_blocks(nuisance):
        cause = _separating_columns(sample, name, nuisance.blocks[name].params, problem)
        subject = {
            "propensity": f"The treatment {sample.arms.column!r}",
            "censoring": f"Whether {sample.response!r} is missing",
            "outcome": f"In the outcome model, {sample.response!r}",
        }[name]
        found = f"{subject} is separated (predicted perfectly for some rows){cause}"
        status = Status(int(nuisance.statuses[name]))
        if status == Status.NO_OVERLAP:
            raise FitError(f"{found}, so overlap fails: {status.message}.")
        if name == "propensity" and status and problem.stack.objective.model.propensity._balances:
            raise FitError(f"{found}, so no weights balance the arms. Use propensity='logit'.")
        if not status:
            outside = " Those rows lie outside the target population." * (name == "propensity")
            warn(f"{found}.{outside} The limit of the fit is used, and the result is usable.")


def _separating_columns(sample: Sample, name: str, params: Any, problem: Problem) -> str:
    """The columns that move a built-in model's linear index furthest."""
    stack = problem.stack
    if not getattr(stack.objective.model, name)._is_regression:
        return ""
    unit = stack.rows.unit
    z = np.asarray({"propensity": unit.z, "outcome": unit.outcome_z}.get(name, unit.censoring_z))
    coefficients = np.asarray(params)[:, : z.shape[1]]
    # A skewed income has a vast range, and must not outrank the indicator that is to blame.
    is_indicator = ((z == z.min(0)) | (z == z.max(0))).all(0)
    reach = np.abs(coefficients) * np.where(is_indicator, np.ptp(z, axis=0), 2 * z.std(0))
    blamed = (reach > max(5, reach.max() / 3)).any(0)
    names = [sample.block_names[name][j] for j in np.argsort(-reach.max(0)) if blamed[j]]
    where = ""
    if name == "outcome":
        arm = np.argmax(np.abs(z @ coefficients.T).max(0))
        where = f" in arm {sample.arms.labels[arm]!r}"
    return where + (f" by {listing(names, 4)}" if names else "")
