"""`jaxic.estimate`: any estimating equations, with their sandwich covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxic._base.documentation import with_options
from jaxic._base.errors import InputError
from jaxic._base.options import OF_CRITERIA
from jaxic._base.protocols import Equations, Optimizer
from jaxic._base.status import Status
from jaxic._base.types import PerRow, PyTree
from jaxic._engine import inputs
from jaxic._engine.block import fit_block
from jaxic._engine.fitting import Solver
from jaxic._engine.optimizers import check_optimizer
from jaxic._runtime.blocks import sum_clusters
from jaxic._runtime.compiling import program, transformable
from jaxic._runtime.functions import checked_function, describe, real_valued, results_of, size_of
from jaxic._runtime.precision import as_floats, is_number_list, require_x64
from jaxic._runtime.trees import is_traced, one_row, to_numpy


class Estimate(NamedTuple):
    """A solution from `jaxic.estimate`. Flat arrays follow the order of JAX's `ravel_pytree`.

    Attributes
    ----------
    params
        Shaped like `init`. It is NaN unless `status` is OK.
    cov
        The sandwich covariance, (q, q).
    influence
        The derivative of the estimate in each unit's case weight, (N, q).
    status
        A `Status` code.
    """

    params: PyTree
    cov: Any
    influence: Any
    status: Any


@with_options(OF_CRITERIA)
def estimate(
    psi: Equations,
    init: PyTree,
    data: PyTree,
    *,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
) -> Estimate:
    """Solve estimating equations, and give their sandwich covariance.

    A plain call computes in float64, returns NumPy, and turns to L-BFGS if Newton's method fails.
    Under `jit` or `vmap` it needs JAX's x64 mode, and uses only `optimizer`.

    Parameters
    ----------
    psi
        `psi(params, unit)`, with one value for each parameter. Their sum over units is set to zero.
    init
        Start values of the parameters, as any pytree of arrays.
    data
        A pytree of arrays with a row for each unit.
    weights
        Sampling weights, (N,).
    cluster
        Cluster labels, (N,).

    Returns
    -------
    Estimate
        The solution.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxic
    >>> found = jaxic.estimate(lambda mean, y: y - mean, 0.0, np.array([1.0, 2.0, 6.0]))
    >>> print(f"{found.params:.1f}")
    3.0
    """
    psi = checked_function(psi, "psi")
    check_optimizer(optimizer)
    if is_traced((init, data, weights, cluster)):
        require_x64("estimate")
    with jax.enable_x64():
        arguments = _checked(psi, init, data, weights, cluster)
        if not is_traced(arguments):
            return _finished(optimizer, arguments)
    require_x64("estimate")
    return _transformable(Solver(optimizer, differentiable=True), *arguments)


def _checked(
    psi: Equations, init: PyTree, data: PyTree, weights: ArrayLike | None, cluster: ArrayLike | None
) -> Any:
    def widened(leaf: np.ndarray | jax.Array) -> Any:
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        if leaf.dtype.kind not in "biuf":
            raise InputError(f"data must be a pytree of numeric arrays, but holds {leaf.dtype}.")
        return leaf.astype({"b": bool, "f": np.float64}.get(leaf.dtype.kind, np.int64))

    init, data = as_floats(init, "init"), jax.tree.map(widened, data, is_leaf=is_number_list)
    leaves = jax.tree.leaves(data)
    if not leaves or not leaves[0].ndim or not len(leaves[0]):
        raise InputError("data must hold at least one array, with one row a unit.")
    n = len(leaves[0])
    inputs.check_rows(data, "Every array in data", n)
    inputs.check_finite(init, "init")
    psi = real_valued(psi, "psi", init, one_row(data))
    equations = size_of(results_of(psi))
    if equations != size_of(init) or not equations:
        raise InputError(
            f"{describe(psi, 'psi')} returned {equations} equations for {size_of(init)} "
            "parameters. It must return one for each parameter."
        )
    return psi, init, data, inputs.sampling_weights(weights, n), inputs.clusters(cluster, n)


def _finished(optimizer: Optimizer | None, arguments: Any) -> Estimate:
    psi, result = arguments[0], to_numpy(_on_host(Solver(optimizer), *arguments))
    if result.status == Status.NON_FINITE:
        raise InputError(
            f"{describe(psi, 'psi')} or its derivative is NaN or infinite at the start values. "
            "Check `init`, and look for missing values in `data`."
        )
    if optimizer is None and result.status in (Status.NOT_CONVERGED, Status.SEPARATED):
        rescued = to_numpy(_on_host(Solver("lbfgs"), *arguments))
        result = rescued if rescued.status == Status.OK else result
    return result._replace(status=Status(int(result.status)))


def _estimate(
    solver: Solver,
    psi: Equations,
    init: PyTree,
    data: PyTree,
    weights: PerRow,
    cluster: PerRow | None,
) -> Estimate:
    block = fit_block(psi, init, data, weights, solver, equations=True)
    influence = block.influence @ block.fitted.basis.to_params.T
    grouped = sum_clusters(influence, cluster)
    params, cov, influence = jax.tree.map(
        lambda leaf: jnp.where(block.status == Status.OK, leaf, jnp.nan),
        (block.params, grouped.T @ grouped, influence),
    )
    return Estimate(params, cov, influence, block.status)


_on_host, _transformable = program(0)(_estimate), transformable(0)(_estimate)
