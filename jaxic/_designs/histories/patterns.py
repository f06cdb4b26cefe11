"""How the treatment of long data changes, and so on which rows it is decided."""

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._designs.design import Sample
from jaxic._designs.reading.periods import Periods, agree
from jaxic._designs.reading.reading import Reading
from jaxic._designs.reading.treatments import Course, Treatment
from jaxic._designs.weights.ratio_models import FIRST_ROW
from jaxic._engine.rank import span
from jaxic._formulas.running import lagged
from jaxic._tables import columns
from jaxic._tables.arms import ArmLabels

IN_WORDS = {"fixed": "fixed at baseline", "started": "started once", "switching": "switching"}
_FEW = 0.1  # of the people in the smallest group that keeps to the simpler pattern


def with_pattern(reading: Reading, course: Course) -> Course:
    """With the pattern that `pattern=` names, or else the simplest that fits."""
    periods, arms = reading.periods, course.arms
    values = course.values(columns.column(reading.frame, course.column))
    started = _seldom_left(periods, arms, values)
    never_stops = started is not None and not _stops(periods, values, started).any()
    name = reading.request.pattern or (
        "fixed" if periods.is_fixed(values) else "started" if never_stops else "switching"
    )
    if name == "started" and started is None:
        raise InputError("pattern='started' needs a treatment with two arms.")
    started, untreated = started if name == "started" else None, arms and arms.untreated
    if untreated is None and started is not None:
        untreated = 1 - started
    first_rows = None
    if reading.follow_up is not None and name != "fixed":
        first_rows = "own" if np.ptp(values[periods.is_first]) else "none"
    return course._replace(
        pattern=name, started=started, untreated=untreated, first_rows=first_rows
    )


def keeping_to(reading: Reading, course: Course) -> Reading:
    """With the treatment. If `pattern=` names one that some people break, it is carried forward."""
    periods, name = reading.periods, course.pattern
    held = values = course.values(columns.column(reading.frame, course.column))
    decided = np.ones(len(values), bool)
    if name == "fixed":
        held, decided = values[periods.first_row], periods.is_first
    elif course.started is not None:
        has_started = periods.so_far(values == course.started)
        held, decided = (
            np.where(has_started, course.started, values),
            ~lagged(periods.person, has_started),
        )
    elif periods.is_fixed(values):
        reading = reading.with_cautions(
            f"pattern='switching' makes every row a decision, but nobody's {course.column!r} "
            "changes."
        )
    if course.first_rows == "none":
        _check_first_rows(reading, course, values)
        decided = decided & ~periods.is_first
    if (differs := ~agree(values, held)).any():
        reading = _carried_forward(reading, course, differs)
    coding = reading.coding
    if arms := course.arms:
        label = arms.labels[course.untreated or 0]
        untreated = pd.Series([label]).astype(reading.table.frame[arms.column].dtype)
        scope = coding.scope.starting_from(untreated, len(arms.labels) == 2 and label != 0)
        coding = coding._replace(scope=scope)
    return reading.changed(coding=coding, treatments=(Treatment(course, held, decided),))


def _check_first_rows(reading: Reading, course: Course, values: np.ndarray) -> None:
    if np.ptp(values[reading.periods.is_first]):
        raise InputError(
            f"In the first table everybody entered with the same {course.column!r}, so entry is no "
            "decision. Here people differ at entry. Prepare the analysis from such a table."
        )


def _carried_forward(reading: Reading, course: Course, differs: np.ndarray) -> Reading:
    name = course.pattern
    found = (
        f"{_people(reading.periods, differs):,} people break pattern={name!r}, first "
        f"{reading.first(differs)}."
    )
    if reading.request.pattern is None:
        raise InputError(
            f"{found} It is the first table's. Prepare with the pattern= that fits every table."
        )
    caution = (
        f"{found} Their {'first' if name == 'fixed' else 'started'} treatment is carried forward "
        f"over {differs.sum():,} rows, so the effect is that of the intention to treat."
    )
    source = np.maximum.accumulate(np.where(differs, 0, np.arange(len(differs))))
    carried = reading.frame[course.column].array[source]
    frame = columns.assigned(reading.frame, {course.column: carried})
    return reading.changed(frame=frame).with_types().with_cautions(caution)


def in_words(course: Course) -> str:
    return f"{course.column} as {IN_WORDS[str(course.pattern)]} (pattern={course.pattern!r})"


def _stops(periods: Periods, values: np.ndarray, arm: int) -> np.ndarray:
    return lagged(periods.person, values == arm) & (values != arm)


def _seldom_left(periods: Periods, arms: ArmLabels | None, values: np.ndarray) -> int | None:
    """Of two arms, the one that fewer people leave. With a tie, the treated one."""
    if arms is None or len(arms.labels) != 2:
        return None
    first = 0 if arms.treated == 0 else 1
    return min((first, 1 - first), key=lambda arm: _stops(periods, values, arm).sum())


def _people(periods: Periods, rows: np.ndarray) -> int:
    return len(np.unique(periods.person[rows]))


def check_nearly_simpler(sample: Sample) -> str | None:
    """A few exceptions would have one pooled model fit rows that are no real decisions.

    That is refused, unless the confounders can tell those rows from the others.
    """
    reading, confounders = sample.reading, sample.exposed.confounders
    periods, (treatment,) = reading.periods, reading.treatments
    values, pattern = treatment.values, treatment.course.pattern
    if reading.request.pattern is not None or pattern == "fixed":
        return None
    changes = ~agree(values, values[periods.first_row])
    started = _seldom_left(periods, treatment.arms, values)
    at_baseline = values[periods.is_first]
    smallest = len(at_baseline) / 2
    if treatment.n_arms is not None:
        smallest = np.bincount(at_baseline.astype(int), minlength=treatment.n_arms).min()
    if _people(periods, changes) <= _FEW * smallest:
        odd, simpler, idle, verb = changes, "fixed", ~periods.is_first, "change their"
    elif pattern == "switching" and started is not None:
        odd, idle = _stops(periods, values, started), lagged(periods.person, values == started)
        simpler, verb = "started", "stop"
        if _people(periods, odd) > _FEW / 2 * _people(periods, idle):
            return None
    else:
        return None
    found = (
        f"Only {_people(periods, odd):,} of {len(at_baseline):,} people {verb} "
        f"{treatment.column!r}, first {reading.first(odd)}. It is otherwise {IN_WORDS[simpler]}. "
        f"Correct those rows, or pass pattern={simpler!r} to carry each person's treatment "
        f"forward. To model their decisions, pass pattern={pattern!r}, with confounders that "
        "tell first rows and past treatment apart."
    )
    decided = treatment.decided | periods.is_first
    written = [name != FIRST_ROW for name in confounders.names]
    basis, marks = span(confounders.values[decided][:, written]), 1.0 * idle[decided]
    if np.linalg.norm(marks - basis @ (marks @ basis)) > 1e-6 * np.linalg.norm(marks):
        raise InputError(found)
    return found
