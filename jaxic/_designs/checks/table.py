"""Every check of a design, in the order in which they run, with the designs that it applies to.

A check returns a caution, raises an error, or finds nothing. Those of a stage need nothing from
the later ones, so the cheap ones come first. A check applies to a design for what its rows hold,
and never for the class of a part, so a new part gets every check that makes sense for it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxic._designs.checks import (
    arms,
    clock,
    fitted,
    formula,
    options,
    overlap,
    people,
    regimes,
    rows,
    weights,
    wide,
)
from jaxic._designs.exposures.arms import has_arms_at_one_time
from jaxic._designs.histories import covariates, hazards, patterns, spacing
from jaxic._designs.reading.reading import Reading
from jaxic._designs.request import is_given

Findings: TypeAlias = dict[str, str]  # cautions, by their check's topic or else its name


def _any(reading: Any) -> bool:
    return True


def _long(reading: Reading) -> bool:
    return reading.request.has_periods and not reading.request.is_timed


def _timed(reading: Reading) -> bool:
    return reading.request.is_timed


def _steps(reading: Reading) -> bool:
    return reading.request.has_steps


def _own_hazard(reading: Reading) -> bool:
    return reading.request.hazard is not None and not reading.response.kind.family.is_smooth


def _periods(reading: Reading) -> bool:
    return reading.request.has_periods


def _wide(reading: Reading) -> bool:
    return reading.request.is_wide


def _events_by_period(reading: Reading) -> bool:
    return _long(reading) and reading.events is not None


def _rows_in_arms(reading: Reading) -> bool:
    return has_arms_at_one_time(reading) and not _periods(reading)


def _history(reading: Reading) -> bool:
    return _periods(reading) and not reading.is_assigned_once


def _changing_in_long_data(reading: Reading) -> bool:
    return _long(reading) and reading.treatments[0].course.pattern != "fixed"


def _lasting_arms(reading: Reading) -> bool:
    course = reading.treatments[0].course
    return has_arms_at_one_time(reading) or bool(course.arms and course.pattern == "fixed")


def _normal(reading: Reading) -> bool:
    return reading.request.is_normal


def _regimes(reading: Reading) -> bool:
    return reading.request.follows_regimes


def _ratios(reading: Reading) -> bool:
    return not (has_arms_at_one_time(reading) or _regimes(reading))


def _stabilised(reading: Reading) -> bool:
    given = reading.request.stabilize
    return _ratios(reading) and (given is None or is_given(given))


def _ratios_in_the_loss(reading: Reading) -> bool:
    return not (has_arms_at_one_time(reading) or reading.request.method().augmented)


def _censored_arms(reading: Reading) -> bool:
    return has_arms_at_one_time(reading) and reading.dropout is not None


class Check(NamedTuple):
    run: Callable[[Any], str | None]
    applies: Callable[[Reading], bool] = _any
    refuses: bool = False  # whether it may raise
    topic: str | None = None  # of the checks on one topic, only the first to find something speaks


OF_REQUESTS = [Check(options.of_any_design, refuses=True)]
OF_READINGS = [
    Check(options.of_the_exposure, refuses=True),
    Check(spacing.check_lengths, _long, refuses=True),
    Check(spacing.check_widths, _timed, refuses=True),
    Check(covariates.check_covariates, _periods, refuses=True),
    Check(rows.arms_without_outcomes, _rows_in_arms, refuses=True),
    Check(rows.arms_without_events, _timed, refuses=True),
    Check(regimes.too_many, _regimes, refuses=True),
    Check(rows.unknown_start, _periods),
    Check(hazards.unequal_lengths, _events_by_period),
    Check(rows.few_clusters),
    Check(people.stacked_tables),
    Check(people.rows_without_an_id, _timed),
    Check(clock.serial_dates, _timed, topic="clock"),
    Check(clock.few_at_risk, _steps, topic="clock"),
    Check(clock.coarse_times, _timed),
    Check(wide.later_covariates, _wide),
    Check(wide.lost_between_treatments, _wide),
]
OF_SAMPLES = [
    Check(patterns.check_nearly_simpler, _history, refuses=True),
    Check(spacing.check_gaps, _periods, refuses=True),
    Check(covariates.summed_from_zero, _history),
    Check(regimes.coinciding, _regimes),
    Check(formula.no_treatment),
    Check(formula.arms_on_a_line),
    Check(formula.made_from_the_treatment),
    Check(weights.not_normal, _normal),
    Check(arms.periods_as_a_cluster, _rows_in_arms),
    Check(arms.unequal_trials, _rows_in_arms),
    Check(arms.unequal_offset, _rows_in_arms),
]
OF_FITS = [
    Check(fitted.no_intercept),
    Check(fitted.improper_hazard, _own_hazard),
    Check(weights.misfit_at_baseline, _changing_in_long_data),
    Check(weights.drift, _stabilised),
    Check(weights.lacks_time, _history),
    Check(regimes.weight_lost, _regimes),
    Check(regimes.few_follow, _regimes, topic="overlap"),
    Check(overlap.few_effective_rows, _ratios, topic="overlap"),
    Check(overlap.heavy_tail, _ratios_in_the_loss, topic="overlap"),
    Check(overlap.poor_overlap, _lasting_arms, topic="overlap"),
    Check(overlap.imbalance, has_arms_at_one_time, topic="overlap"),
    Check(overlap.few_effective_rows, _censored_arms, topic="overlap"),
    Check(weights.omitted_past, _stabilised),
    Check(fitted.disagreement),
    Check(fitted.few_carry_the_penalty),
]
# What these find also makes the weighted and the doubly robust estimates differ.
EXPLAIN_DISAGREEMENT = {arms.unequal_trials.__name__, arms.unequal_offset.__name__}


def run(stage: Sequence[Check], subject: Any, warns: bool = True) -> Findings:
    """Unless it `warns`, only the checks that may refuse are run."""
    found: Findings = {}
    for check in stage:
        topic = check.topic or check.run.__name__
        is_due = (warns or check.refuses) and topic not in found
        if is_due and check.applies(getattr(subject, "reading", subject)):
            found |= {topic: caution} if (caution := check.run(subject)) else {}
    return found
