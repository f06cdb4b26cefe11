"""A user's model of the outcome given the confounders, which the doubly robust criteria need."""

import jax
from jax import Array

from jaxic._base.errors import InputError, check_count
from jaxic._base.protocols import ScalarFunction
from jaxic._base.types import Function, PyTree
from jaxic._data.units import Units, require
from jaxic._engine import inputs
from jaxic._likelihoods import quadrature
from jaxic._likelihoods.likelihood import arm_row
from jaxic._likelihoods.protocol import AbstractLikelihood, AbstractOutcome
from jaxic._likelihoods.quadrature import LogDensity
from jaxic._likelihoods.support import Support, SupportLike, as_support, checked_support
from jaxic._runtime.functions import advice_on, checked_function, describe, shaped, traced
from jaxic._runtime.precision import as_floats
from jaxic._runtime.trees import ModelPart, by_shapes


class Outcome(ModelPart):
    """Your own model of the outcome given the confounders, for the doubly robust criteria.

    Parameters
    ----------
    log_p
        `log_p(beta, y, x, z, arm)`, the log-density of one outcome in one arm. `x` is that arm's
        full design row, whatever the candidate.
    init
        Start values of the parameters, as any pytree of arrays.
    support
        The outcome's range: `"real"`, `"positive"`, `"count"`, an `Interval`, or a list of the
        possible values.
    expected
        `expected(theta, beta, x, z, arm)`, the mean of the log-likelihood under `log_p` in closed
        form. It replaces the numerical integral.
    nodes
        How many points that integral uses.
    """

    _traced = ("init",)

    def __init__(
        self,
        log_p: Function,
        init: PyTree,
        support: SupportLike = "real",
        *,
        expected: ScalarFunction | None = None,
        nodes: int = quadrature.DEFAULT_NODES,
    ) -> None:
        check_count("nodes", nodes, 8)
        self.log_p = checked_function(log_p, "log_p")
        self.init = as_floats(init, "The outcome model's init")
        self.support = checked_support(support)
        self.expected = None if expected is None else checked_function(expected, "expected")
        self.nodes = int(nodes)

    def _bound_to(self, unit: Units, likelihood: AbstractLikelihood) -> "GeneralOutcome":
        inputs.check_finite(self.init, "The outcome model's init")
        given = (arm_row(unit), unit.z_for_outcome, unit.arm)
        advice = advice_on(unit.z_for_outcome)
        log_p = traced(
            self.log_p, "log_p", self.init, unit.y, *given, advice=advice, **unit.keywords
        )
        log_p = shaped(log_p, "log_p", (), self.init, unit.y, *given, **unit.keywords)
        expected = self.expected
        if expected is not None:
            theta, constants = _typical_shapes(likelihood, unit)
            if constants.size:
                raise InputError("`expected` cannot see a shared scale. Give Gaussian a `scale`.")
            expected = shaped(expected, "expected", (), theta, self.init, *given, **unit.keywords)
        integrates = expected is None or likelihood.not_a_log_likelihood == "a robust loss"
        support = as_support(self.support)
        return GeneralOutcome(log_p, self.init, support, expected, self.nodes, integrates)


@by_shapes
def _typical_shapes(likelihood: AbstractLikelihood, unit: Units) -> PyTree:
    def typical(likelihood: AbstractLikelihood, unit: Units) -> PyTree:
        theta, constants = likelihood.typical(unit)
        return likelihood.as_given(theta), constants

    return jax.eval_shape(typical, likelihood, unit)


class GeneralOutcome(AbstractOutcome):
    _traced = ("log_p", "init", "expected")

    def __init__(
        self,
        log_p: Function,
        init: PyTree,
        support: Support,
        expected: ScalarFunction | None,
        nodes: int,
        integrates: bool,
    ) -> None:
        self.log_p, self.init, self.support, self.expected = log_p, init, support, expected
        self.nodes, self.integrates = nodes, integrates

    @property
    def title(self) -> str:
        return f"The outcome model's {describe(self.log_p, 'log_p')}"

    def start(self, units: Units) -> PyTree:
        return self.init

    def links(self, beta: PyTree, unit: Units, arm: Array) -> PyTree:
        return beta

    def log_density(self, links: PyTree, unit: Units, x: Array, arm: Array) -> LogDensity:
        return lambda y: self.log_p(links, y, x, unit.z_for_outcome, arm, **unit.keywords)

    def support_for(self, unit: Units) -> Support:
        return self.support

    def bound(self, units: Units) -> tuple[AbstractOutcome, Units]:
        if not self.integrates:
            return self, units
        demand = f"For the outcome model's support, y must be {self.support}"
        return self, require(units, self.support.contains(units.y), demand)
