"""A test of whether the IPW and the doubly robust estimates agree.

If both nuisance models are right, the two estimate the same thing. A gap beyond its own standard
error shows that one of the models is wrong, and a wrong propensity model misleads DRIC's loss.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxic._criteria.candidate import largest_solution
from jaxic._criteria.detail import detail
from jaxic._criteria.nuisance import Nuisance
from jaxic._criteria.options import Method
from jaxic._criteria.problem import Problem, build_problem
from jaxic._engine.blocks import sum_clusters
from jaxic._engine.compiling import program
from jaxic._engine.newton import is_usable
from jaxic._engine.trees import to_numpy

LEVEL = 0.01


class Agreement(NamedTuple):
    statistic: float
    df: int
    p_value: float


@program()
def _weighted_fit(problem: Problem, nuisance: Nuisance) -> tuple[Array, Array, Array]:
    """The largest IPW fit and its influence, in the coordinates of the DR `problem`."""
    objective = problem.stack.objective
    ipw = build_problem(objective.model, problem.stack.rows.unit, nuisance, False, False)
    change = objective.basis.from_params @ ipw.stack.objective.basis.to_params
    influence = detail.function(
        ipw, Method("ipwic", "ipw", "target", False), largest_solution(ipw)
    ).influence
    comparable = is_usable(ipw.largest) & is_usable(problem.largest)
    return change @ ipw.largest.point, influence @ change.T, comparable


def agreement(problem: Problem, nuisance: Nuisance, influence: np.ndarray) -> Agreement | None:
    """Compare the largest candidate's two estimates, given the DR one's `influence`."""
    from scipy.special import chdtrc

    point, other, comparable = to_numpy(_weighted_fit(problem, nuisance))
    if not comparable:
        return None
    cluster = problem.stack.rows.unit.cluster
    gaps, whole = (np.asarray(sum_clusters(v, cluster)) for v in (other - influence, influence))
    scale = np.linalg.norm(whole, axis=0)
    free = scale > 0
    gaps, gap = gaps[:, free] / scale[free], (point - np.asarray(problem.largest.point))[free]
    variances, directions = np.linalg.eigh(gaps.T @ gaps)
    # Where the two estimators coincide by construction, there is nothing to test.
    tested = variances > 1e-10
    statistic = np.sum((gap / scale[free] @ directions[:, tested]) ** 2 / variances[tested])
    df = int(tested.sum())
    return Agreement(float(statistic), df, float(chdtrc(df, statistic)) if df else 1.0)
