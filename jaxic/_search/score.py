"""`jaxic.score` and `jaxic.matrices`: the array interface on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxic._base.choices import Criterion, Estimator, Risk, SmallSample
from jaxic._base.documentation import with_options
from jaxic._base.errors import FitError, InputError, Tally, check_count, spell_checked, warn
from jaxic._base.method import Method
from jaxic._base.options import OF_ARRAYS, OF_CRITERIA
from jaxic._base.protocols import Masks
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._criteria.masks import flat_masks
from jaxic._criteria.paper_matrices import Matrices, paper_matrices
from jaxic._data.data import Data
from jaxic._data.units import Units
from jaxic._likelihoods.family import Family
from jaxic._models import regressions
from jaxic._models.binding import BoundModel, bind
from jaxic._models.model import Model, method_for
from jaxic._runtime.precision import in_float64
from jaxic._runtime.trees import is_traced, to_numpy
from jaxic._search import pooling
from jaxic._search.job import Job, exact_job, job_for
from jaxic._search.preparation import (
    SharedFits,
    anticipated,
    fit_shared,
    largest_limit,
    raise_for_failure,
    warn_of_separation,
)
from jaxic._search.scorer import Scorer, negative_penalties

_COVARIANCE_BYTES = 2**28


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_ARRAYS)
def score(
    model: Model,
    data: Data | Sequence[Data],
    masks: Masks,
    criterion: Criterion | None = None,
    *,
    estimator: Estimator | None = None,
    risk: Risk | None = None,
    small_sample: SmallSample | None = None,
    cov: bool | None = None,
    chunk_size: int | None = None,
) -> Score:
    """Score many candidates, fitting the nuisance models once.

    It computes in float64 whatever JAX's settings are.

    Parameters
    ----------
    data
        A `Data`, or one for each of several imputations, whose scores are pooled.
    cov
        Whether to return covariance matrices. By default they are returned unless together they
        pass 256 MB, and `Score.cov` is then None.
    chunk_size
        How many candidates go in one call of the compiled program. By default it follows from the
        device's memory.

    Returns
    -------
    Score
        Of NumPy arrays, with a row for each candidate.

    Raises
    ------
    FitError
        If a nuisance model fails. A candidate that fails gets a `Status` instead.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxic
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(200, 1))
    >>> arm = rng.logistic(size=200) < z[:, 0]
    >>> x = np.broadcast_to([[1.0, 0.0], [1.0, 1.0]], (200, 2, 2))
    >>> data = jaxic.Data(arm + z[:, 0] + rng.normal(size=200), arm, x, z)
    >>> model = jaxic.Model(jaxic.Gaussian(), outcome="regression")
    >>> print(jaxic.score(model, data, [[1, 0], [1, 1]]).value.argmin())
    1
    """
    method = method_for(model, criterion, estimator, risk, small_sample)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    if isinstance(data, Sequence):
        return _pooled(model, data, masks, method, cov, chunk_size)
    bound, units, masks = _bound(model, data, masks, method, batched=True)
    if cov is None:
        cov = 8 * masks.size * masks.shape[1] <= _COVARIANCE_BYTES
    fields = tuple(name for name in Score._fields if cov or name != "cov")
    job = job_for(bound, units, method, len(masks))
    if job.compiles_ahead:
        Scorer(anticipated(job), fields, len(masks), chunk_size)
    prepared = _fitted(job)
    if caution := regressions.extrapolation_of_arrays(bound, units):
        warn(caution)
    found = Scorer(prepared, fields, len(masks), chunk_size).scores(masks)
    if caution := negative_penalties(found.penalty, method):
        warn(caution)
    return found


def _pooled(
    model: Model, tables: Any, masks: Any, method: Method, cov: bool | None, chunk_size: int | None
) -> Score:
    if len(tables) < 2:
        raise InputError("Pooling needs two or more imputations. Pass one table as it is.")
    if isinstance(model, Model) and not isinstance(model.likelihood, Family):
        raise InputError("Imputations are pooled for a Family, and not for a Likelihood.")
    fits, tally = [], Tally(len(tables))
    for k, data in enumerate(tables, 1):
        with tally.of(k):
            bound, units, flat = _bound(model, data, masks, method, batched=True)
            fits.append(_fitted(job_for(bound, units, method, len(flat))))
    tally.report()
    cov = 8 * flat.size * flat.shape[1] <= _COVARIANCE_BYTES if cov is None else cov
    fields = (*pooling.FIELDS, *["cov"] * cov)
    scorers = [Scorer(own, fields, len(flat), chunk_size) for own in pooling.on_one_scale(fits)]
    return pooling.pooled_scores(scorers, flat)[0]


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_ARRAYS)
def matrices(
    model: Model,
    data: Data,
    mask: Masks | None = None,
    criterion: Criterion | None = None,
    *,
    risk: Risk | None = None,
) -> Matrices:
    """The paper's matrices for one candidate, under the estimator that the criterion uses.

    Returns
    -------
    Matrices
        Of NumPy arrays.
    """
    method = method_for(model, criterion, None, risk, False)
    bound, units, mask = _bound(model, data, mask, method, batched=False)
    return free_matrices(_fitted(exact_job(bound, units, method, 1)), mask)


def free_matrices(prepared: SharedFits, mask: np.ndarray) -> Matrices:
    """The `Matrices` of the candidate `mask`, over its free parameters alone.

    `prepared` must have exact shapes, since padding would show in every nuisance block.
    """
    solution = Scorer(prepared, ("status", "solution"), 1).solution(mask)
    if status := Status(int(solution.status)):
        raise FitError(f"The candidate could not be fitted: {status.message}.")
    whole = to_numpy(paper_matrices(prepared.problem, prepared.job.method, solution))
    mask = mask & np.asarray(prepared.problem.free)
    # Some models of the weights are filled out with columns of zeros, which are no parameters.
    alpha = np.zeros(0, bool) if whole.I1 is None else np.diagonal(whole.I1) != 0
    cuts: dict[str, Any] = dict.fromkeys(("A", "B", "D1"), np.ix_(mask, mask))
    cuts |= dict.fromkeys(("Lambda2", "C1"), np.ix_(mask, alpha))
    cuts |= {"C2": mask, "I1": np.ix_(alpha, alpha), "Lambda1": np.ix_(alpha, mask)}
    present = {name: cut for name, cut in cuts.items() if getattr(whole, name) is not None}
    return whole._replace(**{name: getattr(whole, name)[cut] for name, cut in present.items()})


def _bound(
    model: Model, data: Data, masks: Masks | None, method: Method, batched: bool
) -> tuple[BoundModel, Units, np.ndarray]:
    bound, units = bind(model, data, method)
    if is_traced((bound, units, masks)):
        pure = f"jaxic.{method.criterion}"
        raise InputError(f"This call runs on the host. Under jit or vmap, use {pure}.")
    for caution in regressions.missing_intercepts(model, data, bound, units):
        warn(caution)
    if masks is None and not batched:
        masks = np.ones(bound.likelihood.n_masked(units), bool)
    return bound, units, flat_masks(bound, units, masks, batched=batched)


def _fitted(job: Job) -> SharedFits:
    prepared = fit_shared(job)
    raise_for_failure(prepared)
    warn_of_separation(prepared.nuisance)
    if limit := largest_limit(prepared):
        warn(f"The largest candidate cannot be fitted: {limit}.")
    return prepared
