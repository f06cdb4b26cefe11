"""One fitted model, with labelled estimates."""

import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from jaxic._analysis import effects, observed, predictions
from jaxic._analysis.baseline import baseline_table
from jaxic._analysis.diagnostics import Diagnostics, diagnostics
from jaxic._analysis.failures import failure
from jaxic._analysis.questions import Question
from jaxic._analysis.reporting import Reporting
from jaxic._analysis.shared import FittedAnalysis
from jaxic._analysis.summaries import fit_summary
from jaxic._base.documentation import with_options
from jaxic._base.errors import FitError, InputError, warn
from jaxic._base.options import OF_RESULTS
from jaxic._base.protocols import Times, Treatments
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score, Solution
from jaxic._criteria.detail import detail
from jaxic._criteria.paper_matrices import Matrices
from jaxic._designs.checks import table as checks
from jaxic._designs.checks.fitted import Fitted
from jaxic._designs.weights.tables import Weighted
from jaxic._report import curves, plots
from jaxic._report.text import Summary
from jaxic._runtime.precision import in_float64
from jaxic._runtime.trees import to_numpy
from jaxic._search.job import exact_job
from jaxic._search.pooling import Pooled
from jaxic._search.preparation import SharedFits, fit_shared
from jaxic._search.score import free_matrices
from jaxic._search.scorer import without_curvature
from jaxic._tables.arms import ArmLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Chosen(NamedTuple):
    """One candidate of an analysis, with all that it needs once the programs have run."""

    analysis: FittedAnalysis
    mask: np.ndarray
    score: Score  # over all of theta
    influence: np.ndarray  # of each row or cluster, on theta
    curvature: Any


def chosen(
    analysis: FittedAnalysis,
    prepared: SharedFits,
    mask: np.ndarray,
    solution: Solution,
    formula: str,
    is_pooled: bool,
) -> Chosen:
    """Raises if it could not be fitted, and only otherwise gives the analysis's warnings."""
    job = prepared.job
    solution = solution if is_pooled else without_curvature(solution)
    score, *by_row, curvature = detail(prepared.problem, analysis.method, solution)
    score, (corrected, penalty_shares) = job.narrowed_score(to_numpy(score)), job.data_rows(by_row)
    if analysis.units.cluster is not None:
        corrected = corrected[: analysis.units.cluster.max() + 1]
    if cause := failure(analysis, mask, Status(int(score.status))):
        of_other_fits = (*analysis.separations, *analysis.lowered.cautions)
        raise FitError(" ".join([f"{formula!r} could not be fitted: {cause}.", *of_other_fits]))
    is_explained = checks.EXPLAIN_DISAGREEMENT & analysis.findings.keys()
    fitted = Fitted(
        analysis.sample,
        analysis.lowered,
        Weighted(analysis.units, analysis.weighting),
        analysis.shown,
        analysis.columns(mask),
        functools.partial(predictions.residuals, analysis, score.theta),
        functools.partial(predictions.hazard_fault, analysis, score.theta),
        penalty_shares,
        None if is_explained else analysis.agreement,
    )
    found = checks.run(checks.OF_FITS, fitted).values()
    for caution in (*analysis.separations, *analysis.cautions, *found):
        warn(caution)
    influence = corrected @ job.narrowed(np.asarray(solution.to_theta).T)
    return Chosen(analysis, mask, score, influence, job.narrowed_matrix(to_numpy(curvature)))


class Fit(Reporting):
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

    _pooled: Pooled | None = None  # the coefficients, if they are pooled over imputations

    def __init__(self, candidate: Chosen, formula: str, terms: tuple[str, ...]) -> None:
        analysis, mask, score, self._influence, _ = candidate
        super().__init__(analysis, mask)
        self._theta, mask, reading = score.theta, analysis.estimated(mask), analysis.reading
        self.formula, self.terms, self.criterion = formula, terms, analysis.method.criterion
        self.nobs = len(reading.timed.rows) if reading.follow_up else int(reading.frequency.sum())
        self.n_dropped = reading.kept.n_dropped
        value, loss, penalty = map(float, score[:3])
        cov = score.cov[np.ix_(mask, mask)]
        self.score = Score(value, loss, penalty, score.theta[mask], cov, Status.OK)
        names = analysis.parameter_names(mask)
        self.params = pd.Series(self.score.theta, names, copy=True)
        self.bse = pd.Series(np.sqrt(np.maximum(np.diagonal(cov), 0)), names)

    @property
    def pvalues(self) -> pd.Series:
        """Each estimate's two-sided p-value, from the normal distribution or, if pooled, from t."""
        below = -(self.params / self.bse).abs()
        return 2 * (ndtr(below) if self._pooled is None else stdtr(self._pooled.df, below))

    @property
    def weights(self) -> pd.Series:
        """Each row's final weight: sampling, treatment and censoring together.

        With `Surv`, a treatment that is fixed gives each person's weight at entry, and one that
        changes a weight for each period. With `regimes`, a row has a weight for each regime that it
        follows.
        """
        shown = self._analysis.shown.weighted
        weights = shown.weighting.weights / shown.frequency
        return self._by_row(weights[:, None], ["weight"])["weight"]

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, after any truncation."""
        labels = self._assigned_arms().labels
        return self._by_row(self._analysis.shown.weighted.weighting.report.propensity, labels)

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
        margin = self.bse * effects.critical_value(alpha, getattr(self._pooled, "df", np.inf))
        return pd.concat([self.params - margin, self.params + margin], axis=1)

    @with_options(OF_RESULTS)
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a plain table.

        Returns
        -------
        pandas.DataFrame
            A row for each `term`, with its `estimate`, `std_error`, `lower`, `upper` and `p_value`.
            With imputations, it has Rubin's `df` too, and the `missing_information`: the share of
            the variance that the missing values add.
        """
        limits = self.conf_int(alpha)
        table = {"estimate": self.params, "std_error": self.bse, "lower": limits[0]}
        table |= {"upper": limits[1], "p_value": self.pvalues}
        if (pooled := self._pooled) is not None:
            table |= {"df": pooled.df, "missing_information": pooled.missing_information}
        return pd.DataFrame(table).rename_axis("term").reset_index()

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
        analysis, arms = self._analysis, self._analysis.sample.exposed.arms
        if not analysis.has_the_users_rows:
            raise InputError("Here a mean depends on the time. Use survival() or effects().")
        if frame is None:
            index, means = None, predictions.row_means(analysis, self._theta, analysis.units.x)
        else:
            index, means = predictions.of_new_rows(analysis, self._theta, self._mask, frame)
        names = pd.Index(list(arms.labels) if arms else ["mean"])
        if means.shape[-1] > 1:
            categories = analysis.reading.response.categories or range(means.shape[-1])
            names = pd.MultiIndex.from_product([names, categories], names=["arm", "category"])
        means = means.reshape(len(means), -1)
        return self._by_row(means, names) if index is None else pd.DataFrame(means, index, names)

    def diagnostics(self) -> Diagnostics:
        """Tables for judging the weights.

        Returns
        -------
        Diagnostics
            Effective sample sizes, the largest weights, balance, and the weights in each period.
        """
        return diagnostics(self._analysis)

    def baseline_table(self, columns: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The people of each arm, before and after weighting, as a paper's first table shows them.

        In a history, the arms, the values and the weights are those of each person's first row.

        Parameters
        ----------
        columns
            Any columns of the data. By default, those that the confounders read.

        Returns
        -------
        pandas.DataFrame
            A row for each `variable` and `statistic`: the count, which after weighting is the
            effective one, a number's mean and SD, each level's percentage, and the share missing.
            The other columns are each arm `before` and `after`, with the standardised differences.
        """
        return baseline_table(self._tables, columns)

    @with_options(OF_RESULTS)
    def kaplan_meier(
        self, times: Times = None, *, at: Treatments = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Weighted Kaplan-Meier estimates or, with a competing event, Aalen-Johansen's.

        They use no formula: each treatment's is from those who keep to it. The intervals are robust
        ones, which treat the weights as known. For the ATE, that tends to make them too wide.

        Returns
        -------
        pandas.DataFrame
            A row for each `time` and `arm`, whose `quantity` is `"survival"` or `"incidence"`. It
            has the `estimate`, `std_error`, `lower` and `upper`, and the unweighted numbers
            `at_risk` then and of `events` so far.
        """
        question = self._question("survival", times=times, at=at, alpha=alpha)
        return observed.kaplan_meier(self._tables, question)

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
        return free_matrices(fit_shared(job), self._mask)

    @with_options(OF_RESULTS)
    def summary(self, alpha: float = 0.05) -> Summary:
        """What was read from the data, how it was weighted, the criterion and the coefficients.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        table, pooled = self.to_frame(alpha), self._pooled
        return fit_summary(self._analysis, self.formula, self.score, table, alpha, pooled)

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
        arms = self._assigned_arms()
        shown = (
            arms.position(arm) if arm is not None else -1 if arms.treated is None else arms.treated
        )
        each = [own.shown.weighted for own in self._tables]
        values = np.concatenate([own.weighting.report.propensity[:, shown] for own in each])
        named = pd.Series(values, name=f"{arms.column} = {arms.labels[shown]}")
        return plots.overlap(named, np.array([own.units.arm for own in each]), arms.labels, ax)

    @with_options(OF_RESULTS)
    def plot_balance(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the confounders' standardised differences, before and after weighting.

        For a dose they are correlations, and for a history the means over its periods.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        is_dose = self._analysis.reading.treatments[0].arms is None
        return plots.balance(self.diagnostics().balance, is_dose, ax)

    @with_options(OF_RESULTS)
    def plot_weights(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the mean and the spread of the weights in each period, or for a dose their
        histogram.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if self._analysis.shown.by_period is None:
            raise InputError("plot_weights() is for a dose or a history. Use plot_overlap().")
        each = [own.shown.by_period.ratios() for own in self._tables if own.shown.by_period]
        ratios = {t: np.concatenate([own[t] for own in each if t in own]) for t in each[0]}
        return curves.weights(ratios, self._analysis.reading.coding.clock, ax)

    def _answer(self, question: Question) -> pd.DataFrame:
        return question.table(self._estimates(question))

    def _estimates(self, question: Question) -> dict[str, effects.Estimate]:
        predictions.check_extrapolation(
            self._analysis, self._theta, question.columns, question.measure
        )
        return question.estimates(self._theta, self._influence)

    def _assigned_arms(self) -> ArmLabels:
        if (arms := self._analysis.sample.exposed.arms) is None:
            raise InputError(
                "A dose or a history has no one propensity. See weights, diagnostics() and "
                "plot_weights()."
            )
        return arms

    def _by_row(self, values: np.ndarray, names: Any) -> pd.DataFrame:
        """In the data's own order."""
        shown, names = self._analysis.shown, names if isinstance(names, pd.Index) else [*names]
        table = pd.DataFrame(values, shown.row_labels(), names)
        return table.iloc[np.argsort(shown.positions, kind="stable")].copy()
