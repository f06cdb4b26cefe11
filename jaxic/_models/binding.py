"""A model bound to its data: names resolved, functions traced, and every option checked."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxic._base.errors import InputError
from jaxic._base.method import Method
from jaxic._data.data import Data, ReadData, checked_units, needs_arms
from jaxic._data.units import Units
from jaxic._engine.fitting import Solver
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.inference import with_support
from jaxic._likelihoods.protocol import AbstractLikelihood, AbstractOutcome
from jaxic._likelihoods.regression import regression_for
from jaxic._likelihoods.robust import RobustModel
from jaxic._models.model import Model, ReadModel
from jaxic._runtime.settings import usual_promotion
from jaxic._runtime.trees import ModelPart, Node, is_traced, one_row
from jaxic._weighting.arms import ArmWeighting
from jaxic._weighting.balanced import Balanced
from jaxic._weighting.censoring import Censored
from jaxic._weighting.classes import classes_for
from jaxic._weighting.doses import Doses
from jaxic._weighting.factors import Density, own_factor
from jaxic._weighting.histories import Histories
from jaxic._weighting.known import Known, KnownPropensity
from jaxic._weighting.protocol import AbstractWeighting
from jaxic._weighting.stabilized import Stabilized


class BoundModel(Node):
    _traced = ("likelihood", "weighting", "outcome")

    def __init__(
        self,
        likelihood: AbstractLikelihood,
        weighting: AbstractWeighting,
        outcome: AbstractOutcome | None,
        solver: Solver,
    ) -> None:
        self.likelihood, self.weighting, self.outcome = likelihood, weighting, outcome
        self.solver = solver

    @property
    def nodes(self) -> int:
        return self.outcome.nodes if self.outcome else self.likelihood.nodes

    def with_solver(self, **changes: Any) -> "BoundModel":
        return self._replace(solver=self.solver._replace(**changes))


def bind(model: Model, data: Data, *methods: Method) -> tuple[BoundModel, Units]:
    """The checked model and data that `methods` need."""
    if isinstance(model, ReadModel) and isinstance(data, Data) and not isinstance(data, ReadData):
        raise InputError("A prepared model needs its own data: ready.data, or ready.read(table).")
    with usual_promotion():
        units = checked_units(data)
    return with_data(traced_model(model, one_row(units), methods, units.y), units)


def traced_model(model: Model, unit: Units, methods: Sequence[Method], y: Any = None) -> BoundModel:
    """For one row's shapes. The outcomes `y`, where they are known, help to infer a support."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxic.Model, not {type(model).__name__}.")
    likelihood, weighting = model.likelihood._bound_to(unit), weighting_for(model, unit)
    _refuse(
        reason for method in methods for reason in _refusals(method, likelihood, weighting, unit)
    )
    is_augmented = weighting.needs_an_outcome_model and any(m.doubly_robust for m in methods)
    outcome = model.outcome if is_augmented else False
    if outcome is None:
        raise InputError(
            "The doubly robust estimator needs an outcome model. Give Model(outcome=...), or use "
            "IPWIC."
        )
    bound: AbstractOutcome | None = None
    if isinstance(outcome, ModelPart):
        bound = outcome._bound_to(unit, likelihood)
    with usual_promotion():
        if isinstance(likelihood, RobustModel) and unit.trials is None:
            likelihood = with_support(likelihood, y)
        if outcome == "regression":
            assert isinstance(likelihood, IndexModel)
            bound = regression_for(likelihood, unit, y, any(m.augmented for m in methods))
        _refuse(bound.refusal(method, likelihood, unit) for method in methods if bound)
    return BoundModel(likelihood, weighting, bound, Solver(model.optimizer))


def with_data(model: BoundModel, units: Units) -> tuple[BoundModel, Units]:
    with usual_promotion():
        weighting, units = model.weighting.bound(model.likelihood.check(units))
        if model.outcome is None:
            outcome, units = None, units._replace(outcome_z=None)
        else:
            outcome, units = model.outcome.bound(units)
    if is_traced(units):  # a NumPy constant among them could not be indexed by a tracer
        units = jax.tree.map(jnp.asarray, units)
    return model._replace(weighting=weighting, outcome=outcome), units


def weighting_for(model: Model, unit: Units) -> AbstractWeighting:
    given = model.propensity
    if isinstance(given, AbstractWeighting):
        weighting = given
    else:
        weighting = (
            _ratios(model, given, unit) if isinstance(given, Density) else _arms(model, unit)
        )
    if model.censoring is not None and unit.person is not None:
        raise InputError(
            "Model(censoring=...) weights single rows, so it cannot be used with id. If each row "
            "is a person, omit id. For people who are lost from a history, use jaxic.fit or "
            "jaxic.select with dropout=. Without either, nothing weights for missing outcomes."
        )
    if (model.censoring is None) != (unit.observed is None) and unit.person is None:
        raise InputError("Model(censoring=...) and Data(observed=...) must be given together.")
    if model.censoring is not None:
        weighting = Censored(weighting, model.censoring, unit)
    elif unit.censoring_z is not None:
        raise InputError("Data has censoring_z, but the model has no censoring.")
    return Stabilized(weighting) if model.stabilize is True else weighting


def _arms(model: Model, unit: Units) -> AbstractWeighting:
    if unit.given is not None:
        raise needs_arms(("N", unit.x.shape[-1]))
    if isinstance(model.stabilize, Density):
        raise InputError("stabilize takes a Density only where the propensity is one.")
    given, options = model.propensity, (model.target, model.truncate)
    if isinstance(given, KnownPropensity):
        return Known(given.probabilities, *options, unit)
    kind = Balanced if getattr(given, "name", given) == "balance" else ArmWeighting
    return kind(classes_for(given, "log_e", unit.n_arms, unit.z), *options, unit.n_arms)


def _ratios(model: Model, density: Density, unit: Units) -> AbstractWeighting:
    if unit.given is None:
        raise InputError("With a Density, x has one design row for each row of data: shape (N, p).")
    if not (isinstance(model.target, str) and model.target == "ATE"):
        raise InputError(ONLY_THE_ATE)
    if model.stabilize is True:
        raise InputError(
            "With a Density, give the numerator's model: stabilize=jaxic.Density(...)."
        )
    factors = {"propensity": own_factor(density, "propensity", unit.given, unit.z, divides=True)}
    if isinstance(model.stabilize, Density):
        factors["numerator"] = own_factor(
            model.stabilize, "numerator", unit.given, unit.z, divides=False
        )
    return (Doses if unit.person is None else Histories)(factors, model.truncate)


ONLY_THE_ATE = (
    "A dose or a history has no arms whose members could be the target, so the target must be "
    "'ATE'. The numerator model, `stabilize`, sets how the treatment is spread in that population."
)


def _refusals(
    method: Method, likelihood: AbstractLikelihood, weighting: AbstractWeighting, unit: Units
) -> list[str | None]:
    """The combinations that have no theory behind them."""
    is_qicw, unlike = method.criterion == "qicw", likelihood.not_a_log_likelihood
    applies = {
        "ADRIC's loss is the doubly robust objective, which has no observed-data form. Use dric or "
        "ipwic with risk='observed'.": method.augmented and method.risk == "observed",
        "QICw's penalty is a count of parameters, which small_sample cannot correct. Use ipwic or "
        "dric.": is_qicw and method.small_sample,
        f"QICw's penalty is on the scale of a log-likelihood, and {unlike} is not. Use ipwic, dric "
        "or adric.": is_qicw and unlike,
        "small_sample=True corrects for the leverage of single units, so it cannot be used with "
        "cluster or id. Use small_sample='loo'.": (
            method.small_sample is True and unit.cluster is not None
        ),
    }
    return [
        weighting.refusal(method, unit),
        *(reason for reason, found in applies.items() if found),
    ]


def _refuse(reasons: Any) -> None:
    if reason := next(filter(None, reasons), None):
        raise InputError(reason)
