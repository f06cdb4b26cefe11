"""Fitting what candidates share, with the retries and errors that only the host can give."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.status import Status
from jaxic._base.types import Function
from jaxic._criteria.candidate import Solution, largest_solution
from jaxic._criteria.nuisance import Nuisance, fit_nuisance
from jaxic._criteria.problem import Problem, build_problem
from jaxic._criteria.weighting import Weighting, weighting_of
from jaxic._models.data import Units
from jaxic._models.likelihood import Family, name_of
from jaxic._models.model import Model
from jaxic._models.robust import Robust
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import describe
from jaxic._search.job import Job

compiled_nuisance = program()(fit_nuisance)

_MAX_NODES = 4096
_MAX_NODE_VALUES = 2**25


class Prepared(NamedTuple):
    """What the candidates of a job share."""

    job: Job  # with the quadrature nodes that it turned out to need
    nuisance: Nuisance
    problem: Problem
    largest: Solution
    weighting: Weighting


@program(3, 4)
def _bare_problem(
    model: Model, units: Units, nuisance: Nuisance, doubly_robust: bool, augmented: bool, free: Any
) -> tuple[Problem, Solution, Weighting]:
    problem = build_problem(model, units, nuisance, doubly_robust, augmented, free)
    bare = problem.with_parts(None, None, None)
    return bare, largest_solution(problem), weighting_of(problem.stack)


def _prepared(job: Job, nuisance: Nuisance, build: Function = _bare_problem) -> Prepared:
    kind = (job.method.doubly_robust, job.method.augmented)
    problem, *rest = build(job.model, job.units, nuisance, *kind, job.free, effort=job.effort)
    influence = {name: nuisance.blocks[name].influence for name in problem.stack.nuisance.blocks}
    return Prepared(job, nuisance, problem.with_parts(job.model, job.units, influence), *rest)


def anticipated(job: Job) -> Prepared:
    """The shapes of `fit_shared(job)`. Its programs compile while the caller traces the next."""
    nuisance = compiled_nuisance.ahead(job.model, job.units, effort=job.effort)
    return _prepared(job, nuisance, _bare_problem.ahead)


def fit_shared(job: Job) -> Prepared:
    """The nuisance fits and the largest candidate, with more quadrature nodes if need be."""
    rescue = None
    if job.model.optimizer is None:
        rescue = dataclasses.replace(job, model=job.model._replace(optimizer="lbfgs"))
    nuisance = compiled_nuisance(job.model, job.units, effort=job.effort)
    if rescue and Status.NOT_CONVERGED in _statuses(nuisance).values():
        nuisance = compiled_nuisance(rescue.model, job.units, effort=job.effort)
    found = _prepared(job, nuisance)
    if rescue and int(found.largest.status) == Status.NOT_CONVERGED:
        rescued = _prepared(rescue, nuisance)
        if int(rescued.largest.status) == Status.OK:
            found = rescued._replace(job=job, problem=with_optimizer(rescued.problem, None))
    if int(found.problem.status) == Status.INACCURATE_QUADRATURE and (finer := _finer(job)):
        return fit_shared(dataclasses.replace(job, model=finer))
    return found


def with_optimizer(problem: Problem, optimizer: object) -> Problem:
    objective = problem.stack.objective
    objective = objective._replace(model=objective.model._replace(optimizer=optimizer))
    return problem._replace(stack=problem.stack._replace(objective=objective), quadratic=False)


def raise_for_failure(nuisance: Nuisance, problem: Problem) -> None:
    """Raise if something that every candidate depends on has failed."""
    model = problem.stack.objective.model
    for name, unnormalized in nuisance.unnormalized.items():
        if np.asarray(unnormalized):
            raise InputError(
                f"{_function_of(model, name)} gives probabilities that do not sum to one. It must "
                "return log-probabilities, as jax.nn.log_softmax does."
            )
    statuses = _statuses(nuisance)
    for name in ("propensity", "censoring", "outcome"):
        if status := statuses.get(name):
            raise FitError(f"{_function_of(model, name)} failed: {status.message}.")
    likelihood = name_of(model.likelihood)
    if int(problem.largest.status) == Status.NON_FINITE:
        involved = [likelihood]
        if model.outcome is not None and model.outcome.expected is not None:
            involved.append(describe(model.outcome.expected, "expected"))
        raise FitError(
            f"The likelihood's {' or '.join(involved)} failed at its start values: "
            f"{Status.NON_FINITE.message}."
        )
    if status := Status(int(problem.status)):
        owner = likelihood if model.outcome is None else _function_of(model, "outcome")
        raise FitError(f"{owner} could not be integrated: {status.message}.")


def separated_blocks(nuisance: Nuisance) -> list[str]:
    return [name for name, b in nuisance.blocks.items() if int(b.status) == Status.SEPARATED]


def warn_of_separation(nuisance: Nuisance) -> None:
    for name in separated_blocks(nuisance):
        warn(
            f"The {name} model is separated: some of its fitted values are at their limit. The "
            "criterion uses that limit. A model with fewer terms would be more stable."
        )


def _statuses(nuisance: Nuisance) -> dict[str, Status]:
    return {name: Status(int(status)) for name, status in nuisance.statuses.items()}


def _function_of(model: Model, name: str) -> str:
    part = getattr(model, name)
    if part is None:
        return f"The known {name}"
    if part._is_regression:
        return f"The {name} model"
    role = "log_p" if name == "outcome" else "log_e"
    return f"The {name} model's {describe(getattr(part, role), role)}"


def with_nodes_of(refined: Model, model: Model) -> Model:
    for name in ("likelihood", "outcome"):
        if nodes := getattr(getattr(refined, name), "nodes", None):
            model = model._replace(**{name: getattr(model, name)._replace(nodes=nodes)})
    return model


def _finer(job: Job) -> Model | None:
    """The model with four times the quadrature nodes, unless that is too many."""
    model = job.model
    parts: dict[str, Family] = {}
    if isinstance(model.likelihood, Robust):
        parts["likelihood"] = model.likelihood
    if model.outcome is not None:
        parts["outcome"] = model.outcome
    nodes = 4 * max(part.nodes for part in parts.values())
    if nodes > _MAX_NODES or nodes * job.n_rows * job.units.n_arms > _MAX_NODE_VALUES:
        return None
    return model._replace(**{name: part._replace(nodes=nodes) for name, part in parts.items()})
