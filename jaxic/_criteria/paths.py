"""The one place that chooses between the general computation and a quicker one.

Each quicker path gives the general one's result to rounding. `python -m benchmarks.paths` times
them against it, and `Solver.without` switches them off for that comparison.
"""

import enum

from jax import Array

from jaxic._base.method import Method
from jaxic._base.types import Vector
from jaxic._criteria.derivatives import Derivatives, across_blocks, summed_scores
from jaxic._criteria.doubly_robust import ByMoments, ClosedForm, DoublyRobust
from jaxic._criteria.index import IndexDerivatives
from jaxic._criteria.links import through_links
from jaxic._criteria.objective import InverseWeighted, Objective
from jaxic._criteria.stack import Cross, Stack
from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._likelihoods.index_model import IndexModel
from jaxic._models.binding import BoundModel


class Path(enum.StrEnum):
    ONE_STEP = "one step"  # a quadratic objective is solved without iterating, as tables need
    TABLES = "tables"  # its candidates are scored from sufficient statistics
    INDICES = "indices"  # a family is differentiated in its linear indices
    MOMENTS = "moments"  # g comes from the outcome model's mean and variance
    LINKS = "links"  # the cross-derivatives pass over the nodes once
    SHARED_NODES = "shared nodes"  # every unit's expectation is a sum over the same counts


def allows(model: BoundModel, path: Path) -> bool:
    return path not in model.solver.without


def objective_for(
    model: BoundModel, basis: Basis, constants: Array, doubly_robust: bool, unit: Units
) -> Objective:
    """`unit` has the shapes of one row."""
    if not doubly_robust or model.outcome is None:
        return InverseWeighted(model, basis, constants)
    shared_nodes = model.outcome.shared_nodes() if allows(model, Path.SHARED_NODES) else None
    given = (model, basis, constants, shared_nodes)
    if model.outcome.expected is not None:
        return ClosedForm(*given)
    degree = model.likelihood.degrees(unit).of_score_in_y
    if 1 <= degree <= 2 and allows(model, Path.MOMENTS):
        return ByMoments(*given, int(degree))
    return DoublyRobust(*given)


def derivatives_for(stack: Stack) -> Derivatives:
    """A user's closed form reads theta itself, and not only the indices."""
    model, is_closed = stack.objective.model, isinstance(stack.objective, ClosedForm)
    by_indices = isinstance(model.likelihood, IndexModel) and allows(model, Path.INDICES)
    return IndexDerivatives() if by_indices and not is_closed else Derivatives()


def cross_derivatives(stack: Stack, point: Vector, batch: int = 1) -> Cross:
    """The Jacobian of the summed m_i in each nuisance block's q coordinates, (p, q)."""
    objective = stack.objective
    has_nodes = type(objective) is DoublyRobust and objective.outcome.has_masses_of_its_density
    by_links = has_nodes and allows(objective.model, Path.LINKS)
    return across_blocks(stack, point, batch, through_links if by_links else summed_scores)


def sums_by_cluster(stack: Stack, method: Method) -> bool:
    """Whether the rule's sums are those of `clusters.py`."""
    is_plain = method.risk != "observed" and not method.small_sample
    has_clusters = stack.rows.unit.cluster is not None and stack.counted_rows is not None
    return is_plain and has_clusters and isinstance(derivatives_for(stack), IndexDerivatives)


def may_take_one_step(model: BoundModel) -> bool:
    """Whether an objective that is quadratic is solved so. A user's optimiser always runs."""
    return model.solver.optimizer is None and allows(model, Path.ONE_STEP)


def tables_pay(model: BoundModel, p: int, method: Method, n_candidates: int) -> bool:
    """For a quadratic objective: tables cost p^4 a row once, and a candidate p^2 a row without."""
    worthwhile = p <= 40 and n_candidates >= max(16, p**2 / 8)
    return worthwhile and not method.small_sample and allows(model, Path.TABLES)
