"""Fitting what candidates share, with the retries and errors that only the host can give."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.status import Status
from jaxic._base.types import Vector
from jaxic._criteria.candidate import Solution, largest_solution
from jaxic._criteria.nuisance import Nuisance, fit_outcome, fit_weights
from jaxic._criteria.problem import Problem, build_problem
from jaxic._criteria.weighting import Weighting, weighting_of
from jaxic._data.units import Units
from jaxic._likelihoods.hazard import LifetimeModel
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.limits import shape_at_its_limit
from jaxic._likelihoods.quadrature import TOLERANCE
from jaxic._likelihoods.regression import Regression
from jaxic._models.binding import BoundModel
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import WHAT_Z_HOLDS, describe
from jaxic._runtime.trees import shapes_of
from jaxic._search.job import Job

_fit_weights, _fit_outcome = program(1)(fit_weights), program()(fit_outcome)

_MAX_NODES = 4096
_MAX_NODE_VALUES = 2**25
_ROUGH = 0.01  # above this, an error says nothing of how fast it will fall

_Attempt: TypeAlias = tuple[int, float, float]  # the nodes, and the `Accuracy` that they gave


class SharedFits(NamedTuple):
    """What the candidates of a job share."""

    job: Job  # with the quadrature nodes that it turned out to need
    nuisance: Nuisance
    problem: Problem
    largest: Solution
    weighting: Weighting


@program(3, 4)
def _bare_problem(
    model: BoundModel,
    units: Units,
    nuisance: Nuisance,
    doubly_robust: bool,
    augmented: bool,
    free: Vector | None,
    held: Vector | None,
) -> tuple[Problem, Solution, Weighting]:
    """`build_problem`, without the parts that the caller has already."""
    problem = build_problem(model, units, nuisance, doubly_robust, augmented, free, held)
    bare = problem.with_parts(None, None, None)
    return bare, largest_solution(problem), weighting_of(problem.stack)


def _nuisance(model: BoundModel, units: Units, weights: Nuisance | None = None) -> Nuisance:
    weights = weights or _fit_weights(model.weighting, model.solver, units)
    is_fitted = model.outcome is not None and not model.outcome.is_known
    return weights.joined(_fit_outcome(model, units)) if is_fitted else weights


def _prepared(job: Job, nuisance: Nuisance) -> SharedFits:
    kind = (job.method.doubly_robust, job.method.augmented)
    problem, *rest = _bare_problem(job.model, job.units, nuisance, *kind, job.free, job.held)
    influence = {name: nuisance.blocks[name].influence for name in problem.stack.nuisance.blocks}
    return SharedFits(job, nuisance, problem.with_parts(job.model, job.units, influence), *rest)


def anticipated(job: Job) -> SharedFits:
    """The shapes of `fit_shared(job)`. Its programs start compiling, and are not waited for."""
    return _prepared(job, _nuisance(job.model, shapes_of(job.units)))


def fit_shared(job: Job, other: SharedFits | None = None) -> SharedFits:
    """The nuisance fits and the largest candidate, with more quadrature nodes if need be.

    `other` holds the fits of the same table under another family or scale, whose weights serve.
    """
    found, earlier = _with_rescue(job, other), None
    while int(found.problem.status) == Status.INACCURATE_QUADRATURE and not _outcome_limit(found):
        error, incurable = map(float, found.problem.accuracy)
        attempt = (found.job.model.nodes, error, incurable)
        if (nodes := _more_nodes(found.job, attempt, earlier)) is None:
            break
        finer = dataclasses.replace(job, model=with_nodes(job.model, nodes))
        found, earlier = _with_rescue(finer, found), attempt
    return found


def _with_rescue(job: Job, other: SharedFits | None) -> SharedFits:
    """The shared fits. Where Newton's method does not converge, L-BFGS has a try."""
    may_rescue = job.model.solver.optimizer is None
    rescue = dataclasses.replace(job, model=job.model.with_solver(optimizer="lbfgs"))
    nuisance = _nuisance(job.model, job.units, other and _weights_of(other, job))
    if may_rescue and Status.NOT_CONVERGED in _statuses(nuisance).values():
        nuisance = _nuisance(rescue.model, job.units)
    found = _prepared(job, nuisance)
    is_unfinished = int(found.largest.status) == Status.NOT_CONVERGED
    if may_rescue and is_unfinished and not largest_limit(found):
        rescued = _prepared(rescue, nuisance)
        if int(rescued.largest.status) == Status.OK:
            return rescued._replace(job=job, problem=with_optimizer(rescued.problem, None))
    return found


def _weights_of(other: SharedFits, job: Job) -> Nuisance | None:
    """None if that job was padded to other sizes."""
    own, others = (shapes_of((each.model.weighting, each.units.y)) for each in (job, other.job))
    if jax.tree.leaves(own) != jax.tree.leaves(others):
        return None
    parts: Any = ({k: v for k, v in part.items() if k != "outcome"} for part in other.nuisance[:3])
    return Nuisance(next(parts), next(parts), next(parts), None)


def with_optimizer(problem: Problem, optimizer: str | None) -> Problem:
    """The problem, with its candidates solved by that optimiser and then Newton's method."""
    model = problem.stack.objective.model.with_solver(optimizer=optimizer)
    return problem._replace(stack=problem.stack.with_objective(model=model), quadratic=False)


def raise_for_failure(prepared: SharedFits) -> None:
    """Raise if something that every candidate depends on has failed."""
    nuisance, problem, model = prepared.nuisance, prepared.problem, prepared.job.model
    titles = model.weighting.titles()
    titles["outcome"] = model.outcome.title if model.outcome else ""
    for name, unnormalized in nuisance.unnormalized.items():
        if np.asarray(unnormalized):
            raise InputError(
                f"{titles[name]} gives probabilities that do not sum to one. It must return "
                "log-probabilities, as jax.nn.log_softmax does."
            )
    statuses = _statuses(nuisance)
    for name, title in titles.items():
        if status := statuses.get(name):
            limit = _outcome_limit(prepared) if name == "outcome" else None
            # A built-in regression survives repeated columns, so this model is the user's own.
            advice = f" {WHAT_Z_HOLDS}" * (status == Status.NOT_IDENTIFIED)
            raise FitError(f"{title} failed: {limit or status.message}.{advice}")
    likelihood = f"The likelihood's {model.likelihood.title}"
    if int(problem.largest.status) == Status.NON_FINITE:
        if model.outcome is not None and model.outcome.expected is not None:
            likelihood += f" or {describe(model.outcome.expected, 'expected')}"
        raise FitError(
            f"{likelihood} failed at its start values: {Status.NON_FINITE.message}."
            f"{_how_to_start(model)}"
        )
    if (status := Status(int(problem.status))) == Status.NOT_SMOOTH:
        raise FitError(f"{likelihood} is not smooth: {status.message}.")
    if status:
        limit = _outcome_limit(prepared)
        cause = f"failed: {limit}" if limit else f"could not be integrated: {status.message}"
        raise FitError(f"{titles['outcome'] or likelihood} {cause}.")


def _how_to_start(model: BoundModel) -> str:
    family = model.likelihood
    if not isinstance(family, IndexModel) or family.is_smooth:
        return ""
    if isinstance(family, LifetimeModel):
        return " Its hazard must be above 0 at every event, at the start values in `extra`."
    if family.start_eta is None:
        return (
            " A Family starts from eta = 0, unless you give Family(..., start_eta=): a function "
            "from one outcome to an index at which log_f is finite."
        )
    return (
        " A Family starts from a linear fit to its start_eta, so keep that well inside the domain."
    )


def largest_limit(prepared: SharedFits) -> str | None:
    """A message if the largest candidate failed because its family became a simpler one."""
    job, family = prepared.job, prepared.job.model.likelihood
    has_failed = int(prepared.largest.status) != Status.OK and job.units.trials is None
    if not (has_failed and isinstance(family, IndexModel)):
        return None
    x, y = job.data_rows((job.units.x, job.units.y))
    return shape_at_its_limit(family, x.mean((0, 1)), np.asarray(prepared.largest.theta), y)


def _outcome_limit(prepared: SharedFits) -> str | None:
    """The same message for the outcome regression of any arm."""
    job, outcome = prepared.job, prepared.job.model.outcome
    if not isinstance(outcome, Regression) or job.units.trials is not None:
        return None
    x, z, y = job.data_rows((job.units.x, job.units.z_for_outcome, job.units.y))
    row = np.asarray(outcome.design_row(x.mean((0, 1)), z.reshape(-1, z.shape[-1]).mean(0)))
    betas = np.asarray(prepared.nuisance.params["outcome"])
    return next(filter(None, (shape_at_its_limit(outcome.family, row, b, y) for b in betas)), None)


def separated_blocks(nuisance: Nuisance) -> list[str]:
    """The names of the nuisance models that have fitted values at a limit."""
    return [name for name, b in nuisance.blocks.items() if int(b.status) == Status.SEPARATED]


def warn_of_separation(nuisance: Nuisance) -> None:
    for name in separated_blocks(nuisance):
        warn(
            f"The {name} model is separated: some of its fitted values are at their limit. The "
            "criterion uses that limit. A model with fewer terms would be more stable."
        )


def _statuses(nuisance: Nuisance) -> dict[str, Status]:
    return {name: Status(int(status)) for name, status in nuisance.statuses.items()}


def with_nodes(model: BoundModel, nodes: int) -> BoundModel:
    """The model with that many nodes in each of its integrals."""
    outcome = model.outcome and model.outcome.with_nodes(nodes)
    return model._replace(likelihood=model.likelihood.with_nodes(nodes), outcome=outcome)


def _more_nodes(job: Job, attempt: _Attempt, earlier: _Attempt | None) -> int | None:
    """How many to try next, or None if no affordable number would do."""
    nodes, error, incurable = attempt
    most = min(_MAX_NODES, _MAX_NODE_VALUES // (job.n_rows * job.units.n_arms))
    if incurable > TOLERANCE or 2 * nodes > most:
        return None
    # A smooth integrand's error falls faster than any power of the nodes. At a kink it does not.
    if earlier and 0 < error < earlier[1] < _ROUGH:
        power = math.log(earlier[1] / error) / math.log(nodes / earlier[0])
        if error * (nodes / most) ** (1.5 * power) > TOLERANCE:
            return None
    return 2 * nodes if 0 < error < TOLERANCE**0.5 else min(4 * nodes, most)
