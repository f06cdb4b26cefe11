"""The models whose ratios make the weight of a dose or a history."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxic._designs import nuisance
from jaxic._designs.design import NuisanceModel
from jaxic._designs.reading import Reading
from jaxic._designs.treatments import Treatment
from jaxic._formulas import matrices
from jaxic._formulas.algebra import INTERCEPT
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.table import Table
from jaxic._weighting.factors import (
    Decisions,
    Density,
    Factor,
    Stacked,
    own_factor,
    regression_factor,
)

_EXTRAPOLATED = " Other treatments there are extrapolated."


class Ratio(NamedTuple):
    """One treatment's two models."""

    treatment: Treatment
    decided: np.ndarray  # the rows that they are fitted to
    confounders: Matrix
    numerator: Matrix | None
    past: dict[str, np.ndarray]  # the numerator's columns that hold earlier treatment


class _Part(NamedTuple):
    factor: Factor
    rows: Decisions
    described: NuisanceModel


class RatioModels:
    """Collects them, as the factors and rows that the weighting takes.

    Attributes:
        numerator: The terms given to `stabilize`, or an intercept, unless there is no numerator.
    """

    def __init__(self, reading: Reading, table: Table) -> None:
        self._request, self._frequency = reading.request, reading.frequency
        self._parts: dict[str, list[_Part]] = {}
        self.ratios: list[Ratio] = []
        self.numerator: Matrix | None = None
        if reading.parsed.numerator is not None or reading.request.stabilize:
            self.numerator = matrices.build(
                reading.parsed.numerator or [INTERCEPT], table, "stabilize"
            )

    def add_treatment(
        self,
        treatment: Treatment,
        confounders: Matrix,
        decided: np.ndarray,
        more: dict[str, np.ndarray],
        intercepts: Mapping[str, np.ndarray] = MappingProxyType({}),
    ) -> None:
        """`more` holds columns for the numerator, beside the terms given to `stabilize`.

        Both models get the further `intercepts`.
        """
        confounders = nuisance.extended(confounders, intercepts) if intercepts else confounders
        given, name = self._request.propensity, f"treatment {treatment.column!r}"
        whose = f"{treatment.column!r} " * self._request.is_wide
        rows, top, past = Decisions(treatment.values, None, 1.0 * decided), None, {}
        described = NuisanceModel("propensity", f"The {name}", confounders, _EXTRAPOLATED)
        self._add(described, f"{whose}propensity", given, rows, treatment.n_arms, divides=True)
        if self.numerator is not None:
            top = nuisance.extended(self.numerator, {**more, **intercepts})
            past = more | nuisance.columns_reading(self.numerator, self._request.treatments)
            own, seen, repeats = self._request.stabilize, top, False
            if isinstance(given, Density) and not isinstance(own, Density):
                own, seen, repeats = (
                    given,
                    _explained_by(top, confounders, self._frequency * decided),
                    True,
                )
            described = NuisanceModel("numerator", f"In the numerator, the {name}", seen)
            options = {"divides": False, "may_repeat": repeats}
            self._add(described, f"{whose}numerator", own, rows, treatment.n_arms, **options)
        self.ratios.append(Ratio(treatment, decided, confounders, top, past))

    def add_staying(
        self, role: str, matrix: Matrix, top: Matrix | None, rows: Decisions, delayed: bool
    ) -> None:
        """`role` is "dropout" or "censoring".

        `delayed` says that people leave after the outcome.
        """
        subject = f"The {role}" + f" {self._request.dropout!r}" * (role == "dropout")
        self._add(
            NuisanceModel(role, subject, matrix), role, None, rows, 2, divides=True, delayed=delayed
        )
        if top is not None:
            described = NuisanceModel(f"{role}_numerator", subject, top)
            self._add(
                described, f"{role}'s numerator", None, rows, 2, divides=False, delayed=delayed
            )

    def _add(
        self,
        described: NuisanceModel,
        role: str,
        given: Any,
        rows: Decisions,
        arms: int | None,
        **options: bool,
    ) -> None:
        assert described.matrix is not None
        rows, width = rows._replace(z=described.matrix.values), len(described.matrix.names)
        if isinstance(given, Density):
            factor = own_factor(given, role, rows.value[0], rows.z[0], **options)
            described = described._replace(matrix=None)
        else:
            nuisance.check_rows(
                width, self._frequency @ rows.counts, f"the {role} model", "Use fewer terms."
            )
            factor = regression_factor(arms, width, role, **options)
            described = described._replace(rows=rows.counts > 0)
        self._parts.setdefault(described.block, []).append(_Part(factor, rows, described))

    def blocks(self) -> tuple[dict[str, Any], dict[str, Decisions], list[NuisanceModel]]:
        """Each block's factor and rows, and each model's description.

        Models of one form share a block, so that a program does not grow with their number.
        """
        factors: dict[str, Any] = {}
        decisions, described = {}, []
        for block, parts in self._parts.items():
            alike: dict[Any, list[_Part]] = {}
            for part in parts:
                alike.setdefault(part.factor.form, []).append(part)
            for k, group in enumerate(alike.values()):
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
