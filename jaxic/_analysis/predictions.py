"""Each row's mean outcome under a fitted model, for the fitted rows or for new ones."""

from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Analysis, FittedAnalysis
from jaxic._base.errors import FitError, InputError, warn
from jaxic._designs.building import explained
from jaxic._designs.exposures.at_entry import changes_with_time
from jaxic._designs.histories.hazard_shapes import first_fault
from jaxic._designs.measures import Measure
from jaxic._formulas.table import typed_frame
from jaxic._formulas.terms import uses
from jaxic._likelihoods.hazard import LifetimeModel, cumulative_at
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.inference import with_support
from jaxic._likelihoods.means import means_at
from jaxic._likelihoods.totals import Totals
from jaxic._tables import columns
from jaxic._tables.columns import comparable


def family_with_mean(analysis: Analysis) -> IndexModel:
    if not analysis.has_effects:
        raise InputError("This outcome has no one mean to derive. Give Family(..., mean=).")
    family = analysis.family
    return with_support(family, analysis.units.y) if family.integrates_mean else family


def checked_means(family: IndexModel, means: np.ndarray) -> np.ndarray:
    if np.isfinite(means).all():
        return means
    if isinstance(family, LifetimeModel):
        raise FitError("The fitted cumulative hazard is not finite that late. Ask for less time.")
    if family.is_smooth:
        raise FitError("For some rows, the fitted model's mean leaves the outcome's range.")
    raise FitError("The family's mean could not be computed. Give Family(..., mean=).")


def row_means(
    analysis: FittedAnalysis, theta: np.ndarray, x: np.ndarray, step: Any = None, offset: Any = None
) -> np.ndarray:
    """At the design rows `x`, of any shape, with the mean's entries along a last axis."""
    family = family_with_mean(analysis)
    eta = family.predictor(theta, x, step) + (0.0 if offset is None else offset[:, None])
    return checked_means(family, means_at(family, eta, family.all_extra(theta, analysis.constants)))


def residuals(analysis: FittedAnalysis, theta: np.ndarray) -> np.ndarray:
    """Each row's outcome less its mean, (rows, entries). With no plain mean, the outcome."""
    units, response = analysis.units, analysis.reading.response
    y = (units.y if units.trials is None else units.y / units.trials).reshape(len(units.y), -1)
    if not analysis.has_effects or analysis.family.integrates_mean:
        return y
    x = units.x[np.arange(len(y)), units.arm]
    if isinstance(family := analysis.family, LifetimeModel):
        at = (family.predictor(theta, x, None), family.split(theta)[1])
        return y[:, :-2] + np.subtract(*cumulative_at(family, y[:, -2:].T, *at))
    means = row_means(analysis, theta, x, units.step, units.offset)
    if isinstance(response.family, Totals):
        return y[:, :-1] - y[:, -1:] * means
    y = y if response.categories is None else y == np.arange(means.shape[1])
    return y - means if y.shape == means.shape else y


def hazard_fault(analysis: FittedAnalysis, theta: np.ndarray, until: float = 0.0) -> str | None:
    """For a user's `Hazard`, at the rows with extreme indices, over follow-up or `until` later."""
    if not isinstance(family := analysis.family, LifetimeModel) or family.is_smooth:
        return None
    units = analysis.units
    eta = family.predictor(theta, units.x[units.observed_weight > 0, 0], None)
    extremes, until = eta[[*eta.argmin(0), *eta.argmax(0)]], max(until, units.y[:, -1].max())
    if not (fault := first_fault(family, extremes, family.split(theta)[1], until)):
        return None
    return (
        f"As fitted, the {family.title} {fault}, so it is no distribution there, and its loss and "
        "curves mislead. Give it fewer parameters, or write it so that it cannot fall."
    )


def check_extrapolation(
    analysis: FittedAnalysis, theta: np.ndarray, own: np.ndarray, measure: Measure
) -> None:
    """Warn of what a curve past the end of follow-up takes for granted."""
    if (
        measure.followed_until is None
        or (last := max(measure.times or ())) <= measure.followed_until
    ):
        return
    reading, regressors = analysis.reading, analysis.design.regressors
    covariates = regressors.covariates_of(own)
    changing = [
        n for n in covariates if not reading.periods.is_fixed(comparable(reading.table.frame[n]))
    ]
    if changing or any(changes_with_time(term, reading) for term in regressors.terms_of(own)):
        warn(
            "Past the end of follow-up, the terms that change with time keep their last values. "
            "Only the distribution itself goes on."
        )
    if not hazard_fault(analysis, theta) and (fault := hazard_fault(analysis, theta, last)):
        warn(fault)


def of_new_rows(
    analysis: FittedAnalysis, theta: np.ndarray, mask: np.ndarray, given: Any
) -> tuple[pd.Index, np.ndarray]:
    """The frame's index, and the means, (rows, arms, entries). An incomplete row has NaN."""
    regressors, arms, own = (
        analysis.design.regressors,
        analysis.sample.exposed.arms,
        analysis.columns(mask),
    )
    if analysis.reading.request.has_periods:
        raise InputError("In long data, a mean depends on a whole history. Use effects(at=...).")
    read = uses(regressors.terms_of(own), regressors.dtypes)
    read = [use for use in read if not (arms and use.column == arms.column)]
    with explained():
        frame = columns.as_pandas(given)
        complete = np.ones(len(frame), bool)
        for use in read:
            complete &= ~columns.is_missing(columns.column(frame, use.column)) | use.fills_gaps
        # Columns that selection left out need not be there: any fitted row's value stands in.
        new = regressors.fitted.frame.iloc[np.zeros(max(complete.sum(), 1), int)]
        new, dtypes = (
            new.reset_index(drop=True),
            {u.column: regressors.dtypes[u.column] for u in read},
        )
        new = new.assign(**typed_frame(frame[complete], dtypes)) if complete.any() else new
    each = [regressors.with_values(new, arms.column, arm) for arm in arms.labels] if arms else [new]
    x = regressors.beside(pd.concat(each, ignore_index=True), None, own)
    found = row_means(analysis, theta, np.swapaxes(x.reshape(len(each), len(new), -1), 0, 1))
    means = np.full((len(frame), *found.shape[1:]), np.nan)
    means[complete] = found[: complete.sum()]
    return frame.index, means
