"""Choosing how to draw a table of effects or of survival."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._analysis.questions import Question
from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.errors import InputError
from jaxic._designs.reading.reading import Reading
from jaxic._report import at_risk, curves, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOSE_CURVES, _PLOTTED_TIMES = 3, 61


def of_effects(reading: Reading, question: Question, table: pd.DataFrame, ax: "Axes | None") -> Any:
    means, axis, name = (
        table[table["quantity"] == "mean"],
        question.scenarios.axis,
        question.measure.name,
    )
    outcome = f"{'Mean' if name == 'mean' else f'{name.capitalize()} of'} {reading.response.name}"
    label, names = (
        _with_level(outcome, question),
        {"subgroup": question.by, "time": reading.coding.clock},
    )
    times = question.measure.times or [None]
    if axis is not None and len(question.scenarios.labels) > 1:
        if "time" in means:  # a curve for every period would hide them all
            shown = [
                times[k] for k in np.linspace(0, len(times) - 1, _DOSE_CURVES).round().astype(int)
            ]
            means = means[means["time"].isin(shown)]
        return curves.bands(means, "arm", axis, label, names, ax)
    if len(times) > 1 or axis is not None:
        along = "time" if len(times) > 1 else "arm"
        return curves.bands(
            means, along, str(reading.coding.clock if len(times) > 1 else axis), label, names, ax
        )
    subject = reading.response.name if name == "mean" else f"{name} of {reading.response.name}"
    return plots.effects(table, subject, question.by, 1 - question.alpha, ax)


def of_survival(
    analysis: FittedAnalysis,
    question: Question,
    table: pd.DataFrame,
    kaplan_meier: bool,
    ax: "Axes | None",
) -> Any:
    reading, is_incidence = analysis.reading, question.measure.is_incidence
    levels, spells = table[table["reference"].isna()], _spells(analysis, question)
    if kaplan_meier and (
        spells is None or question.by is not None or not reading.treatments[0].arms
    ):
        raise InputError("kaplan_meier needs Surv(), a treatment in arms, and no subgroups.")
    label = "Cumulative incidence" if is_incidence else f"Chance of no {reading.response.name}"
    # A legend of bare numbers would not say what they are.
    are_named = any(isinstance(each, str) for each in question.scenarios.labels)
    arm = question.scenarios.axis or (None if are_named else reading.request.treatments[0])
    names = {"subgroup": question.by, "arm": arm}
    y_label, steps = _with_level(label, question), reading.follow_up is None
    ax = curves.bands(levels, "time", str(reading.coding.clock), y_label, names, ax, steps)
    if spells is not None:
        colours = len(spells) > 1 and question.by is None
        at_risk.add_numbers(ax, {arm: own[:2] for arm, own in spells.items()}, colours)
    if spells is not None and kaplan_meier:
        found = [at_risk.observed_risk(*own) for own in spells.values()]
        at_risk.add_steps(ax, [(t, risk if is_incidence else 1 - risk) for t, risk in found])
    return ax


def plotted_times(reading: Reading) -> np.ndarray | None:
    """Where to evaluate a curve that is smooth, and no step function of the periods."""
    own = reading.follow_up
    return (
        None if own is None else np.linspace(own.covered[0, 0], own.covered[-1, 1], _PLOTTED_TIMES)
    )


def _spells(
    analysis: FittedAnalysis, question: Question
) -> dict[Any, tuple[np.ndarray, ...]] | None:
    """For those who follow each scenario: when each row begins and ends, its events and weight."""
    reading, own, followers = (
        analysis.reading,
        analysis.reading.follow_up,
        question.scenarios.followers,
    )
    if own is None or followers is None:
        return None
    events, weights = (
        reading.y[:, : len(reading.response.causes)],
        analysis.weighted.weighting.weights,
    )
    return {
        label: (own.begin[rows], own.end[rows], events[rows], weights[places])
        for label, (rows, places) in followers().items()
    }


def _with_level(label: str, question: Question) -> str:
    return f"{label} ({100 * (1 - question.alpha):g}% interval)"
