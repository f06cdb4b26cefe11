"""A dose, wide data or long data, as the array interface's `Model` and `Data`."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, check_between
from jaxic._data.data import Data
from jaxic._frames import cautions, columns, follow_up, formulas, matrices, nuisance_designs, rank
from jaxic._frames.algebra import INTERCEPT
from jaxic._frames.arms import read_arms
from jaxic._frames.design import observed_design
from jaxic._frames.matrices import Matrix, Table
from jaxic._frames.periods import Periods, lagged
from jaxic._frames.sample import Reading, Sample, Step
from jaxic._models.binding import ONLY_THE_ATE
from jaxic._models.model import Model
from jaxic._weighting.doses import Decisions, Doses, Factor, regression_factor
from jaxic._weighting.histories import Histories

FIXED, STARTED, SWITCHING = "fixed at baseline", "started once", "switching"


class _Models:
    """The models whose ratios make the weight."""

    def __init__(self) -> None:
        self.designs: dict[str, Matrix] = {}
        self.factors: dict[str, Factor] = {}
        self.decisions: dict[str, Decisions] = {}

    def add(
        self,
        block: str,
        role: str,
        design: Matrix,
        rows: Decisions,
        classes: int | None,
        **options: bool,
    ) -> None:
        remedy = "Use fewer terms."
        nuisance_designs.check_rows(
            len(design.names), rows.counts.sum(), f"the {role} model", remedy
        )
        self.designs[block], self.decisions[block] = design, rows._replace(z=design.values)
        self.factors[block] = regression_factor(classes, len(design.names), role, **options)


def read_sequence(reading: Reading) -> tuple[Sample, Model, Data]:
    request, parsed, periods = reading.request, reading.parsed, reading.kept.periods
    if not (isinstance(request.target, str) and request.target == "ATE"):
        raise InputError(ONLY_THE_ATE)
    if request.truncate is not None:
        check_between("truncate", request.truncate, 0, 0.5)
    table, observed, per_row = reading.table(), reading.kept.observed, dict(reading.per_row)
    design, x = observed_design(parsed.right_sides, table, request.treatments, reading.scope)
    nuisance_designs.check_rows(
        len(design.names), observed.sum(), "the formula", "Use fewer terms."
    )
    numerator = matrices.build(parsed.numerator or [INTERCEPT], table, "stabilize")
    stabilizes = parsed.numerator is not None or bool(request.stabilize)

    models, steps, earlier, pattern = _Models(), [], dict[str, np.ndarray](), ""
    for k, (name, terms) in enumerate(zip(request.treatments, parsed.confounders, strict=True)):
        step, value = _step(reading, name, f"{k:03d}" * request.is_wide, stabilizes)
        counts, classes = np.ones(len(value)), step.arms and len(step.arms.labels)
        past = earlier
        if periods is not None:
            pattern, counts = _pattern(periods, value, step)
            uses_past = pattern == SWITCHING and stabilizes and parsed.numerator is None
            follow_up.check_gaps(reading, uses_past)
            before = lagged(periods.person, value)
            past = _columns(f"lag({name})", step, before) if uses_past else {}
        confounders = nuisance_designs.independent_columns(terms, table, "the confounders")
        rows, whose = Decisions(value, None, counts), f"{name!r} " * request.is_wide
        models.add(step.block, f"{whose}propensity", confounders, rows, classes, divides=True)
        if step.numerator:
            own = nuisance_designs.extended(numerator, [*past.values()], [*past])
            models.add(step.numerator, f"{whose}numerator", own, rows, classes, divides=False)
        steps.append(step)
        earlier = earlier | _columns(name, step, value)

    notes, blocks, censoring = cautions.of_sequence(reading, design), models.designs, None
    if periods is None:
        censoring = nuisance_designs.censoring_design(reading, table, confounders, earlier)
    else:
        follow_up.check_covariates(reading, table)
        dropout = follow_up.read_dropout(reading)
        notes += follow_up.check_outcomes(reading, dropout)
        if dropout is not None:
            _add_dropout(
                models, reading, table, dropout, earlier, numerator if stabilizes else None
            )
        per_row |= {"id": periods.person, "observed": observed}
    if censoring:
        blocks = blocks | {"censoring": censoring}
        per_row |= {"observed": observed, "censoring_z": censoring.values}

    weighting = (Histories if periods else Doses)(
        models.factors, models.decisions, request.truncate
    )
    model = Model(
        reading.response.family,
        weighting,
        censoring="logit" if censoring else None,
        optimizer=request.optimizer,
    )
    sample = reading.sample(
        design,
        rank.triangle(x, observed),
        blocks,
        cautions=notes,
        steps=tuple(steps),
        periods=periods,
        positions=reading.kept.positions if periods else None,
        required=_required_terms(reading, table.frame),
        pattern=pattern,
        ends_at_event=follow_up.ends_at_event(reading),
    )
    return sample, model, Data(reading.response.y, value, x, **per_row)


def _step(reading: Reading, name: str, suffix: str, stabilizes: bool) -> tuple[Step, np.ndarray]:
    series, arms = columns.column(reading.frame, name), None
    if reading.request.is_dose:
        value = columns.numbers(series)
        if len(distinct := np.unique(value)) <= 2:
            raise InputError(
                f"The treatment {name!r} takes only {len(distinct)} values, so a normal model does "
                "not suit it. Omit propensity='normal'."
            )
    else:
        arms, codes = read_arms(series, reading.request.treated)
        value = codes.astype(np.float64)
    return Step(
        name, arms, f"propensity{suffix}", f"numerator{suffix}" if stabilizes else None
    ), value


def _columns(name: str, step: Step, value: np.ndarray) -> dict[str, Any]:
    if step.arms is None:
        return {name: value}
    labels = step.arms.labels
    return {name + f"[{labels[h]}]" * (len(labels) > 2): value == h for h in range(1, len(labels))}


def _pattern(periods: Periods, value: np.ndarray, step: Step) -> tuple[str, np.ndarray]:
    """How the treatment changes, and the rows on which it is decided."""
    if periods.is_fixed(value):
        return FIXED, periods.is_first.astype(np.float64)
    if step.arms is not None and len(step.arms.labels) == 2:
        # With labels, whichever arm nobody leaves is the one that is started.
        for started in (1, 0):
            was = lagged(periods.person, value == started)
            if (value[was] == started).all():
                return STARTED, (~was).astype(np.float64)
    return SWITCHING, np.ones(len(value))


def _add_dropout(
    models: _Models,
    reading: Reading,
    table: Table,
    dropout: follow_up.Dropout,
    treatment: dict[str, np.ndarray],
    numerator: Matrix | None,
) -> None:
    if (terms := reading.parsed.censoring) is None:
        design = nuisance_designs.extended(
            models.designs["propensity"], [*treatment.values()], [*treatment]
        )
    else:
        design = nuisance_designs.independent_columns(terms, table, "the dropout model")
    rows = Decisions((~dropout.lost).astype(np.float64), None, np.ones(len(dropout.lost)))
    delayed = dropout.after_the_outcome
    models.add("dropout", "dropout", design, rows, 2, divides=True, delayed=delayed)
    if numerator is not None:
        role = "dropout's numerator"
        models.add("dropout_numerator", role, numerator, rows, 2, divides=False, delayed=delayed)


def _required_terms(reading: Reading, frame: pd.DataFrame) -> tuple[Term, ...]:
    """The numerator's baseline covariates still confound the weighted data."""
    request, parsed, periods = reading.request, reading.parsed, reading.kept.periods
    names, required = frame.columns, []
    for name in sorted(formulas.variables(parsed.numerator or [], names) - {*request.treatments}):
        if periods and periods.by_time(follow_up.comparable(frame[name])) is not None:
            continue
        for position, side in enumerate(parsed.right_sides):
            own = [term for term in side if formulas.variables([term], names) == {name}]
            if not own:
                place = (
                    request.candidates[position - 1] if position and request.candidates else None
                )
                raise InputError(
                    f"{name!r} is in stabilize, so the weights leave it confounding the treatment. "
                    f"Add it to {f'the candidate {place!r}' if place else 'the formula'}, or take "
                    "it out of stabilize."
                )
            if not position:
                required += [term for term in own if term in (parsed.numerator or [])] or own[:1]
    return tuple(required)
