"""Choosing how to draw a table of effects or of survival."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._analysis import observed
from jaxic._analysis.questions import Question
from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.errors import InputError
from jaxic._base.protocols import Time
from jaxic._report import at_risk, curves, plots
from jaxic._report.style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOSE_CURVES, _PLOTTED_TIMES = 3, 61


def of_effects(
    analysis: FittedAnalysis, question: Question, table: pd.DataFrame, ax: "Axes | None"
) -> Any:
    reading, axis, name = analysis.reading, question.scenarios.axis, question.measure.name
    means, clock = table[table["quantity"] == "mean"], reading.coding.clock
    outcome = f"{'Mean' if name == 'mean' else f'{name.capitalize()} of'} {reading.response.name}"
    label, names = _with_level(outcome, question), {"subgroup": question.by, "time": clock}
    times = question.measure.times or [None]
    if axis is not None and len(question.scenarios.labels) > 1:
        if "time" in means:  # a curve for every period would hide them all
            shown = np.linspace(0, len(times) - 1, _DOSE_CURVES).round().astype(int)
            means = means[means["time"].isin([times[k] for k in shown])]
        return curves.bands(means, "arm", axis, label, names, ax)
    if len(times) > 1 or axis is not None:
        along = "time" if len(times) > 1 else "arm"
        return curves.bands(means, along, str(clock if len(times) > 1 else axis), label, names, ax)
    subject = reading.response.name if name == "mean" else f"{name} of {reading.response.name}"
    if times[0] is not None:
        subject += f" {'by' if name == 'risk' else 'at'} {clock} {curves.short(times[0])}"
    sizes = reading.frequency[reading.members] @ question.groups
    counts = dict(zip(question.subgroups or [None], sizes, strict=True))
    return plots.effects(table, subject, question.by, counts, 1 - question.alpha, ax)


def of_survival(
    tables: Sequence[FittedAnalysis],
    question: Question,
    table: pd.DataFrame,
    kaplan_meier: bool,
    ax: "Axes | None",
) -> Any:
    reading, levels = tables[0].reading, table[table["reference"].isna()]
    if kaplan_meier and reading.follow_up is None:
        raise InputError("To draw them, kaplan_meier needs Surv(). See the method kaplan_meier().")
    each = observed.checked_spells(tables, question) if kaplan_meier else []
    names = {"subgroup": question.by, "arm": _name_of_the_arms(tables[0], question)}
    y_label, clock = _with_level(_level(question), question), str(reading.coding.clock)
    ax = curves.bands(levels, "time", clock, y_label, names, ax, reading.follow_up is None)
    if reading.follow_up is None:
        return ax
    each = each or [observed.spells_of(own, question.of(own)) or {} for own in tables]
    start, lines = reading.follow_up.covered[0, 0], []
    for g, subgroup in enumerate(question.subgroups or [None]):
        for h, arm in enumerate(each[0]):
            own = [spells[arm].only(spells[arm].subgroup == g) for spells in each]
            label = ", ".join(plain(part) for part in (subgroup, arm) if part is not None)
            colour = h if reading.treatments[0].arms else None
            lines.append((label, colour, lambda t, own=own: [s.at_risk(t, start) for s in own]))
            if kaplan_meier:
                at_risk.add_steps(ax, *_steps(own, start, question), h)
    curves.shade_beyond(ax, question.measure.followed_until)
    at_risk.add_numbers(ax, lines)
    return ax


def of_families(
    tables: Sequence[FittedAnalysis], question: Question, risks: dict[Any, np.ndarray], ax: Any
) -> Any:
    """`risks` are each family's, (times, scenarios). A sole family has the label None."""
    reading, labels = tables[0].reading, question.scenarios.labels
    has_steps = reading.follow_up and reading.treatments[0].arms and not tables[0].design.required
    each = observed.checked_spells(tables, question) if has_steps else []
    axes = curves.panels(ax, len(labels))
    name = _name_of_the_arms(tables[0], question)
    for h, (arm, own) in enumerate(zip(labels, axes, strict=True)):
        if each:
            steps = _steps([spells[arm] for spells in each], reading.timed.covered[0, 0], question)
            estimator = "Aalen-Johansen" if question.measure.is_incidence else "Kaplan-Meier"
            at_risk.add_steps(own, *steps, None, estimator)
        shown = {label or "model": question.shown(found[:, h]) for label, found in risks.items()}
        curves.lines(own, question.measure.times or [], shown, reading.coding.clock, name, arm)
        curves.shade_beyond(own, question.measure.followed_until)
    curves.label_panels(axes, _level(question))
    return axes


def plotted_times(analysis: FittedAnalysis, until: Time | None) -> Any:
    """Where to evaluate a curve: at every period, unless it is smooth."""
    last = None if until is None else (analysis.measure("survival", until).times or [])[-1]
    if (own := analysis.reading.follow_up) is not None:
        return np.linspace(own.covered[0, 0], last or own.covered[-1, 1], _PLOTTED_TIMES)
    every = analysis.measure("survival").times or []
    return None if last is None else every[: every.index(last) + 1]


def _steps(
    each: Sequence[observed.Spells], start: float, question: Question
) -> tuple[np.ndarray, np.ndarray]:
    """The observed curve, as the mean over any imputations."""
    times = np.unique(np.concatenate([[start], *(own.end for own in each)]))
    times = times[times <= max(question.measure.times or ())]
    return times, question.shown(np.mean([observed.Curve(own).at(times) for own in each], 0))


def _name_of_the_arms(analysis: FittedAnalysis, question: Question) -> str | None:
    """A legend of bare numbers would not say what they are."""
    are_named = any(isinstance(each, str) for each in question.scenarios.labels)
    return question.scenarios.axis or (
        None if are_named else analysis.reading.request.treatments[0]
    )


def _level(question: Question) -> str:
    return "Cumulative incidence" if question.measure.is_incidence else "Event-free survival"


def _with_level(label: str, question: Question) -> str:
    return f"{label} ({100 * (1 - question.alpha):g}% interval)"
