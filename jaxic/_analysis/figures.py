"""Choosing how to draw a table of effects or of survival."""

from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.questions import Question
from jaxic._designs.design import Design
from jaxic._report import curves, plots

_DOSE_CURVES = 3


def of_effects(design: Design, question: Question, table: pd.DataFrame, ax: Any) -> Any:
    means, axis, name = (
        table[table["quantity"] == "mean"],
        question.scenarios.axis,
        question.measure.name,
    )
    outcome = f"{'Mean' if name == 'mean' else f'{name.capitalize()} of'} {design.response.name}"
    label, names = _with_level(outcome, question), {"subgroup": question.by, "time": design.time}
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
            means, along, str(design.time if len(times) > 1 else axis), label, names, ax
        )
    subject = design.response.name if name == "mean" else f"{name} of {design.response.name}"
    return plots.effects(table, subject, question.by, 1 - question.alpha, ax)


def of_survival(design: Design, question: Question, table: pd.DataFrame, ax: Any) -> Any:
    levels, is_incidence = table[table["reference"].isna()], question.measure.is_incidence
    label = "Cumulative incidence" if is_incidence else f"Chance of no {design.response.name}"
    names = {"subgroup": question.by, "arm": question.scenarios.axis}
    return curves.bands(
        levels, "time", str(design.time), _with_level(label, question), names, ax, steps=True
    )


def _with_level(label: str, question: Question) -> str:
    return f"{label} ({100 * (1 - question.alpha):g}% interval)"
