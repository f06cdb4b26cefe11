"""From a request and a table to a design, and from a design and any table to a sample."""

import contextlib
import gc
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, JaxicError, first_line
from jaxic._designs import candidates
from jaxic._designs.checks import table as checks
from jaxic._designs.design import (
    Design,
    EstimatorPart,
    Exposed,
    ExposurePart,
    OutcomePart,
    Sample,
)
from jaxic._designs.estimators.augmented import Augmented
from jaxic._designs.estimators.cloned import Cloned
from jaxic._designs.estimators.sequential import Sequential
from jaxic._designs.estimators.weighted import InverseWeighted
from jaxic._designs.exposures.arms import Arms
from jaxic._designs.exposures.at_entry import FixedAtEntry
from jaxic._designs.exposures.doses import Dosed
from jaxic._designs.exposures.history import History
from jaxic._designs.exposures.regimes import Regimes
from jaxic._designs.histories import patterns, rules
from jaxic._designs.outcomes.lifetime import Lifetime
from jaxic._designs.outcomes.once import Once
from jaxic._designs.outcomes.periodic import Periodic
from jaxic._designs.outcomes.timed import Timed
from jaxic._designs.reading.columns import check_rows
from jaxic._designs.reading.reading import Reading
from jaxic._designs.reading.roles import REGIME
from jaxic._designs.reading.treatments import Course, Treatment, infer_course, is_dose
from jaxic._designs.request import Request
from jaxic._engine import rank
from jaxic._formulas import matrices
from jaxic._formulas.algebra import INTERCEPT
from jaxic._formulas.regressors import Regressors, check_row_wise, read_regressors
from jaxic._formulas.table import Table
from jaxic._likelihoods.categorical import Ordinal
from jaxic._tables import columns

# Of each kind of part, a design has the first that suits it.
OUTCOMES: list[type[OutcomePart]] = [Once, Periodic, Timed, Lifetime]
EXPOSURES: list[type[ExposurePart]] = [Arms, Dosed, FixedAtEntry, History, Regimes]
ESTIMATORS: list[type[EstimatorPart]] = [Sequential, Cloned, Augmented, InverseWeighted]

_DATA_LIBRARIES = ("pandas", "polars", "pyarrow", "narwhals", "formulaic")


def infer(
    request: Request, given: Any, caller: Mapping[str, Any]
) -> tuple[Sample, checks.Findings]:
    """The user's table `given`, under the design that it shows, and what the checks found.

    `caller` holds the variables that a formula may read.
    """
    checks.run(checks.OF_REQUESTS, request)
    request.method()  # so that a wrong option is named before any fault of the data
    with explained():
        frame = _with_its_columns(request, given)
        method = request.method(is_dose(request, columns.column(frame, request.treatments[0])))
        kind = next(part for part in OUTCOMES if part.suits(request))
        outcome, reading = kind.infer(request, frame, caller)
        courses = tuple(_course(reading, name) for name in request.treatments)
        reading = _with_treatments(reading.changed(coding=reading.coding._replace(courses=courses)))
    found = checks.run(checks.OF_READINGS, reading)
    exposure = next(part for part in EXPOSURES if part.suits(reading)).infer(reading)
    exposed = exposure.lower(reading)
    estimator = next(part for part in ESTIMATORS if part.suits(exposed, method)).infer(reading)

    table, observed, counts = _formula_rows(reading, exposed)
    absorbed = [outcome.absorbed(reading, side) for side in reading.parsed.right_sides]
    sides = [
        list(dict.fromkeys([*own, *_with_the_first_threshold(side, reading, table)]))
        for own, side in zip(absorbed, reading.parsed.right_sides, strict=True)
    ]
    margins = tuple(dict.fromkeys(term for own in absorbed for term in own))
    settable = (*[REGIME] * (request.regimes is not None), *request.treatments)
    regressors, x = read_regressors(sides, table, settable, observed, margins)
    remedy = "Use fewer terms, or merge the levels of factors."
    check_rows(x.shape[1], counts @ observed, "the formula", remedy)
    required = candidates.still_confounding(reading)
    design = Design(
        reading.coding, outcome, exposure, estimator, method, regressors, margins, required
    )
    sample = _sample(design, reading, exposed, regressors, x)
    gc.collect(1)  # formulaic leaves its matrices in cycles of references
    return sample, found | checks.run(checks.OF_SAMPLES, sample)


def read(design: Design, given: Any, warns: bool = True) -> tuple[Sample, checks.Findings]:
    """Any table under the design. Unless it `warns`, only the checks that refuse are run."""
    with explained():
        frame = _with_its_columns(design.coding.request, given)
        coding = design.coding._replace(scope=design.coding.scope.for_other_tables())
        reading = _with_treatments(design.outcome.read(coding, frame))
    found = checks.run(checks.OF_READINGS, reading, warns)
    exposed = design.exposure.lower(reading)
    table = _formula_rows(reading, exposed)[0]
    regressors = design.regressors.of_table(table)
    x = regressors.at(regressors.fitted.frame, table.person)
    sample = _sample(design, reading, exposed, regressors, x)
    return sample, found | checks.run(checks.OF_SAMPLES, sample, warns)


def _with_its_columns(request: Request, given: Any) -> pd.DataFrame:
    frame = columns.as_pandas(given)
    for name in (*request.treatments, *request.role_columns, *(request.features or ())):
        columns.column(frame, name)
    return frame


def _course(reading: Reading, name: str) -> Course:
    series = columns.column(reading.frame, name)
    course = infer_course(reading.request, series, reading.frequency.sum())
    return course if reading.kept.periods is None else patterns.with_pattern(reading, course)


def _with_treatments(reading: Reading) -> Reading:
    if reading.kept.periods is not None:
        return patterns.keeping_to(reading, *reading.coding.courses)
    every_row = np.ones(len(reading.frame), bool)
    treatments = (
        Treatment(course, course.values(columns.column(reading.frame, course.column)), every_row)
        for course in reading.coding.courses
    )
    return reading.changed(treatments=(*treatments,))


def _formula_rows(reading: Reading, exposed: Exposed) -> tuple[Table, np.ndarray, np.ndarray]:
    """Those that the formula is evaluated on, whether each has an outcome, and their counts."""
    if (followed := exposed.followed) is None:
        return reading.table, reading.observed, reading.frequency
    table = reading.table.rows(followed.row)._replace(person=followed.history)
    if REGIME in table.frame and reading.request.regimes is not None:
        labels = pd.Index(followed.labels, tupleize_cols=False)
        is_number = rules.are_numbers(followed.labels) and table.frame[REGIME].dtype.kind == "f"
        table.frame[REGIME] = (
            labels.to_numpy(float)[followed.regime]
            if is_number
            else pd.Categorical.from_codes(followed.regime, labels)
        )
    return table, reading.observed[followed.row], np.ones(len(followed.row))


def _with_the_first_threshold(terms: list[Term], reading: Reading, table: Table) -> list[Term]:
    """An ordinal model's first threshold is minus its intercept, so a formula cannot drop that."""
    if INTERCEPT in terms or not isinstance(reading.response.family, Ordinal):
        return terms
    x = matrices.build(terms, table, "the formula").values
    return terms if rank.spans_a_constant(x) else [INTERCEPT, *terms]


def _sample(
    design: Design, reading: Reading, exposed: Exposed, regressors: Regressors, own_x: np.ndarray
) -> Sample:
    """For arms at one time, x has a row with the treatment set to each in turn."""
    if (arms := exposed.arms) is None or reading.kept.periods is not None:
        return Sample(design, reading, exposed, regressors, own_x)
    x, arm = np.empty((len(own_x), len(arms.labels), own_x.shape[1])), exposed.arrays["treatment"]
    for h, label in enumerate(arms.labels):
        x[:, h] = regressors.at(regressors.with_values(regressors.fitted.frame, arms.column, label))
    for j, name in enumerate(regressors.names):
        check_row_wise(name, x[np.arange(len(arm)), arm, j], own_x[:, j])
    return Sample(design, reading, exposed, regressors, x)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """The libraries that hold the data have exceptions of their own, for data of every odd kind.

    Any other exception is a fault of jaxic's, and is not blamed on the data.
    """
    try:
        yield
    except (JaxicError, Warning, MemoryError):
        raise
    except Exception as error:
        modules = (
            frame.f_globals.get("__name__", "")
            for frame, _ in traceback.walk_tb(error.__traceback__)
        )
        if not any(name.partition(".")[0] in _DATA_LIBRARIES for name in modules):
            raise
        raise InputError(
            f"Cannot read the data ({type(error).__name__}: {first_line(error)}). Check that the "
            "columns in use hold plain numbers or labels."
        ) from error
