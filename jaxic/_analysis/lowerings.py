"""How a study reads its samples: one way for each group of criteria, and what each reports."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._analysis.questions import Question
from jaxic._analysis.shared import Analysis
from jaxic._base.errors import InputError, check_choice, listing
from jaxic._base.method import Method
from jaxic._designs import building
from jaxic._designs.design import Design
from jaxic._designs.reading.roles import REGIME
from jaxic._formulas.terms import variables
from jaxic._models.binding import bind
from jaxic._simulation.reported import FIGURES

_SHARED = ("at", "reference", "by", "compare", "alpha")
_ARGUMENTS = {
    "effects": ("contrast", *_SHARED),
    "survival": ("times", *_SHARED),
    "restricted_mean": ("until", *_SHARED),
}


class Report(NamedTuple):
    """One table that is reported, as the prepared table has it."""

    arguments: dict[str, Any]  # of `Question`
    rows: dict[str, Any]
    labels: pd.DataFrame
    order: np.ndarray  # of those rows, among the entries of the question's figures

    @classmethod
    def of(cls, analysis: Analysis, quantity: Any, given: Any) -> "Report":
        check_choice("report", quantity, _ARGUMENTS)
        if not isinstance(given, Mapping):
            raise InputError(f"report must map {quantity!r} to a dict of that method's arguments.")
        for name in given:
            check_choice(f"argument of {quantity}", name, _ARGUMENTS[quantity])
        given = dict(given)
        if quantity == "restricted_mean":
            given["times"] = until = given.pop("until", None)
            if until is None or np.ndim(until):
                raise InputError("The report of restricted_mean needs one time as until.")
        question = Question(analysis, analysis.every_column, quantity, **given)
        shape = question.shape
        places = np.arange(len(question.names) * np.prod(shape)).reshape(-1, *shape)
        table = question.tidy(
            {k: {"estimate": v} for k, v in zip(question.names, places, strict=True)}
        )
        labels = table.drop(columns=["estimate", "measure"], errors="ignore").assign(
            report=quantity
        )
        return cls(question.arguments, question.rows, labels, table["estimate"].to_numpy(int))

    def question(self, analysis: Analysis) -> Question:
        question = Question(analysis, analysis.every_column, **self.arguments)
        question.check_rows(self.rows)
        return question

    def figures(self, question: Question, averages: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """(rows, figures)."""
        each = question.figures(question.from_influence(averages, [draws])).values()
        return np.column_stack([np.ravel([own[name] for own in each]) for name in FIGURES])[
            self.order
        ]


class Lowering(NamedTuple):
    """A design, and the criteria of a study that score its arrays."""

    design: Design
    methods: tuple[Method, ...]
    places: tuple[int, ...]  # of those, among the study's

    def read(self, frame: pd.DataFrame) -> Analysis:
        sample, findings = building.read(self.design, frame, warns=False)
        for name, series in sample.reading.table.frame.items():
            is_read = isinstance(series.dtype, pd.CategoricalDtype) and name in frame.columns
            if is_read and not (counts := _counts(series)).all():
                absent = listing(series.cat.categories[counts == 0].tolist())
                raise InputError(f"The sample lacks a level of {name!r}: {absent}.")
        analysis = Analysis.of(sample, findings).trained()
        if self.methods in ((), (self.design.method,)):
            return analysis
        model, units = bind(analysis.lowered.model, analysis.lowered.data, *self.methods)
        return dataclasses.replace(analysis, model=model, units=units)


def _counts(series: pd.Series) -> np.ndarray:
    return np.bincount(series.array.codes + 1, minlength=len(series.cat.categories) + 1)[1:]


def lowerings(
    first: Analysis, methods: Sequence[Method], again: Callable[..., Analysis]
) -> list[tuple[Analysis, Lowering]]:
    """`again(**options)` prepares the first table anew, for a criterion that needs other arrays."""
    groups: list[tuple[Analysis, list[int]]] = [(first, [])]
    for k, method in enumerate(methods):
        own = next((group for group in groups if _serves(group[0], method)), None)
        if own is None:
            options = dataclasses.asdict(method) | {"small_sample": method.small_sample or False}
            options["estimator"] = method.estimator if method.criterion == "qicw" else None
            other = again(**options | ({} if method.doubly_robust else {"outcome_model": None}))
            check_alike(first, other, f"With {method.label}, the analysis")
            groups.append(own := (other, []))
        own[1].append(k)
    return [
        (analysis, Lowering(analysis.design, tuple(methods[k] for k in places), (*places,)))
        for analysis, places in groups
        if places
    ]


def _serves(analysis: Analysis, method: Method) -> bool:
    lowered = analysis.lowered
    try:
        bind(lowered.model, lowered.data, method)
    except InputError:
        return False
    return method.augmented or not lowered.model.is_learned


def check_alike(first: Analysis, other: Analysis, subject: str) -> None:
    if other.names(lambda *_: "") != first.names(lambda *_: ""):
        raise InputError(f"{subject} has other parameters than the prepared one.")


def needed_columns(design: Design) -> set[str]:
    coding, request = design.coding, design.coding.request
    terms = [*coding.parsed.response, *coding.parsed.predictors]
    terms += [*coding.surv.clock, *coding.surv.causes] if coding.surv else []
    named = {*request.treatments, *request.role_columns, *(request.features or ())}
    return (variables(terms, coding.scope.columns) | named) - {REGIME if request.regimes else None}
