"""Any likelihood: a function of the parameters, the outcome and a design row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxic._base.protocols import LogLikelihood
from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine import inputs
from jaxic._engine.linalg import Basis
from jaxic._likelihoods.protocol import AbstractLikelihood, Loss
from jaxic._runtime.functions import checked_function, describe, shaped, size_of
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import ModelPart


class Likelihood(ModelPart):
    """Your own model to select within, of any form.

    Parameters
    ----------
    log_f
        `log_f(theta, y, x)`, the log-density of one outcome given one arm's design row, written
        with `jax.numpy`.
    init
        Start values of theta, as any pytree of arrays. A mask holds some of its entries at zero.
    """

    _traced = ("init",)

    def __init__(self, log_f: LogLikelihood, init: PyTree) -> None:
        self.log_f = checked_function(log_f, "log_f")
        self.init = as_floats(init, "The likelihood's init")

    def _bound_to(self, unit: Units) -> "GeneralLikelihood":
        inputs.check_finite(self.init, "The likelihood's init")
        arguments = (self.init, unit.y, arm_row(unit))
        log_f = shaped(self.log_f, "log_f", (), *arguments, **unit.keywords)
        return GeneralLikelihood(log_f, self.init)


def arm_row(unit: Units) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(unit.x.shape[1:], np.float64)


class GeneralLikelihood(AbstractLikelihood):
    _traced = ("log_f", "init")

    def __init__(self, log_f: LogLikelihood, init: PyTree) -> None:
        self.log_f, self.init = log_f, init

    @property
    def title(self) -> str:
        return describe(self.log_f, "log_f")

    def n_masked(self, units: Units) -> int:
        return size_of(self.init)

    @property
    def mask_template(self) -> PyTree:
        return self.init

    def as_given(self, theta: Array) -> PyTree:
        return ravel_pytree(self.init)[1](theta)

    def typical(self, unit: Units) -> tuple[Array, Array]:
        return ravel_pytree(self.init)[0], jnp.zeros(0)

    def start(self, units: Units, weights: Array) -> tuple[Array, Array]:
        return self.typical(units)

    def loss(self, point: Array, basis: Basis, constants: Array, x: Array, unit: Units) -> Loss:
        theta = self.as_given(basis.to_params @ point)
        return lambda y: self.log_f(theta, y, x, **unit.keywords)
