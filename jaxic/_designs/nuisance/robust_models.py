"""The nuisance models of ADRIC for a history, which are fitted outside the criteria."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxic._base.errors import FitError, InputError
from jaxic._base.optional import require
from jaxic._base.status import Status
from jaxic._data.units import Units
from jaxic._designs.histories.totals import History, least_squares, robust_totals
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.ratio_models import CERTAIN_LOSS
from jaxic._designs.weights.tables import Weighted
from jaxic._engine.fitting import Solver
from jaxic._learners import quality
from jaxic._learners.estimators import PURPOSE, Training, check_learner, gives_chances, predictions
from jaxic._learners.folds import CrossFitting, Split, read_splits
from jaxic._runtime.compiling import program
from jaxic._tables import columns
from jaxic._weighting.factors import Decisions, Factor

_ROWS_FOR_A_LEARNER = 20


@program(0)
def _chances(solver: Solver, factor: Factor, rows: Decisions, units: Units) -> tuple[Array, ...]:
    block, status, _ = factor.fit("model", rows, units, solver)["model"]
    assert block is not None
    return jax.vmap(factor.chances, (None, 0))(block.params, rows), status, block.status


class RobustModels:
    """Each is a built-in regression, or a learner that is cross-fitted by person.

    Attributes:
        cautions: What the fits have given cause to warn of.
        unfitted: The rows that no regression could reach, since nobody like them kept to a regime.
    """

    def __init__(self, reading: Reading, arm: np.ndarray, features: pd.DataFrame | None) -> None:
        self._request, self._features = reading.request, features
        self._person = reading.periods.person
        self._sampled = reading.per_row.get("weights", np.ones(len(arm)))
        self.cautions: list[str | None] = []
        self.unfitted = np.zeros(len(arm), bool)
        if self._request.learners:
            self._fitting = _cross_fitting(reading, arm)

    def chances(
        self, role: str, factor: Factor, rows: Decisions, more: dict[str, Any]
    ) -> np.ndarray:
        """(rows, classes). All are 1 where nothing is decided. A learner gets `more` columns."""
        counts, chances = rows.counts > 0, np.ones((len(rows.counts), factor.classes or 0))
        if not counts.any():
            return chances
        if (learner := self._request.learners.get(role)) is not None:
            assert self._features is not None
            seen, value = np.unique(rows.value[counts].astype(int), return_inverse=True)
            found = self._fitting.predicted(
                learner, self._features.assign(**more), rows.value.astype(int), counts, counts
            )[counts]
            given = (value, self._sampled[counts], self._person[counts])
            self.cautions.append(quality.miscalibration(learner, found, *given))
            chances[counts] = found @ np.eye(chances.shape[1])[seen]
            if not found[np.arange(len(found)), value].all():
                raise FitError(
                    f"The {role} learner gives a chance of 0 to what happened. Use a smoother one."
                )
            return chances
        units = Weighted.of(self._sampled / self._sampled.mean(), self._sampled).units
        fitted, status, found = _chances(Solver(self._request.optimizer), factor, rows, units)
        if failure := Status(int(status)):
            raise FitError(f"The {factor.role} model failed: {failure.message}.")
        if int(found) == Status.SEPARATED:
            self.cautions.append(
                f"The {factor.role} model is separated (predicted perfectly for some rows). The "
                "limit of the fit is used, and other decisions there are extrapolated."
                + CERTAIN_LOSS
                * (role == "censoring")
            )
        return np.where(counts[:, None], np.asarray(fitted), chances)

    def totals(self, history: History, wanted: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`robust_totals`, with regressions on `z` unless the outcome model is a learner."""
        if (learner := self._request.learners.get("outcome")) is None:
            return robust_totals(history, wanted, lambda *given: self._fit(z, None, *given))
        total, times = np.float64(0), np.float64(0)
        # Each fold has its own pass, so that no person's outcomes reach a model that predicts them.
        for split in self._fitting.splits:
            held = split.held[history.periods.is_first][:, None, None]
            found = robust_totals(
                history, wanted, lambda *given, s=split: self._fit(z, (learner, s), *given)
            )
            total, times = total + held * found, times + held
        return np.asarray(total / times)

    def _fit(
        self,
        z: np.ndarray,
        learned: tuple[Any, Split] | None,
        rows: np.ndarray,
        kept: np.ndarray,
        q: np.ndarray,
    ) -> np.ndarray:
        fitted = kept if learned is None else kept & learned[1].train[rows]
        if not fitted.any():
            self.unfitted[rows[~kept]] = True
            return q
        if learned is None:
            return least_squares(z[rows], self._sampled[rows], fitted, q)
        fit = least_squares(np.ones((len(rows), 1)), self._sampled[rows], fitted, q)
        if fitted.sum() < _ROWS_FOR_A_LEARNER:
            return fit
        assert self._features is not None
        features, train = self._features.iloc[rows], rows[fitted]
        given = [None if part is None else part[train] for part in self._fitting[1:]]
        for j in np.flatnonzero(np.ptp(q[fitted], axis=0) > 1e-12 * np.abs(q).max()):
            training = Training(features[fitted], q[fitted, j], *given)
            fit[:, j] = predictions(learned[0], training, features, learned[1].seed).ravel()
        return fit


def _cross_fitting(reading: Reading, arm: np.ndarray) -> CrossFitting:
    request, periods = reading.request, reading.periods
    require("sklearn", PURPOSE)
    for role, learner in request.learners.items():
        check_learner(learner, role.replace("outcome", "outcome_model"), role != "outcome")
        if role == "outcome" and gives_chances(learner):
            raise InputError(
                "For a history, outcome_model predicts totals, so it must be a regressor."
            )
    folds, first = request.folds, periods.is_first
    if isinstance(folds, str):
        if not periods.is_fixed(pd.factorize(series := columns.column(reading.frame, folds))[0]):
            raise InputError(f"The folds {folds!r} split a person. Keep each person in one fold.")
        folds = series[first]
    clusters = reading.per_row.get("cluster")
    needs_groups = clusters is not None or "Group" in type(folds).__name__
    groups = periods.person if clusters is None else clusters
    strata = arm[first].astype(int)
    of_people = read_splits(
        folds, strata, groups[first] if needs_groups else None, request.repeats, request.seed
    )
    splits = [Split(s.train[periods.person], s.held[periods.person], s.seed) for s in of_people]
    return CrossFitting(splits, reading.per_row.get("weights"), groups)
