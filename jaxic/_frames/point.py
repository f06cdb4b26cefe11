"""Arms assigned at one time, as the array interface's `Model` and `Data`."""

from typing import Any

import numpy as np

from jaxic._base.choices import PROPENSITIES
from jaxic._base.errors import InputError, check_choice
from jaxic._data.data import Data
from jaxic._frames import cautions, columns, formulas, nuisance_designs, rank
from jaxic._frames.arms import Arms, by_arm_values, known_probabilities, read_arms, target_of
from jaxic._frames.design import Design, build_design
from jaxic._frames.matrices import Matrix, Table
from jaxic._frames.sample import Reading, Sample
from jaxic._likelihoods.known import KnownOutcome
from jaxic._models.model import Model
from jaxic._runtime.trees import Node
from jaxic._weighting.classes import OnDesign, Propensity
from jaxic._weighting.known import KnownPropensity


def read_point(reading: Reading, doubly_robust: bool) -> tuple[Sample, Model, Data]:
    """A learner's part is a placeholder, until its predictions are made."""
    request, parsed, observed = reading.request, reading.parsed, reading.kept.observed
    per_row, table = dict(reading.per_row), reading.table()
    n_units = per_row["frequency"].sum() if "frequency" in per_row else len(observed)
    arms, arm = read_arms(
        columns.column(reading.frame, request.treatment), request.treated, n_units
    )
    for position, label in enumerate(arms.labels):
        if not observed[arm == position].any():
            raise InputError(f"Arm {label!r} has no row with an outcome and a positive weight.")
    design, x = build_design(
        parsed.right_sides, table.frame, arms, arm, reading.scope, table.frequency
    )
    arms = arms._replace(base=_base_level(design, x))
    counts = observed * per_row.get("frequency", 1)
    remedy = "Use fewer terms, or merge the levels of factors."
    nuisance_designs.check_rows(len(design.names), counts.sum(), "the formula", remedy)
    confounders = nuisance_designs.independent_columns(
        parsed.confounders[0], table, "the confounders"
    )
    blocks, notes = {"propensity": confounders}, []
    outcome = _given_outcome(reading, arms)
    if doubly_robust and outcome is None:
        outcome, blocks["outcome"] = (
            "regression",
            _outcome_design(reading, table, confounders, design, x),
        )
        notes = nuisance_designs.check_each_arm(blocks["outcome"], arm, counts, arms)
    indicators = {f"{arms.column}[{arms.labels[h]}]": arm == h for h in range(1, len(arms.labels))}
    if censoring := nuisance_designs.censoring_design(reading, table, confounders, indicators):
        blocks["censoring"] = censoring
        per_row |= {"observed": observed, "censoring_z": censoring.values}

    model = Model(
        reading.response.family,
        _propensity(reading, arms),
        outcome,
        target_of(request.target, arms),
        censoring="logit" if censoring else None,
        stabilize=request.stabilize,
        truncate=request.truncate,
        optimizer=request.optimizer,
    )
    outcome_z = blocks["outcome"].values if "outcome" in blocks else None
    data = Data(reading.response.y, arm, x, confounders.values, outcome_z=outcome_z, **per_row)
    own_x = x[np.arange(len(arm)), arm]
    sample = reading.sample(
        design,
        rank.triangle(own_x, observed),
        blocks,
        cautions=notes + cautions.of_point(reading, arms, design, data, confounders, doubly_robust),
        arms=arms,
        first_levels=nuisance_designs.first_levels(confounders),
    )
    return sample, model, data


def _base_level(design: Design, x: np.ndarray) -> int | None:
    """The reference arm, if the formula chooses one, as C(t, Treatment('placebo')) does."""
    for spec in design.specs:
        for term in spec.formula:
            read = formulas.uses([term], design.dtypes)
            is_coded = [use.as_factor and use.column in design.treatments for use in read] == [True]
            if is_coded and any(len(c.args) + len(c.keywords) > 1 for c in formulas.calls([term])):
                zero = ~x[0][:, design.columns_of(spec, term)].any(1)
                return int(np.argmax(zero)) if zero.sum() == 1 else None
    return None


def _outcome_design(
    reading: Reading, table: Table, confounders: Matrix, design: Design, x: np.ndarray
) -> Matrix:
    if (terms := reading.parsed.outcome) is None:
        return nuisance_designs.default_outcome_design(confounders, x, design.names)
    return nuisance_designs.independent_columns(terms, table, "outcome_model")


def _given_outcome(reading: Reading, arms: Arms) -> Any:
    given = reading.request.outcome_model
    if isinstance(given, KnownOutcome):
        source = (reading.frame, reading.kept.positions, reading.n_given)
        return KnownOutcome(by_arm_values(given.means, *source, arms, "The known outcome"))
    if "outcome" in reading.request.learners:
        return KnownOutcome(np.zeros((len(reading.frame), len(arms.labels))))
    return given if isinstance(given, Node) else None


def _propensity(reading: Reading, arms: Arms) -> Any:
    given = reading.request.propensity
    if isinstance(given, KnownPropensity):
        source = (reading.frame, reading.kept.positions, reading.n_given)
        return KnownPropensity(known_probabilities(given.probabilities, *source, arms))
    if "propensity" in reading.request.learners:
        return KnownPropensity(np.full(len(arms.labels), 1 / len(arms.labels)))
    if isinstance(given, Propensity):
        return given
    check_choice("propensity", given, (*PROPENSITIES, "normal"))
    return OnDesign(given)
