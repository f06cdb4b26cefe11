"""Models of which class a unit falls in: its arm, or whether its outcome is seen."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import log_ndtr

from jaxic._base.errors import InputError
from jaxic._base.protocols import ArmLogProbabilities
from jaxic._base.status import Status
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units
from jaxic._engine import inputs
from jaxic._engine.block import NuisanceBlock, fit_block, usable_status
from jaxic._engine.fitting import Solver
from jaxic._likelihoods.special import softplus
from jaxic._runtime.functions import (
    Bound,
    advice_on,
    checked_function,
    describe,
    real_valued,
    results_of,
    shaped,
    size_of,
    traced,
)
from jaxic._runtime.padding import with_columns
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import Node, first_status
from jaxic._weighting.protocol import NuisanceFit

# At the limit of a separated fit, a vanishing probability is far below this.
VANISHING = 1e-6


class Propensity(Node):
    """Your own model of which arm a unit is in.

    Parameters
    ----------
    log_e
        `log_e(alpha, z)`, one unit's log-probability of each arm, given its confounders.
    init
        Start values of the parameters, as any pytree of arrays. With a formula, it may be a
        function from the names of z's columns to those.
    equations
        `equations(alpha, z, arm)`, with one value for each parameter. If it is given, alpha sets
        their sum to zero. Otherwise alpha maximises the likelihood.
    """

    _traced = ("init",)

    def __init__(
        self, log_e: ArmLogProbabilities, init: PyTree, *, equations: Function | None = None
    ) -> None:
        self.log_e = checked_function(log_e, "log_e")
        self.init = checked_init(init, "The propensity's init")
        self.equations = None if equations is None else checked_function(equations, "equations")


def checked_init(init: Any, role: str) -> Any:
    return checked_function(init, role) if callable(init) else as_floats(init, role)


def on_columns(model: Any, names: Sequence[str]) -> Any:
    """A user's `Propensity` or `Density`, with start values for a z of those columns."""
    if not callable(getattr(model, "init", None)):
        return model
    return model._replace(init=as_floats(model.init(list(names)), "What init returned"))


def check_init(init: Any, role: str) -> None:
    if callable(init):
        raise InputError(
            f"{role} is a function of column names, and arrays have none. Give values."
        )
    inputs.check_finite(init, role)


class OnDesign(Node):
    """A built-in model, by name, on a z that holds any intercept itself."""

    def __init__(self, name: str) -> None:
        self.name = name


class Classes(Node):
    """A `Propensity` with its functions traced, or a built-in regression."""

    _traced = ("log_e", "init", "equations")

    def __init__(
        self,
        log_e: ArmLogProbabilities,
        init: PyTree,
        equations: Function | None,
        is_regression: bool,
    ) -> None:
        self.log_e, self.init, self.equations = log_e, init, equations
        self.is_regression = is_regression

    def chances(self, alpha: PyTree, z: PyTree) -> Array:
        return jnp.exp(self.log_e(alpha, z))

    def equations_of(self, alpha: PyTree, z: PyTree, label: Array) -> Array:
        """One unit's estimating functions, flat."""
        function = self._function if self.equations else jax.grad(self._function)
        return ravel_pytree(function(alpha, (z, label)))[0]

    def fit(self, z: PyTree, labels: Array, units: Units, solver: Solver) -> NuisanceBlock:
        return fit_block(
            self._function,
            self.init,
            (z, labels, units.present),
            units.weight,
            solver,
            equations=self.equations is not None,
            is_regression=self.is_regression,
        )

    def judged(
        self,
        block: NuisanceBlock,
        z: PyTree,
        chance: Array,
        in_target: Array,
        by_likelihood: bool = True,
    ) -> NuisanceFit:
        """`chance` is each row's smallest probability of a class that the weights need."""
        separated = block.status == Status.SEPARATED
        unreachable = (in_target & (chance < VANISHING)).any() | ~in_target.any()
        status = usable_status(block, self.is_regression)
        status = first_status(
            (separated & unreachable & (status == Status.OK), Status.NO_OVERLAP),
            # Only a likelihood is sure to approach its limit as the parameters run off.
            (separated & (not by_likelihood or self.equations is not None), Status.SEPARATED),
            (True, status),
        )
        return NuisanceFit(block, status, self._unnormalized(block, z))

    def title(self, name: str) -> str:
        function = "" if self.is_regression else f"'s {describe(self.log_e, 'log_e')}"
        return f"The {name} model{function}"

    def widened(self, z: Any, width: int) -> tuple["Classes", Any]:
        init = with_columns(self.init, self.init.shape[1] + width - z.shape[1])
        return self._replace(init=init), with_columns(z, width)

    def _function(self, alpha: PyTree, row: Any) -> Array:
        """A row's log-likelihood, or the model's own equations if it has them."""
        z, label, *_ = row
        if self.equations is not None:
            return self.equations(alpha, z, label)
        return chosen(self.log_e(alpha, z), label)

    def _unnormalized(self, block: NuisanceBlock, z: PyTree) -> Array:
        if self.is_regression:
            return jnp.bool_(False)

        def at(alpha: PyTree, rows: tuple[PyTree, Array]) -> Array:
            chances = jax.vmap(lambda row: self.chances(alpha, row[0]))(rows)
            return (jnp.abs(chances.sum(1) - 1) > 1e-8).any()

        # The fault may leave the fit with no finite value. The start values then name it.
        rows = (z, block.influence)
        return at(block.params, rows) | at(self.init, rows)


def classes_for(given: Any, role: str, count: int, z: Any, intercept: bool = True) -> Classes:
    """For one unit's `z`. A name gets a regression on it, and on an `intercept`."""
    if isinstance(given, OnDesign):
        given, intercept = given.name, False
    if isinstance(given, str):
        if getattr(z, "ndim", None) != 1:
            raise InputError(f"The {given!r} model needs z as one array of shape (N, s).")
        if given == "probit" and count != 2:
            raise InputError(f"A probit propensity needs two arms, not {count}. Use 'logit'.")
        init = np.zeros((count - 1, z.size + intercept))
        return Classes(Bound(_probit if given == "probit" else logit), init, None, True)
    check_init(given.init, f"The init of {role}")
    log_e = traced(given.log_e, role, given.init, z, advice=advice_on(z))
    log_e, equations = shaped(log_e, role, (count,), given.init, z), given.equations
    if equations is not None:
        label = jax.ShapeDtypeStruct((), np.int32)
        equations = real_valued(equations, "equations", given.init, z, label)
        if (found := size_of(results_of(equations))) != size_of(given.init):
            raise InputError(
                f"{describe(equations, 'equations')} returned {found} values for "
                f"{size_of(given.init)} parameters. It must return one for each."
            )
    return Classes(log_e, given.init, equations, False)


def chosen(logs: Array, label: Array) -> Array:
    return jnp.sum(jnp.where(jnp.arange(len(logs)) == label, logs, 0.0))


def design_row(alpha: Array, z: Array) -> Array:
    """With an intercept in front, if alpha has a column for one."""
    return jnp.concatenate([jnp.ones(1), z]) if alpha.shape[1] > len(z) else z


def logit(alpha: Array, z: Array) -> Array:
    eta = alpha @ design_row(alpha, z)
    if len(eta) == 1:
        return jnp.concatenate([jnp.zeros(1), eta]) - softplus(eta)
    return jax.nn.log_softmax(jnp.concatenate([jnp.zeros(1), eta]))


def _probit(alpha: Array, z: Array) -> Array:
    return log_ndtr((alpha @ design_row(alpha, z)) * np.array([-1.0, 1.0]))
