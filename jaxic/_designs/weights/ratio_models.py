"""The models whose ratios make the weight of a dose or a history."""

from typing import Any, NamedTuple

import numpy as np

from jaxic._base.errors import InputError
from jaxic._designs.reading.columns import Columns, check_rows, columns_reading
from jaxic._designs.reading.reading import Dropout, Reading
from jaxic._designs.reading.treatments import Treatment
from jaxic._formulas.algebra import INTERCEPT
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.running import lagged
from jaxic._weighting.classes import Propensity, on_columns
from jaxic._weighting.factors import (
    Decisions,
    Density,
    Factor,
    Stacked,
    as_density,
    own_factor,
    regression_factor,
)

FIRST_ROW = "first row"  # the name of their intercept
_EXTRAPOLATED = " Other treatments there are extrapolated."
CERTAIN_LOSS = (
    " If some are certain to leave, nobody stands in for them: so it is where a study closes on "
    "one date, and the date of entry is in this model. Leave that out of censoring=."
)


class NuisanceModel(NamedTuple):
    """One model of the weights or of the outcome, as messages speak of it."""

    block: str  # its name in the stack
    subject: str  # what it predicts, as the start of a sentence
    matrix: Matrix | None  # its columns, if it is a built-in regression
    if_separated: str = ""  # what a perfect prediction means for the result
    part: tuple[int, int] | None = None  # in a block of several models, its place and their width
    rows: np.ndarray | None = None  # those that it is fitted to, unless it is all


class Ratio(NamedTuple):
    """One treatment's two models."""

    treatment: Treatment
    confounders: Matrix
    numerator: Matrix | None
    past: dict[str, np.ndarray]  # the numerator's columns that hold earlier treatment


class Blocks(NamedTuple):
    """The models as a weighting takes them, by the name of their block."""

    factors: dict[str, Any]
    decisions: dict[str, Decisions]
    described: list[NuisanceModel]
    ratios: tuple[Ratio, ...]


class _Part(NamedTuple):
    factor: Factor
    rows: Decisions
    described: NuisanceModel


class RatioModels(NamedTuple):
    """The columns of each model."""

    treatments: tuple[tuple[Columns, Columns | None], ...]  # each one's confounders and numerator
    numerator: Columns | None  # the terms given to `stabilize`, or an intercept
    staying: Columns | None = None
    leave_after_the_outcome: bool = False
    n_steps: int = 0  # that the model of staying has an intercept for

    @classmethod
    def infer(cls, reading: Reading, stabilize: bool, of_treatments: bool = True) -> "RatioModels":
        """`stabilize` is that option's default."""
        request, parsed, rows, numerator = (
            reading.request,
            reading.parsed,
            reading.at_decisions,
            None,
        )
        if parsed.numerator is not None or (
            stabilize if request.stabilize is None else request.stabilize
        ):
            numerator = Columns.every(parsed.numerator or [INTERCEPT], rows, "stabilize")
        pairs = []
        for k, terms in enumerate(parsed.confounders if of_treatments else ()):
            confounders, first = (
                Columns.independent(terms, rows, "the confounders"),
                _first(reading),
            )
            top = numerator and numerator.extended(rows, past_treatment(reading, k) | first)
            pairs.append((confounders.extended(rows, first) if first else confounders, top))
        if (dropout := reading.dropout) is None:
            return cls((*pairs,), numerator)
        if parsed.censoring is not None:
            staying = Columns.independent(parsed.censoring, reading, f"the {dropout.role} model")
        else:
            staying = Columns.every(parsed.confounders[0], reading, "the confounders")
            staying = staying.extended(reading, treatment_columns(reading))
        return cls((*pairs,), numerator, staying, dropout.after_the_outcome, dropout.n_steps)

    def lower(self, reading: Reading) -> Blocks:
        parts, ratios = [], []
        for k in range(len(self.treatments)):
            ratios.append(ratio := self._ratio(reading, k))
            parts += _of_a_treatment(reading, ratio)
        return Blocks(*_in_blocks([*parts, *self._of_staying(reading)]), (*ratios,))

    def _ratio(self, reading: Reading, k: int) -> Ratio:
        (confounders, top), rows, first = self.treatments[k], reading.at_decisions, _first(reading)
        ratio = Ratio(reading.treatments[k], confounders.at(rows, first), None, {})
        if top is None or self.numerator is None:
            return ratio
        past = past_treatment(reading, k)
        written = columns_reading(self.numerator.at(rows), reading.request.treatments)
        return ratio._replace(numerator=top.at(rows, past | first), past=past | written)

    def _of_staying(self, reading: Reading) -> list[_Part]:
        dropout, role = reading.dropout, "censoring" if reading.request.is_timed else "dropout"
        if dropout and (
            not self.staying or dropout.after_the_outcome != self.leave_after_the_outcome
        ):
            raise InputError(
                f"This table has {role} of a kind that the first lacked, so the analysis has no "
                "model of it. Prepare the analysis from a table that has it."
            )
        if self.staying is None:
            return []
        n, subject = len(reading.frame), f"The {role}"
        subject += f" {reading.request.dropout!r}" * (role == "dropout")
        rows = dropout.decisions if dropout else Decisions(np.ones(n), None, np.zeros(n))
        models = {role: (role, self.staying.at(reading, treatment_columns(reading)))}
        if self.numerator is not None:
            models[f"{role}_numerator"] = (f"{role}'s numerator", self.numerator.at(reading))
        parts, delayed = [], self.leave_after_the_outcome
        for block, (title, matrix) in models.items():
            described = NuisanceModel(block, subject, self._by_step(matrix, dropout), CERTAIN_LOSS)
            options = {"divides": block == role, "delayed": delayed}
            given, own = reading.request.censoring, None
            if block == role and isinstance(given, Propensity | Density):
                # A step in which nobody is censored has a column of zeros.
                own, options["may_repeat"] = as_density(given), bool(self.n_steps)
            parts.append(_part(reading, described, title, own, rows, 2, **options))
        return parts

    def _by_step(self, matrix: Matrix, dropout: Dropout | None) -> Matrix:
        """With any intercepts of steps. Every table has as many, so some are all zero."""
        if not self.n_steps:
            return matrix
        step = np.full(len(matrix.values), -1) if dropout is None else np.asarray(dropout.step)
        others = [j for j, name in enumerate(matrix.names) if name != "Intercept"]
        values = np.column_stack(
            [step[:, None] == np.arange(self.n_steps), matrix.values[:, others]]
        )
        names = (f"step {k + 1}" for k in range(self.n_steps))
        return Matrix(values, [*names, *(matrix.names[j] for j in others)])


def treatment_columns(reading: Reading, count: int | None = None) -> dict[str, np.ndarray]:
    """Those by which a model may depend on the first `count` treatments, or on all."""
    each = (own.regressors(own.column, own.values) for own in reading.treatments[:count])
    return {name: values for own in each for name, values in own.items()}


def past_treatment(reading: Reading, k: int) -> dict[str, np.ndarray]:
    """The columns that the k-th treatment's numerator has besides the terms of `stabilize`."""
    own = reading.treatments[k]
    if own.course.pattern != "switching" or reading.parsed.numerator is not None:
        return treatment_columns(reading, k)
    before = lagged(reading.periods.person, own.values, fill=own.course.untreated or 0)
    return own.regressors(f"lag({own.column})", before)


def _first(reading: Reading) -> dict[str, np.ndarray]:
    has_their_own = reading.treatments[0].course.first_rows == "own"
    return {FIRST_ROW: reading.periods.is_first} if has_their_own else {}


def _of_a_treatment(reading: Reading, ratio: Ratio) -> list[_Part]:
    request, (treatment, confounders, top, _) = reading.request, ratio
    given, name = request.propensity, f"treatment {treatment.column!r}"
    whose, arms = f"{treatment.column!r} " * request.is_wide, treatment.n_arms
    rows = Decisions(treatment.values, None, 1.0 * treatment.decided)
    described = NuisanceModel("propensity", f"The {name}", confounders, _EXTRAPOLATED)
    parts = [_part(reading, described, f"{whose}propensity", given, rows, arms, divides=True)]
    if top is None:
        return parts
    own = request.stabilize
    if repeats := isinstance(given, Density) and not isinstance(own, Density):
        own, top = given, _explained_by(top, confounders, reading.frequency * treatment.decided)
    described = NuisanceModel("numerator", f"In the numerator, the {name}", top)
    options = {"divides": False, "may_repeat": repeats}
    return [*parts, _part(reading, described, f"{whose}numerator", own, rows, arms, **options)]


def _part(
    reading: Reading,
    described: NuisanceModel,
    role: str,
    given: Any,
    rows: Decisions,
    arms: int | None,
    **options: bool,
) -> _Part:
    assert described.matrix is not None
    rows = rows._replace(z=described.matrix.values)
    if isinstance(given, Density):
        given = on_columns(given, described.matrix.names)
        factor = own_factor(given, role, rows.value[0], rows.z[0], classes=arms, **options)
        return _Part(factor, rows, described._replace(matrix=None))
    if count := reading.frequency @ rows.counts:
        check_rows(rows.z.any(0).sum(), count, f"the {role} model", "Use fewer terms.")
    factor = regression_factor(arms, rows.z.shape[1], role, **options)
    return _Part(factor, rows, described._replace(rows=rows.counts > 0))


def _in_blocks(
    every: list[_Part],
) -> tuple[dict[str, Any], dict[str, Decisions], list[NuisanceModel]]:
    """Models of one form share a block, so that a program does not grow with their number."""
    factors: dict[str, Any] = {}
    decisions, described = {}, []
    for block in dict.fromkeys(part.described.block for part in every):
        parts = [part for part in every if part.described.block == block]
        for k, form in enumerate(dict.fromkeys(part.factor.form for part in parts)):
            group = [part for part in parts if part.factor.form == form]
            name = f"{block}{k:03d}" if len(parts) > 1 else block
            factors[name], decisions[name] = group[0][:2]
            width = max(part.rows.z.shape[1] for part in group)
            if len(group) > 1:
                factors[name], decisions[name] = Stacked.of([part[:2] for part in group], width)
            described += [
                part.described._replace(block=name, part=(t, width) if len(group) > 1 else None)
                for t, part in enumerate(group)
            ]
    return factors, decisions, described


def _explained_by(numerator: Matrix, confounders: Matrix, weights: np.ndarray) -> Matrix:
    """The confounders' columns, each replaced by its fit on the numerator's.

    A user's model of the treatment then serves as its own numerator. With an intercept alone there,
    it sees every confounder at its mean.
    """
    root = np.sqrt(weights)[:, None]
    given = numerator.values / np.maximum(np.abs(numerator.values).max(0), 1e-300)
    fitted = given @ np.linalg.lstsq(given * root, confounders.values * root)[0]
    return Matrix(fitted, confounders.names)
