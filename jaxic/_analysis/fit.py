"""One fitted model, with labelled estimates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxic._analysis import averages, balance, effects
from jaxic._analysis.concerns import concerns
from jaxic._analysis.diagnostics import Diagnostics, diagnostics
from jaxic._analysis.failures import failure
from jaxic._analysis.predictions import new_rows
from jaxic._analysis.scenarios import scenarios
from jaxic._analysis.shared import Shared
from jaxic._analysis.summaries import fit_summary
from jaxic._base.choices import Contrast
from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score, Solution
from jaxic._criteria.detail import detail
from jaxic._criteria.paper_matrices import Matrices
from jaxic._frames.arms import Arms
from jaxic._report import curves, plots
from jaxic._report.text import Summary
from jaxic._runtime.precision import in_float64
from jaxic._runtime.trees import to_numpy
from jaxic._search.job import exact_job
from jaxic._search.preparation import Prepared, fit_shared
from jaxic._search.score import free_matrices


class Chosen(NamedTuple):
    """One candidate of an analysis, with all that it needs once the programs have run."""

    shared: Shared
    mask: np.ndarray
    score: Score  # over all of theta
    influence: np.ndarray


def chosen(
    shared: Shared, prepared: Prepared, mask: np.ndarray, solution: Solution, formula: str
) -> Chosen:
    """Raises if it could not be fitted, and only otherwise gives the analysis's warnings."""
    job = prepared.job
    score, *by_row = detail(prepared.problem, shared.method, solution, effort=job.effort)
    score, (influence, penalty_shares) = job.narrowed_score(to_numpy(score)), job.data_rows(by_row)
    if cause := failure(shared, mask, Status(int(score.status))):
        raise FitError(f"{formula!r} could not be fitted: {cause}.")
    for concern in concerns(shared, penalty_shares):
        warn(concern)
    return Chosen(shared, mask, score, job.narrowed(influence))


class Fit:
    """A fitted causal model, from `jaxic.fit` or `Selection.best`.

    Standard errors account for every estimated weight, but not for model selection.

    Attributes:
        params: The estimates, by column name.
        bse: Their sandwich standard errors.
        score: The criterion's `value`, `loss` and `penalty`.
        criterion: Its name, such as `"dric"`.
        formula: The terms that were fitted.
        terms: Those of them that a selection could have left out.
        nobs: The number of rows used, or of the units that they stand for, with `frequency`.
        n_dropped: The number of rows left out for missing values.
    """

    def __init__(self, candidate: Chosen, formula: str, terms: tuple[str, ...]) -> None:
        shared, mask, score, self._influence = candidate
        self._shared, self._mask, self._theta = shared, mask, score.theta
        self.formula, self.terms, self.criterion = formula, terms, shared.method.criterion
        self.nobs, self.n_dropped = int(shared.counts.sum()), shared.sample.n_dropped
        value, loss, penalty = map(float, score[:3])
        cov = score.cov[np.ix_(mask, mask)]
        self.score = Score(value, loss, penalty, score.theta[mask], cov, Status.OK)
        names = [name for name, free in zip(shared.parameter_names, mask, strict=True) if free]
        self.params = pd.Series(self.score.theta, names, copy=True)
        self.bse = pd.Series(np.sqrt(np.maximum(np.diagonal(cov), 0)), names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return 2 * ndtr(-(self.params / self.bse).abs())

    @property
    def weights(self) -> pd.Series:
        """Each row's final weight: sampling, treatment and censoring together."""
        weights = self._shared.weighting.weights / self._shared.counts
        return self._by_row(weights[:, None], ["weight"])["weight"]

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, after any truncation."""
        labels = self._arms().labels
        return self._by_row(self._shared.weighting.report.propensity, labels)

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
        at: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each arm's mean in the target population, and its contrast with the `reference` arm.

        The intervals include the uncertainty of averaging over the covariates. Those of ratios
        are computed on the log scale, and any that would leave its range on the log or logit scale.
        With trials or an offset, a mean is for one trial and an offset of zero: a probability or a
        rate. For an outcome in categories, the means are each category's probability.

        Args:
            by: A column that defines subgroups.
            at: A list of doses, by default the deciles. Or named regimes, each a constant or one
                value a period, by default never and always. The first is the reference. Long data
                get a mean for each period, or the risk by the last if follow-up ends at an event.
        """
        shared, plan = self._shared, scenarios(self._shared, self._mask, at)
        checked = effects.checked_contrast(contrast, reference, plan)
        labels, groups = effects.subgroups(shared, by)
        means, influence = averages.with_influence(
            shared, self._theta, self._influence, plan, groups
        )
        common = (means, influence, effects.mean_range(shared), alpha)
        figures = {
            "mean": effects.mean_figures(*common),
            contrast: effects.contrast_figures(checked, *common),
        }
        if by is not None:
            effects.warn_of_alike_subgroups(shared, self._mask, by, checked.gaps(means)[0])
        return effects.tidy(
            shared, plan, labels, checked.reference, figures, effects.reported_periods(shared)
        )

    @in_float64
    def survival(
        self, at: Any = None, *, reference: Any = None, by: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """For each regime and period, the chance of no event so far, and the contrasts of risk.

        `quantity` is `"survival"`, `"risk_difference"` or `"risk_ratio"`. The arguments are those
        of `effects`. It needs long data whose 0/1 outcome ends follow-up.
        """
        shared = self._shared
        if not shared.sample.ends_at_event or effects.mean_range(shared) != (0, 1):
            raise InputError(
                "survival() needs long data and family='binomial', with an outcome on every row "
                "that is 1 only on the last row of a person who has the event."
            )
        plan = scenarios(shared, self._mask, at)
        difference, ratio = (
            effects.checked_contrast(n, reference, plan) for n in ("difference", "ratio")
        )
        labels, groups = effects.subgroups(shared, by)
        risks, influence = averages.with_influence(
            shared, self._theta, self._influence, plan, groups
        )
        figures = {
            "survival": effects.mean_figures(1 - risks, influence, (0, 1), alpha),
            "risk_difference": effects.contrast_figures(
                difference, risks, influence, (0, 1), alpha
            ),
            "risk_ratio": effects.contrast_figures(ratio, risks, influence, (0, 1), alpha),
        }
        if by is not None:
            effects.warn_of_alike_subgroups(shared, self._mask, by, difference.gaps(risks)[0])
        return effects.tidy(
            shared, plan, labels, ratio.reference, figures, [*range(risks.shape[1])]
        )

    @in_float64
    def predict(self, frame: Any = None) -> pd.DataFrame:
        """The mean outcome under each arm, one column an arm, for new rows or those fitted.

        A row that lacks a covariate gets NaN. A dose or a history has one column, for the row's
        own treatment. An outcome in categories has a column for each arm and category.
        """
        shared, family = self._shared, averages.family_with_mean(self._shared)
        if frame is None:
            means = averages.predicted(shared, family, self._theta, shared.units.x).value
            return self._by_row(means.reshape(len(means), -1), self._mean_names(means.shape[-1]))
        index, complete, x = new_rows(shared.sample, self._mask, frame)
        found = averages.predicted(
            shared, family, self._theta, x if len(x) else shared.units.x[:1]
        ).value
        means = np.full((len(index), found[0].size), np.nan)
        means[complete] = found.reshape(len(found), -1)[: len(x)]
        return pd.DataFrame(means, index, self._mean_names(found.shape[-1]))

    def diagnostics(self) -> Diagnostics:
        """Effective sample sizes, the largest weights, and covariate balance."""
        return diagnostics(self._shared)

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
        arms = self._arms()
        shown = (
            arms.position(arm) if arm is not None else -1 if arms.treated is None else arms.treated
        )
        values = self.propensity.iloc[:, shown].rename(f"{arms.column} = {arms.labels[shown]}")
        return plots.overlap(values, self._shared.units.arm, arms.labels, ax)

    def plot_balance(self, *, ax: Any = None) -> Any:
        """Standardised differences in the confounders, before and after weighting.

        For a dose they are correlations, and for a history the mean over its periods.
        """
        table, steps = self.diagnostics().balance, self._shared.sample.steps
        return plots.balance(table, bool(steps) and steps[0].arms is None, ax)

    def plot_weights(self, *, ax: Any = None) -> Any:
        """The mean and the spread of a dose's or a history's weights, in each period."""
        shared = self._shared
        if (ratios := shared.weighting.report.untruncated) is None:
            raise InputError("plot_weights() is for a dose or a history. Use plot_overlap().")
        by_period = {label: ratios[rows] for label, rows in balance.by_period(shared)}
        return curves.weights(by_period, shared.sample.request.time, ax)

    def plot_effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Any = None,
        by: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """The contrasts of `effects`, with their intervals.

        A dose gets its response curve, and an outcome in every period each regime's mean over time.
        """
        table = self.effects(contrast, reference=reference, by=by, at=at, alpha=alpha)
        sample, means = self._shared.sample, table[table["quantity"] == "mean"]
        label = f"Mean {sample.response} ({100 * (1 - alpha):g}% interval)"
        if "time" in table and table["time"].nunique() > 1:
            return curves.bands(means, "time", str(sample.request.time), label, by, ax)
        if sample.request.is_dose and not isinstance(at, Mapping):
            return curves.bands(means, "arm", sample.steps[0].column, label, by, ax)
        return plots.effects(table, sample.response, by, 1 - alpha, ax)

    def plot_survival(
        self, at: Any = None, *, by: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Each regime's survival curve, with its interval."""
        table, sample = self.survival(at, by=by, alpha=alpha), self._shared.sample
        label = f"Chance of no {sample.response} ({100 * (1 - alpha):g}% interval)"
        return curves.bands(
            table[table["quantity"] == "survival"], "time", str(sample.request.time), label, by, ax
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _by_row(self, values: np.ndarray, names: Any) -> pd.DataFrame:
        """In the data's own order."""
        sample = self._shared.sample
        table = pd.DataFrame(
            values,
            sample.frame.index,
            names if isinstance(names, pd.Index) else [*names],
            copy=True,
        )
        return table if sample.positions is None else table.iloc[np.argsort(sample.positions)]

    def _mean_names(self, n_entries: int) -> pd.Index:
        sample = self._shared.sample
        labels = list(sample.arms.labels) if sample.arms else ["mean"]
        if n_entries == 1:
            return pd.Index(labels)
        categories = sample.categories or range(n_entries)
        return pd.MultiIndex.from_product([labels, categories], names=["arm", "category"])

    def _arms(self) -> Arms:
        if (arms := self._shared.sample.arms) is None:
            raise InputError(
                "A dose or a history has no one propensity. See weights, diagnostics() and "
                "plot_weights()."
            )
        return arms
