"""One fitted model, with labelled estimates."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxic._analysis import averages, effects, figures
from jaxic._analysis.concerns import concerns
from jaxic._analysis.diagnostics import Diagnostics, diagnostics
from jaxic._analysis.failures import failure
from jaxic._analysis.predictions import new_rows
from jaxic._analysis.questions import Question
from jaxic._analysis.shared import FittedAnalysis
from jaxic._analysis.summaries import fit_summary
from jaxic._base.choices import Contrast
from jaxic._base.documentation import with_options
from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.options import OF_RESULTS
from jaxic._base.protocols import Time, Times, Treatments
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score, Solution
from jaxic._criteria.detail import detail
from jaxic._criteria.paper_matrices import Matrices
from jaxic._designs.design import Shown
from jaxic._report import curves, plots
from jaxic._report.text import Summary
from jaxic._runtime.precision import in_float64
from jaxic._runtime.trees import to_numpy
from jaxic._search.job import exact_job
from jaxic._search.preparation import Prepared, fit_shared
from jaxic._search.score import free_matrices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Chosen(NamedTuple):
    """One candidate of an analysis, with all that it needs once the programs have run."""

    analysis: FittedAnalysis
    mask: np.ndarray
    score: Score  # over all of theta
    influence: np.ndarray


def chosen(
    analysis: FittedAnalysis, prepared: Prepared, mask: np.ndarray, solution: Solution, formula: str
) -> Chosen:
    """Raises if it could not be fitted, and only otherwise gives the analysis's warnings."""
    job = prepared.job
    score, *by_row = detail(prepared.problem, analysis.method, solution)
    score, (corrected, penalty_shares) = job.narrowed_score(to_numpy(score)), job.data_rows(by_row)
    if cause := failure(analysis, mask, Status(int(score.status))):
        raise FitError(f"{formula!r} could not be fitted: {cause}.")
    for concern in concerns(analysis, mask, score.theta, penalty_shares):
        warn(concern)
    return Chosen(analysis, mask, score, corrected @ job.narrowed(np.asarray(solution.to_theta).T))


class Fit:
    """A fitted causal model, from `jaxic.fit` or `Selection.best`.

    Its standard errors allow for every estimated weight, but not for model selection.

    Attributes
    ----------
    params
        The estimates, by name.
    bse
        Their sandwich standard errors.
    score
        A `Score`, with the criterion's `value`, `loss` and `penalty`.
    criterion
        Its name, such as `"dric"`.
    formula
        The formula that was fitted.
    terms
        Those of its terms that a selection could have left out.
    nobs
        The number of rows used or, with `frequency`, of the units that they stand for.
    n_dropped
        The number of rows that were left out.
    """

    def __init__(self, candidate: Chosen, formula: str, terms: tuple[str, ...]) -> None:
        analysis, mask, score, self._influence = candidate
        self._analysis, self._mask, self._theta = analysis, mask, score.theta
        self.formula, self.terms, self.criterion = formula, terms, analysis.method.criterion
        design = analysis.design
        self.nobs = int(analysis.frequency.sum()) if design.source is None else len(design.frame)
        self.n_dropped = design.n_dropped
        value, loss, penalty = map(float, score[:3])
        cov = score.cov[np.ix_(mask, mask)]
        self.score = Score(value, loss, penalty, score.theta[mask], cov, Status.OK)
        names = analysis.parameter_names(mask)
        self.params = pd.Series(self.score.theta, names, copy=True)
        self.bse = pd.Series(np.sqrt(np.maximum(np.diagonal(cov), 0)), names)

    @property
    def pvalues(self) -> pd.Series:
        """Each estimate's two-sided p-value, from the normal distribution."""
        return 2 * ndtr(-(self.params / self.bse).abs())

    @property
    def weights(self) -> pd.Series:
        """Each row's final weight: sampling, treatment and censoring together.

        With `Surv`, a treatment that is fixed gives each person's weight at entry, and one that
        changes a weight for each period. With `regimes`, a row has a weight for each regime that it
        follows.
        """
        shown = self._shown.weighted
        weights = shown.weighting.weights / shown.frequency
        return self._by_row(weights[:, None], ["weight"])["weight"]

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, after any truncation."""
        labels = self._analysis.design.assigned_arms().labels
        return self._by_row(self._shown.weighted.weighting.report.propensity, labels)

    def cov_params(self) -> pd.DataFrame:
        """The sandwich covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            It has a row and a column for each of `params`.
        """
        return pd.DataFrame(self.score.cov, self.params.index, self.params.index, copy=True)

    @with_options(OF_RESULTS)
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the estimates.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits, in columns 0 and 1 as statsmodels has them.
        """
        margin = effects.critical_value(alpha) * self.bse
        return pd.concat([self.params - margin, self.params + margin], axis=1)

    @with_options(OF_RESULTS)
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a plain table.

        Returns
        -------
        pandas.DataFrame
            A row for each `term`, with its `estimate`, `std_error`, `lower`, `upper` and `p_value`.
        """
        limits = self.conf_int(alpha)
        table = {"estimate": self.params, "std_error": self.bse, "lower": limits[0]}
        table |= {"upper": limits[1], "p_value": self.pvalues}
        return pd.DataFrame(table).rename_axis("term").reset_index()

    @in_float64
    @with_options(OF_RESULTS)
    def effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Hashable = None,
        by: str | None = None,
        at: Treatments = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean outcome under each treatment, and its contrast with the reference.

        The means are the model's predictions, averaged over the target population, and the
        intervals allow for that averaging. Those of ratios are made on the log scale, and any that
        would leave its range on the log or logit scale.

        With trials or an offset, a mean is for one trial and an offset of zero. For an outcome in
        categories, it is each category's probability. Long data get a mean for each period and, for
        an event, the risk by the end of follow-up.

        Returns
        -------
        pandas.DataFrame
            A row for each mean, and then for each contrast. The columns are `quantity`, `arm`,
            `reference`, `estimate`, `std_error`, `lower` and `upper`, with `time`, `subgroup` and
            `category` where they apply. `attrs["measure"]` says whether a mean is a risk, a hazard,
            a rate or a plain mean.

        Examples
        --------
        >>> import jaxic
        >>> frame = jaxic.datasets.lalonde()
        >>> model = jaxic.fit("re78 ~ treat", frame, treatment="treat", confounders="age + educ")
        >>> model.effects("ratio")[["quantity", "arm", "estimate"]].round(2)
          quantity  arm  estimate
        0     mean    0   4566.19
        1     mean    1   6208.30
        2    ratio    1      1.36
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        question = Question.of_effects(self._analysis, self._mask, contrast, **options)
        return question.from_fit(self._theta, self._influence)

    @in_float64
    @with_options(OF_RESULTS)
    def survival(
        self,
        at: Treatments = None,
        *,
        times: Times = None,
        reference: Hashable = None,
        by: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The chance of no event so far under each treatment, and the contrasts of risk.

        It needs `Surv`, or long data in which an event ends follow-up.

        Returns
        -------
        pandas.DataFrame
            Its `quantity` is `"survival"`, `"risk_difference"` or `"risk_ratio"`. With competing
            events, the cumulative `"incidence"` replaces `"survival"`. The columns are `quantity`,
            `arm`, `reference`, `estimate`, `std_error`, `lower` and `upper`, with `time`,
            `subgroup` and `category` where they apply.

        Examples
        --------
        >>> import jaxic
        >>> people = jaxic.datasets.nhefs_survival()
        >>> options = {"treatment": "qsmk", "confounders": "age + sex"}
        >>> model = jaxic.fit("Surv(years, death) ~ qsmk", people, **options)
        >>> model.survival(times=[5])[["quantity", "arm", "estimate"]].round(3)
                  quantity  arm  estimate
        0         survival    0     0.902
        1         survival    1     0.906
        2  risk_difference    1    -0.004
        3       risk_ratio    1     0.958
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        question = Question.of_survival(self._analysis, self._mask, times, **options)
        return question.from_fit(self._theta, self._influence)

    @in_float64
    @with_options(OF_RESULTS)
    def restricted_mean(
        self,
        until: Time,
        *,
        at: Treatments = None,
        reference: Hashable = None,
        by: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean time free of the event until a given time, and its differences.

        It is the area under the survival curve or, with a competing event, above the cumulative
        incidence. In long data it counts the periods that end with no event so far.

        Returns
        -------
        pandas.DataFrame
            Its `quantity` is `"restricted_mean"` or `"difference"`. The columns are `quantity`,
            `arm`, `reference`, `estimate`, `std_error`, `lower` and `upper`, with `time`,
            `subgroup` and `category` where they apply.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        question = Question.of_time_free(self._analysis, self._mask, until, **options)
        return question.from_fit(self._theta, self._influence)

    @in_float64
    def predict(self, frame: Any = None) -> pd.DataFrame:
        """Each row's mean outcome under every arm.

        It is refused for `Surv` and for `regimes`, whose means depend on time.

        Parameters
        ----------
        frame
            New rows, with the formula's covariates. By default, the rows that were fitted.

        Returns
        -------
        pandas.DataFrame
            A column for each arm, or for each arm and category. A dose or a history has one, for
            the row's own treatment. A row that lacks a covariate gets NaN.
        """
        analysis, family = self._analysis, averages.family_with_mean(self._analysis)
        if analysis.design.source is not None:
            raise InputError("Here a mean depends on the time. Use survival() or effects().")
        if frame is None:
            means = averages.predicted(analysis, family, self._theta, analysis.units.x).value
            return self._by_row(means.reshape(len(means), -1), self._mean_names(means.shape[-1]))
        index, complete, x = new_rows(analysis.design, self._mask, frame)
        found = averages.predicted(analysis, family, self._theta, x).value
        means = np.full((len(index), found[0].size), np.nan)
        means[complete] = found.reshape(len(found), -1)[: complete.sum()]
        return pd.DataFrame(means, index, self._mean_names(found.shape[-1]))

    def diagnostics(self) -> Diagnostics:
        """Tables for judging the weights.

        Returns
        -------
        Diagnostics
            Effective sample sizes, the largest weights, balance, and the weights in each period.
        """
        return diagnostics(self._analysis)

    @in_float64
    def matrices(self) -> Matrices:
        """The matrices that Baba and Ninomiya's paper names.

        Returns
        -------
        Matrices
            In the order of `params`.
        """
        analysis = self._analysis
        job = exact_job(analysis.model, analysis.units, analysis.method, 1)
        return analysis.design.matrices(free_matrices(fit_shared(job), self._mask))

    @with_options(OF_RESULTS)
    def summary(self, alpha: float = 0.05) -> Summary:
        """What was read from the data, how it was weighted, the criterion and the coefficients.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        return fit_summary(self._analysis, self.formula, self.score, self.to_frame(alpha), alpha)

    @with_options(OF_RESULTS)
    def plot_overlap(self, arm: Hashable | None = None, *, ax: "Axes | None" = None) -> Any:
        """Draw the distribution of one arm's propensity, within each arm.

        Parameters
        ----------
        arm
            The arm whose propensity is shown. By default, the treated or the last.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        arms = self._analysis.design.assigned_arms()
        shown = (
            arms.position(arm) if arm is not None else -1 if arms.treated is None else arms.treated
        )
        values = self.propensity.iloc[:, shown].rename(f"{arms.column} = {arms.labels[shown]}")
        return plots.overlap(
            values,
            self._by_row(self._shown.weighted.units.arm[:, None], [0])[0].to_numpy(),
            arms.labels,
            ax,
        )

    @with_options(OF_RESULTS)
    def plot_balance(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the confounders' standardised differences, before and after weighting.

        For a dose they are correlations, and for a history the means over its periods.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table = self.diagnostics().balance
        return plots.balance(table, self._analysis.design.is_dose, ax)

    @with_options(OF_RESULTS)
    def plot_weights(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the mean and the spread of the weights in each period, or for a dose their
        histogram.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        analysis = self._analysis
        by_period = analysis.design.weights_by_period(analysis.weighted)
        return curves.weights(by_period, analysis.design.time, ax)

    @in_float64
    @with_options(OF_RESULTS)
    def plot_effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Hashable = None,
        by: str | None = None,
        at: Treatments = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> Any:
        """Draw the contrasts of `effects`, with their intervals.

        Doses, and regimes whose labels are numbers, get a curve of the outcome against them. An
        outcome in every period gets each regime's mean over time.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        question = Question.of_effects(self._analysis, self._mask, contrast, **options)
        table = question.from_fit(self._theta, self._influence)
        return figures.of_effects(self._analysis.design, question, table, ax)

    @in_float64
    @with_options(OF_RESULTS)
    def plot_survival(
        self,
        at: Treatments = None,
        *,
        by: str | None = None,
        kaplan_meier: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> Any:
        """Draw each treatment's curve from `survival`, with its interval.

        With `Surv`, the numbers at risk stand under the axis.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        options = {"at": at, "reference": None, "by": by, "alpha": alpha}
        times = self._analysis.design.plotted_times()
        question = Question.of_survival(self._analysis, self._mask, times, **options)
        table = question.from_fit(self._theta, self._influence)
        return figures.of_survival(self._analysis, question, table, kaplan_meier, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _shown(self) -> Shown:
        return self._analysis.design.shown(self._analysis.weighted)

    def _by_row(self, values: np.ndarray, names: Any) -> pd.DataFrame:
        """In the data's own order."""
        shown = self._shown
        names = names if isinstance(names, pd.Index) else [*names]
        return (
            pd.DataFrame(values, shown.index, names)
            .iloc[np.argsort(shown.positions, kind="stable")]
            .copy()
        )

    def _mean_names(self, n_entries: int) -> pd.Index:
        design = self._analysis.design
        labels = list(design.arm_labels or ["mean"])
        if n_entries == 1:
            return pd.Index(labels)
        categories = design.response.categories or range(n_entries)
        return pd.MultiIndex.from_product([labels, categories], names=["arm", "category"])
