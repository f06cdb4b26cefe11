"""One fitted model, with labelled estimates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxic._analysis import averages
from jaxic._analysis.shared import Shared
from jaxic._analysis.summaries import fit_summary
from jaxic._base.choices import Contrast
from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score, Solution
from jaxic._criteria.detail import detail
from jaxic._criteria.paper_matrices import Matrices
from jaxic._frames import columns, diagnostics, effects, rank
from jaxic._frames.design import check_row_wise
from jaxic._frames.diagnostics import Diagnostics
from jaxic._report import plots
from jaxic._report.text import Summary
from jaxic._runtime.precision import in_float64
from jaxic._runtime.trees import to_numpy
from jaxic._search.job import exact_job
from jaxic._search.preparation import Prepared, fit_shared
from jaxic._search.score import free_matrices


class Fit:
    """A fitted causal model, from `jaxic.fit` or `Selection.best`.

    Standard errors account for every estimated weight, but not for model selection.

    Attributes:
        params: The estimates, by column name.
        bse: Their sandwich standard errors.
        score: The criterion's `value`, `loss` and `penalty`.
        formula: The terms that were fitted.
        terms: Those of them that a selection could have left out.
        nobs: The number of rows used.
        n_dropped: The number of rows left out for missing values.
    """

    def __init__(
        self,
        shared: Shared,
        prepared: Prepared,
        mask: np.ndarray,
        solution: Solution,
        formula: str,
        terms: tuple[str, ...],
    ) -> None:
        job = prepared.job
        score, *by_row = detail(prepared.problem, shared.method, solution, effort=job.effort)
        score, (influence, penalty_shares) = (
            job.narrowed_score(to_numpy(score)),
            job.data_rows(by_row),
        )
        if status := failure(shared, mask, Status(int(score.status))):
            raise FitError(f"{formula!r} could not be fitted: {status}.")
        self._shared, self._mask, self._theta = shared, mask, score.theta
        self._influence = job.narrowed(influence)
        self.formula, self.terms = formula, terms
        self.nobs, self.n_dropped = len(shared.sample.frame), shared.sample.n_dropped
        value, loss, penalty = map(float, score[:3])
        cov = score.cov[np.ix_(mask, mask)]
        self.score = Score(value, loss, penalty, score.theta[mask], cov, Status.OK)
        names = [name for name, free in zip(shared.parameter_names, mask, strict=True) if free]
        self.params = pd.Series(self.score.theta, names, copy=True)
        self.bse = pd.Series(np.sqrt(np.maximum(np.diagonal(cov), 0)), names)
        if shared.method.criterion != "qicw" and (
            concern := diagnostics.penalty_concern(shared.sample, shared.units, penalty_shares)
        ):
            warn(concern)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return 2 * ndtr(-(self.params / self.bse).abs())

    @property
    def weights(self) -> pd.Series:
        """Each row's final weight: sampling, treatment and censoring together."""
        return self._by_row(self._shared.weighting.weights[:, None], ["weight"])["weight"]

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, after any truncation."""
        return self._by_row(self._shared.weighting.propensity, self._shared.sample.arms.labels)

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self.score.cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1 as statsmodels has them."""
        margin = effects.critical_value(alpha) * self.bse
        return pd.concat([self.params - margin, self.params + margin], axis=1)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a plain table, one row each."""
        limits = self.conf_int(alpha)
        table = {"estimate": self.params, "std_error": self.bse, "lower": limits[0]}
        table |= {"upper": limits[1], "p_value": self.pvalues}
        return pd.DataFrame(table).rename_axis("term").reset_index()

    @in_float64
    def effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Any = None,
        by: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each arm's mean in the target population, and its contrast with the `reference` arm.

        The intervals include the uncertainty of averaging over the covariates. Those of ratios
        are computed on the log scale. `by` names a column that defines subgroups. With trials or
        an offset, a mean is for one trial and an offset of zero: a probability or a rate.
        """
        shared, arms = self._shared, self._shared.sample.arms
        checked = effects.checked_contrast(contrast, reference, arms)
        labels, groups = effects.subgroups(shared.sample, by, shared.weighting.member)
        self._require_mean()
        means, influence = averages.with_influence(shared, self._theta, self._influence, groups)
        return effects.effects_table(arms, checked, labels, means, influence, alpha)

    @in_float64
    def predict(self, frame: Any = None) -> pd.DataFrame:
        """The mean outcome under each arm, one column an arm, for new rows or those fitted.

        A row that lacks a covariate gets NaN.
        """
        self._require_mean()
        shared, design = self._shared, self._shared.sample.design
        if frame is None:
            return self._by_row(self._predicted(shared.units.x), design.arms.labels)
        frame = columns.as_pandas(frame)
        some = slice(0, min(self.nobs // 2, 1000))
        rebuilt = design.for_new_rows(shared.sample.frame.iloc[some])
        for j in np.flatnonzero(self._mask[: len(design.names)]):
            check_row_wise(design.names[j], rebuilt[..., j], shared.units.x[some, :, j])

        # Columns that selection left out need not be there: any fitted row's value stands in.
        needed = design.covariates_of(self._mask)
        unused = [name for name in design.covariates if name not in needed]
        frame = frame.assign(**{name: shared.sample.frame[name].iloc[0] for name in unused})
        complete = np.ones(len(frame), bool)
        for name in needed:
            complete &= ~columns.is_missing(columns.column(frame, name))
        means = np.full((len(frame), len(design.arms.labels)), np.nan)
        if complete.any():
            means[complete] = self._predicted(design.for_new_rows(frame[complete]))
        return pd.DataFrame(means, frame.index, list(design.arms.labels))

    def diagnostics(self) -> Diagnostics:
        """Effective sample sizes, the largest weights, and covariate balance."""
        parts = (self._shared.sample, self._shared.units, self._shared.weighting)
        return Diagnostics(
            diagnostics.arm_table(*parts),
            diagnostics.largest_weights(*parts),
            diagnostics.balance_table(*parts),
            self._shared.agreement_p_value,
        )

    @in_float64
    def matrices(self) -> Matrices:
        """The paper's A, B, I1, I2, Lambdas, Cs and Ds, in the order of `params`."""
        shared = self._shared
        job = exact_job(shared.model, shared.units, shared.method, 1)
        return free_matrices(fit_shared(job), self._mask)

    def summary(self, alpha: float = 0.05) -> Summary:
        return fit_summary(self._shared, self.formula, self.score, self.to_frame(alpha), alpha)

    def plot_overlap(self, arm: Any = None, *, ax: Any = None) -> Any:
        """The propensity of one arm, by default the treated or the last, within each arm."""
        arms = self._shared.sample.arms
        shown = (
            arms.position(arm) if arm is not None else -1 if arms.treated is None else arms.treated
        )
        values = self.propensity.iloc[:, shown].rename(f"{arms.column} = {arms.labels[shown]}")
        return plots.overlap(values, self._shared.units.arm, arms.labels, ax)

    def plot_balance(self, *, ax: Any = None) -> Any:
        """Standardised differences in the confounders, before and after weighting."""
        return plots.balance(self.diagnostics().balance, ax)

    def plot_effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Any = None,
        by: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """The contrasts of `effects`, with their intervals."""
        table = self.effects(contrast, reference=reference, by=by, alpha=alpha)
        return plots.effects(table, self._shared.sample.response, by, 1 - alpha, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _by_row(self, values: np.ndarray, names: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self._shared.sample.frame.index, list(names), copy=True)

    def _predicted(self, x: np.ndarray) -> np.ndarray:
        return averages.predicted(self._shared, self._theta, x).value

    def _require_mean(self) -> None:
        if not has_mean(self._shared):
            raise InputError("This outcome has no one mean to derive. Give Family(..., mean=).")


def has_mean(shared: Shared) -> bool:
    units = shared.units
    return shared.model.likelihood.mean is not None or (units.y.ndim == 1 and units.trials is None)


def failure(shared: Shared, mask: np.ndarray, status: Status) -> str | None:
    """Why a candidate failed, naming its collinear columns if it has any."""
    names = shared.sample.design.names
    free = np.flatnonzero(mask[: len(names)])
    if found := rank.aliases(shared.sample.factor[:, free]):
        cause = rank.describe(found, [names[j] for j in free])
        return f"{cause}, so {Status.NOT_IDENTIFIED.message}"
    return status.message if status else None
