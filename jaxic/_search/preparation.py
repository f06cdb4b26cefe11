"""Fitting what candidates share, with the retries and errors that only the host can give."""

from typing import Any

import numpy as np

from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.status import Status
from jaxic._criteria.nuisance import Nuisance, fit_nuisance
from jaxic._criteria.options import Method
from jaxic._criteria.problem import Problem, build_problem
from jaxic._models.data import Units
from jaxic._models.likelihood import Family, name_of
from jaxic._models.model import Model
from jaxic._models.robust import Robust
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import describe

compiled_nuisance = program()(fit_nuisance)

_MAX_NODES = 4096
_MAX_NODE_VALUES = 2**25


def _with_rows(problem: Problem, **parts: Any) -> Problem:
    stack = problem.stack
    return problem._replace(stack=stack._replace(rows=stack.rows._replace(**parts)))


@program(3, 4)
def _bare_problem(model: Model, units: Units, nuisance: Nuisance, *kind: bool) -> Problem:
    return _with_rows(build_problem(model, units, nuisance, *kind), unit=None, influence=None)


def compiled_problem(model: Model, units: Units, nuisance: Nuisance, *kind: bool) -> Problem:
    """The largest arrays go round the program, which would otherwise return copies of them."""
    problem = _bare_problem(model, units, nuisance, *kind)
    influence = {name: nuisance.blocks[name].influence for name in problem.stack.nuisance.blocks}
    return _with_rows(problem, unit=units, influence=influence)


def fit_shared(model: Model, units: Units, method: Method) -> tuple[Nuisance, Problem]:
    """The nuisance fits and the largest candidate, with more quadrature nodes if need be."""
    nuisance = compiled_nuisance(model, units)
    if model.optimizer is None and Status.NOT_CONVERGED in _statuses(nuisance).values():
        nuisance = compiled_nuisance(model._replace(optimizer="lbfgs"), units)
    problem = compiled_problem(model, units, nuisance, method.doubly_robust, method.augmented)
    if model.optimizer is None and int(problem.largest.status) == Status.NOT_CONVERGED:
        rescue = model._replace(optimizer="lbfgs")
        rescued = compiled_problem(rescue, units, nuisance, method.doubly_robust, method.augmented)
        if int(rescued.largest.status) == Status.OK:
            problem = with_optimizer(rescued, None)
    if int(problem.status) == Status.INACCURATE_QUADRATURE and (finer := _finer(model, units)):
        return fit_shared(finer, units, method)
    return nuisance, problem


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


def _finer(model: Model, units: Units) -> Model | None:
    """The model with four times the quadrature nodes, unless that is too many."""
    parts: dict[str, Family] = {}
    if isinstance(model.likelihood, Robust):
        parts["likelihood"] = model.likelihood
    if model.outcome is not None:
        parts["outcome"] = model.outcome
    nodes = 4 * max(part.nodes for part in parts.values())
    if nodes > _MAX_NODES or nodes * len(units.y) * units.n_arms > _MAX_NODE_VALUES:
        return None
    return model._replace(**{name: part._replace(nodes=nodes) for name, part in parts.items()})
