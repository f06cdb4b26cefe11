"""From a data frame and a request to the array interface's `Model` and `Data`."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxic._base.choices import PROPENSITIES
from jaxic._base.errors import InputError, check_choice, warn
from jaxic._data.data import Data
from jaxic._frames import columns, formulas, nuisance_designs, rank
from jaxic._frames.arms import Arms, known_probabilities, read_arms, target_of
from jaxic._frames.design import Design, build_design
from jaxic._frames.matrices import Matrix
from jaxic._frames.request import Parsed, Request, parse_request, usable_rows
from jaxic._frames.response import read_response
from jaxic._likelihoods.names import as_family
from jaxic._likelihoods.outcome import Outcome
from jaxic._models.model import Model
from jaxic._weighting.classes import Propensity
from jaxic._weighting.known import KnownPropensity


@dataclasses.dataclass(frozen=True)
class Sample:
    """The labels that turn arrays back into tables."""

    request: Request
    frame: pd.DataFrame  # the rows used, under their own index
    n_dropped: int
    response: str
    design: Design
    factor: np.ndarray  # has the geometry of the observed design's columns
    block_names: dict[str, list[str]]  # the columns of each nuisance model
    cautions: list[str]  # worth a warning, unless a nuisance fit fails for the same reason

    @property
    def arms(self) -> Arms:
        return self.design.arms


def read_sample(request: Request, given: Any, doubly_robust: bool) -> tuple[Sample, Model, Data]:
    frame = columns.as_pandas(given)
    family = as_family(request.family)
    if request.outcome_model is not None and not doubly_robust:
        raise InputError(
            "outcome_model is used only by the doubly robust estimator: dric or adric."
        )
    columns.column(frame, request.treatment)
    parsed = parse_request(request, frame.columns)
    used, observed = usable_rows(request, parsed, frame)
    frame, observed = (frame if used.all() else frame[used]), observed[used]

    treatment, uses = (
        columns.column(frame, request.treatment),
        formulas.uses(parsed.predictors, frame.columns),
    )
    if formulas.Use(request.treatment, as_factor=True) not in uses:
        columns.check_arm_labels(treatment)
    arms, arm = read_arms(treatment, request.treated)
    per_unit = _per_unit(request, frame)
    fitted = observed & (per_unit.get("weights", 1) > 0)
    for position, label in enumerate(arms.labels):
        if not fitted[arm == position].any():
            raise InputError(f"Arm {label!r} has no row with an outcome and a positive weight.")
    trials = per_unit["trials"][observed] if "trials" in per_unit else None
    seen = read_response(parsed.response, frame[observed], family, trials)
    y = np.full((len(frame), *seen.shape[1:]), np.nan)
    y[observed] = seen

    read = columns.formula_frame(frame, uses, arms.column)
    design, x = build_design(parsed.right_sides, read, arms, arm)
    remedy = "Use fewer terms, or merge the levels of factors."
    nuisance_designs.check_rows(len(design.names), int(fitted.sum()), "the formula", remedy)
    designs = {
        "propensity": nuisance_designs.independent_columns(
            parsed.confounders, read, "the confounders"
        )
    }
    cautions = []
    if doubly_robust and not isinstance(request.outcome_model, Outcome):
        designs["outcome"] = _outcome_design(parsed, read, designs["propensity"], design, x)
        cautions = nuisance_designs.check_each_arm(designs["outcome"], arm, fitted, arms)
    if request.censoring and observed.all():
        warn("No outcome is missing, so no censoring model is fitted.")
    elif request.censoring:
        designs["censoring"] = _censoring_design(parsed, read, designs["propensity"], arms, arm)
        per_unit |= {"observed": observed, "censoring_z": designs["censoring"].values}

    z = designs["propensity"].values
    model = Model(
        family,
        _propensity(request.propensity, frame, used, arms, z),
        "regression" if "outcome" in designs else request.outcome_model,
        target_of(request.target, arms),
        censoring="logit" if "censoring" in designs else None,
        stabilize=request.stabilize,
        truncate=request.truncate,
        optimizer=request.optimizer,
    )
    outcome_z = designs["outcome"].values if "outcome" in designs else None
    sample = Sample(
        request,
        frame,
        int((~used).sum()),
        " + ".join(map(formulas.label, parsed.response)),
        design,
        rank.triangle(x[np.arange(len(arm)), arm], fitted),
        {name: matrix.names for name, matrix in designs.items()},
        cautions,
    )
    return sample, model, Data(y, arm, x, z, outcome_z=outcome_z, **per_unit)


def _per_unit(request: Request, frame: pd.DataFrame) -> dict[str, Any]:
    names = {role: getattr(request, role) for role in ("weights", "offset", "trials")}
    arrays = {
        role: columns.numbers(columns.column(frame, name))
        for role, name in names.items()
        if name is not None
    }
    if (arrays.get("weights", np.zeros(1)) < 0).any():
        raise InputError(f"The weights {request.weights!r} must not be negative.")
    trials = arrays.get("trials", np.ones(1))
    if ((trials < 1) | (trials != trials.round())).any():
        raise InputError(f"The trials {request.trials!r} must be whole numbers of at least 1.")
    if request.cluster is not None:
        arrays["cluster"], distinct = pd.factorize(columns.column(frame, request.cluster))
        if len(distinct) < 2:
            raise InputError(f"The cluster column {request.cluster!r} has one value only.")
    return arrays


def _outcome_design(
    parsed: Parsed, read: pd.DataFrame, confounders: Matrix, design: Design, x: np.ndarray
) -> Matrix:
    if parsed.outcome is None:
        return nuisance_designs.default_outcome_design(confounders, x, design.names)
    return nuisance_designs.independent_columns(parsed.outcome, read, "outcome_model")


def _censoring_design(
    parsed: Parsed, read: pd.DataFrame, confounders: Matrix, arms: Arms, arm: np.ndarray
) -> Matrix:
    if parsed.censoring is not None:
        return nuisance_designs.independent_columns(parsed.censoring, read, "the censoring model")
    others = range(1, len(arms.labels))
    names = [f"{arms.column}[{arms.labels[h]}]" for h in others]
    return nuisance_designs.extended(confounders, [arm == h for h in others], names)


def _propensity(given: Any, frame: pd.DataFrame, used: np.ndarray, arms: Arms, z: Any) -> Any:
    if isinstance(given, KnownPropensity):
        return KnownPropensity(known_probabilities(given.probabilities, frame, used, arms))
    if isinstance(given, Propensity):
        return given
    check_choice("propensity", given, PROPENSITIES)
    return built_in_propensity(given, len(arms.labels), z, intercept=False)
