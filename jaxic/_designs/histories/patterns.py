"""How the treatment of long data changes, and so on which rows it is decided."""

from typing import NamedTuple

import numpy as np

from jaxic._base.errors import InputError
from jaxic._designs.design import Weighted
from jaxic._designs.guards import span
from jaxic._designs.histories.periods import Periods, agree
from jaxic._designs.reading import Reading
from jaxic._designs.treatments import Treatment
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.running import lagged

IN_WORDS = {"fixed": "fixed at baseline", "started": "started once", "switching": "switching"}
_FEW = 0.1  # of the people in the smallest group that keeps to the simpler pattern


class Pattern(NamedTuple):
    name: str
    decided: np.ndarray  # the rows on which the treatment is chosen
    started: int | None = None  # the arm that nobody leaves


def read_pattern(reading: Reading, treatment: Treatment) -> tuple[Reading, Treatment, Pattern]:
    """Where `pattern=` names one that some people break, their treatment is carried forward."""
    periods, values, given = reading.periods, treatment.values, reading.request.pattern
    is_fixed, started = periods.is_fixed(values), _seldom_left(periods, treatment)
    stops = None if started is None else _stops(periods, values, started)
    name = given or (
        "fixed" if is_fixed else "switching" if stops is None or stops.any() else "started"
    )
    if name == "switching":
        caution = (
            f"pattern='switching' makes every row a decision, but nobody's {treatment.column!r} "
            "changes."
        )
        return (
            reading.with_cautions(caution if is_fixed else None),
            treatment,
            Pattern(name, np.ones(len(values), bool)),
        )
    if name == "fixed":
        held, pattern = values[periods.first_row], Pattern(name, periods.is_first)
    elif started is None:
        raise InputError("pattern='started' needs a treatment with two arms.")
    else:
        has_started = periods.so_far(values == started)
        held = np.where(has_started, started, values)
        pattern = Pattern(name, ~lagged(periods.person, has_started), started)
    if (differs := ~agree(values, held)).any():
        caution = (
            f"{_people(periods, differs):,} people break pattern={name!r}, first "
            f"{reading.first(differs)}. Their {'first' if name == 'fixed' else 'started'} "
            f"treatment is carried forward over {differs.sum():,} rows, so the effect is that of "
            "the intention to treat."
        )
        source = np.maximum.accumulate(np.where(differs, 0, np.arange(len(held))))
        carried = reading.frame[treatment.column].array[source]
        reading = reading.changed(
            frame=reading.frame.assign(**{treatment.column: carried})
        ).with_cautions(caution)
    return reading, treatment._replace(values=held), pattern


def _stops(periods: Periods, values: np.ndarray, arm: int) -> np.ndarray:
    return lagged(periods.person, values == arm) & (values != arm)


def _seldom_left(periods: Periods, treatment: Treatment) -> int | None:
    """Of two arms, the one that fewer people leave. With a tie, the treated one."""
    if treatment.arms is None or treatment.n_arms != 2:
        return None
    first = 0 if treatment.arms.treated == 0 else 1
    return min((first, 1 - first), key=lambda arm: _stops(periods, treatment.values, arm).sum())


def _people(periods: Periods, rows: np.ndarray) -> int:
    return len(np.unique(periods.person[rows]))


def check_nearly_simpler(
    reading: Reading, treatment: Treatment, pattern: Pattern, confounders: Matrix
) -> str | None:
    """A few exceptions would have one pooled model fit rows that are no real decisions.

    That is refused, unless the confounders can tell those rows from the others.
    """
    periods, values = reading.periods, treatment.values
    if reading.request.pattern is not None or pattern.name == "fixed":
        return None
    changes, started = ~agree(values, values[periods.first_row]), _seldom_left(periods, treatment)
    at_baseline = values[periods.is_first]
    smallest = len(at_baseline) / 2
    if treatment.n_arms is not None:
        smallest = np.bincount(at_baseline.astype(int), minlength=treatment.n_arms).min()
    if _people(periods, changes) <= _FEW * smallest:
        odd, simpler, idle, verb = changes, "fixed", ~periods.is_first, "change their"
    elif pattern.name == "switching" and started is not None:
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
        f"forward. To model their decisions, pass pattern={pattern.name!r}, with confounders that "
        "tell first rows and past treatment apart."
    )
    basis, marks = span(confounders.values[pattern.decided]), 1.0 * idle[pattern.decided]
    if np.linalg.norm(marks - basis @ (marks @ basis)) > 1e-6 * np.linalg.norm(marks):
        raise InputError(found)
    return found


def misfit_at_baseline(
    periods: Periods, treatment: Treatment, weighted: Weighted, time: str
) -> str | None:
    """One model for all rows may miss that first rows hold everyone who entered treated."""
    first, chance = periods.is_first, weighted.weighting.report.chance
    for arm, label in enumerate(treatment.arms.labels if treatment.arms else ()):
        sampled = weighted.units.weight[first] / weighted.units.weight[first].sum()
        inverse = (treatment.values[first] == arm) / chance[first]
        mean = sampled @ inverse
        error = np.linalg.norm(sampled * (inverse - mean))
        if mean > max(1.2, 1 + 4 * error):
            return (
                f"On people's first rows, arm {label!r} is {mean:.1f} times as common as the "
                "treatment model predicts, so their weights are wrong. Give first rows their own "
                f"intercept among the confounders, as C({time}) does."
            )
    return None
