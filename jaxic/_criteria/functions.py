"""The criteria as pure functions, for users' own `jit` and `vmap`."""

from typing import Any

from jaxic._base.choices import Estimator, Risk, SmallSample
from jaxic._base.documentation import with_options
from jaxic._base.errors import warn
from jaxic._base.method import Method
from jaxic._base.options import OF_ARRAYS, OF_CRITERIA
from jaxic._base.protocols import Masks
from jaxic._base.types import Vector
from jaxic._criteria.candidate import Score, evaluate, largest_solution, solve
from jaxic._criteria.masks import flat_masks
from jaxic._criteria.nuisance import fit_nuisance
from jaxic._criteria.problem import build_problem
from jaxic._data.data import Data
from jaxic._data.units import Units
from jaxic._models.binding import BoundModel, bind
from jaxic._models.model import Model, method_for
from jaxic._models.regressions import missing_intercepts
from jaxic._runtime.compiling import transformable
from jaxic._runtime.precision import require_x64
from jaxic._runtime.trees import is_traced

# The size of the batch behind a traced mask cannot be seen from inside `vmap`.
_ASSUMED_BATCH = 32


@with_options(OF_CRITERIA, OF_ARRAYS)
def ipwic(
    model: Model,
    data: Data,
    mask: Masks | None = None,
    *,
    risk: Risk | None = None,
    small_sample: SmallSample | None = None,
) -> Score:
    """The inverse-probability-weighted criterion. It needs a right propensity model.

    Returns
    -------
    Score
        Of JAX arrays. A fit that fails has an infinite value, and says why in its `status`.
        The function is pure, for your own `jit`, `vmap` and `grad`, and needs JAX's x64 mode.
    """
    return _criterion(method_for(model, "ipwic", None, risk, small_sample), model, data, mask)


@with_options(OF_CRITERIA, OF_ARRAYS)
def dric(
    model: Model,
    data: Data,
    mask: Masks | None = None,
    *,
    risk: Risk | None = None,
    small_sample: SmallSample | None = None,
) -> Score:
    """The doubly robust criterion: the doubly robust estimate, scored by the weighted loss.

    Returns
    -------
    Score
        Of JAX arrays. A fit that fails has an infinite value, and says why in its `status`.
        The function is pure, for your own `jit`, `vmap` and `grad`, and needs JAX's x64 mode.
    """
    return _criterion(method_for(model, "dric", None, risk, small_sample), model, data, mask)


@with_options(OF_CRITERIA, OF_ARRAYS)
def adric(
    model: Model, data: Data, mask: Masks | None = None, *, small_sample: SmallSample | None = None
) -> Score:
    """The doubly robust estimate, scored by its own objective.

    This criterion is the project's own, and has not been peer reviewed.

    Returns
    -------
    Score
        Of JAX arrays. A fit that fails has an infinite value, and says why in its `status`.
        The function is pure, for your own `jit`, `vmap` and `grad`, and needs JAX's x64 mode.
    """
    return _criterion(method_for(model, "adric", None, None, small_sample), model, data, mask)


@with_options(OF_CRITERIA, OF_ARRAYS)
def qicw(
    model: Model,
    data: Data,
    mask: Masks | None = None,
    *,
    estimator: Estimator | None = None,
    risk: Risk | None = None,
) -> Score:
    """The weighted loss plus twice the number of parameters, which is too small a penalty.

    It is there for comparison.

    Returns
    -------
    Score
        Of JAX arrays. A fit that fails has an infinite value, and says why in its `status`.
        The function is pure, for your own `jit`, `vmap` and `grad`, and needs JAX's x64 mode.
    """
    return _criterion(method_for(model, "qicw", estimator, risk, None), model, data, mask)


def _criterion(method: Method, model: Model, data: Data, mask: Any) -> Score:
    require_x64(method.criterion)
    bound, units = bind(model, data, method)
    for caution in missing_intercepts(model, data, bound, units):
        warn(caution)
    if mask is not None:
        mask = flat_masks(bound, units, mask, batched=False)
    bound = bound.with_solver(differentiable=True)
    return _compiled(method, _ASSUMED_BATCH if is_traced(mask) else 1, bound, units, mask)


@transformable(0, 1)
def _compiled(
    method: Method, batch: int, model: BoundModel, units: Units, mask: Vector | None
) -> Score:
    nuisance = fit_nuisance(model, units)
    problem = build_problem(model, units, nuisance, method.doubly_robust, method.augmented)
    if mask is None:
        return evaluate(problem, method, largest_solution(problem), batch)
    problem = problem.with_tables(method, batch, covariance=True)
    return evaluate(problem, method, solve(problem, mask, batch), batch)
