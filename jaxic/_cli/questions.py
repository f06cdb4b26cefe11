"""What the flags ask of a model, checked against the data before anything is fitted."""

import argparse
import inspect
from typing import Any

import pandas as pd

from jaxic._analysis import inputs, observed
from jaxic._analysis.api import select
from jaxic._analysis.questions import Question
from jaxic._analysis.shared import Analysis
from jaxic._base.errors import InputError, Tally, warn
from jaxic._cli import keywords
from jaxic._cli.checks import CURVES, requested_plots
from jaxic._cli.usage import treatments
from jaxic._designs.request import Request
from jaxic._runtime.precision import in_float64
from jaxic._tables.columns import column

_FEW_AT_RISK = 10


def asked_by(
    options: argparse.Namespace, frame: pd.DataFrame, given: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The arguments of each method whose table is wanted, by its name."""
    times, until = (
        text and keywords.times(text, flag, are_labels=options.time is not None)
        for text, flag in (
            (options.times, "--times"),
            (options.restricted_mean, "--restricted-mean"),
        )
    )
    if until and len(until) > 1:
        raise InputError("--restricted-mean takes one time.")
    if options.by is not None:
        column(frame, options.by)
    treatment = frame[treatments(options, frame.columns)[0]]
    is_dose, reference = options.propensity == "normal", options.reference
    at = keywords.regimes(options.at, treatment, is_dose)
    if reference is not None and options.regimes:
        reference = keywords.arm(reference, pd.Series([*given["regimes"]]))
    elif reference is not None and not (isinstance(at, dict) and reference in at):
        reference = keywords.level(reference, treatment, is_dose, "--reference")
    common = {"at": at, "by": options.by, "alpha": options.alpha, "reference": reference}
    common["compare"] = options.compare
    asked = {"effects": common | {"contrast": options.contrast or "difference"}}
    if options.table == "survival" or times:
        asked["survival"] = common | {"times": times}
    if until:
        asked["restricted_mean"] = common | {"until": until[0]}
    return asked


@in_float64
def check_questions(
    options: argparse.Namespace,
    frame: pd.DataFrame,
    given: dict[str, Any],
    asked: dict[str, dict[str, Any]],
) -> None:
    """It reads the table an extra time, so it is only for flags that the data could refuse."""
    wants_curves = bool(CURVES & {options.table, *dict(requested_plots(options))})
    flags = (options.at, options.by, options.reference, options.contrast, wants_curves)
    if not (any(flags) or len(asked) > 1 or options.table == "periods"):
        return
    arguments = inspect.signature(select).bind(options.formula, frame, **given)
    arguments.apply_defaults()
    family = next(iter((inputs.families_of(given.get("family")) or {}).values()), None)
    request = Request.of(arguments.arguments | ({"family": family} if family else {}))
    with Tally.muted():
        analysis = next(iter(inputs.read_tables(request, frame, {}).values()))
        for name, own in ({"survival": {}, **asked} if wants_curves else asked).items():
            _question(analysis, name, own)
    if options.table == "periods" and not request.weighs_by_ratios:
        raise InputError("Only a dose or a history has a table of periods.")


def _question(analysis: Analysis, name: Any, arguments: dict[str, Any]) -> Question:
    given = {"times" if key == "until" else key: value for key, value in arguments.items()}
    return Question(analysis, analysis.every_column, name, **given)


@in_float64
def warn_of_few_at_risk(analysis: Analysis, asked: dict[str, dict[str, Any]]) -> None:
    if analysis.reading.events is None:
        return
    counts: dict[Any, int] = {}
    for name, own in asked.items():
        question = _question(analysis, name, own | {"by": None, "compare": False})
        counts |= observed.numbers_at_risk(analysis, question)
    if few := {time: count for time, count in counts.items() if count < _FEW_AT_RISK}:
        each = [f"{count} at {f'{t:g}' if isinstance(t, float) else t}" for t, count in few.items()]
        warn(
            f"Few people are at risk at a reported time: {', '.join(each)}. Figures there rest on "
            "the model's shape. Choose earlier ones with --times."
        )
