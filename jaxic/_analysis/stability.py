"""How stable a selection is, and estimates that allow for it."""

import functools
import itertools
from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._analysis import averages, effects, figures
from jaxic._analysis.questions import Question
from jaxic._analysis.ranking import unidentified
from jaxic._analysis.shared import FittedAnalysis
from jaxic._analysis.summaries import joined
from jaxic._base.choices import Contrast
from jaxic._base.documentation import with_options
from jaxic._base.errors import FitError, check_between, check_count, warn
from jaxic._base.memory import check_fits
from jaxic._base.options import OF_RESULTS
from jaxic._base.protocols import Time, Times, Treatments
from jaxic._base.status import Status, commonest
from jaxic._report import plots
from jaxic._report.text import Summary, page
from jaxic._runtime.precision import in_float64
from jaxic._search.strategies import Plan
from jaxic._simulation.bootstrap import Resampled, resample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bootstrap:
    """A selection repeated on resamples, from `Selection.bootstrap`.

    Its intervals allow for the choice of the model.

    Attributes
    ----------
    models
        Each set of `terms` that was chosen, with its `count` and `rate`, the commonest first.
    inclusion
        The share of resamples that chose each term.
    params
        A row of estimates for each resample, which is zero where a term was left out.
    n_failed
        The resamples in which nothing could be fitted. They are in no rate or interval.
    """

    def __init__(
        self,
        analysis: FittedAnalysis,
        best: tuple[str, ...],
        names: list[str],
        resampled: Resampled,
    ) -> None:
        ok = resampled.status == Status.OK
        self._analysis, self._best, self._resampled = analysis, best, resampled
        self.n_failed = int((~ok).sum())
        chosen = Counter(tuple(itertools.compress(names, row)) for row in resampled.sets[ok])
        self.models = pd.DataFrame(chosen.most_common(), columns=["terms", "count"])
        self.models["rate"] = self.models["count"] / ok.sum()
        self.inclusion = pd.Series(resampled.sets[ok].mean(0), names, name="rate")
        self.params = pd.DataFrame(
            resampled.theta[ok], np.flatnonzero(ok), analysis.parameter_names()
        )
        self._ever_free = resampled.theta[ok].any(0)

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
        """`Fit.effects`, with the model chosen anew in each resample.

        Returns
        -------
        pandas.DataFrame
            The same table, with the resamples' average, standard deviation and percentile interval.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        return self._answer(
            Question.of_effects(self._analysis, self._ever_free, contrast, **options)
        )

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
        """`Fit.survival`, with the model chosen anew in each resample.

        Returns
        -------
        pandas.DataFrame
            The same table, with the resamples' average, standard deviation and percentile interval.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        return self._answer(Question.of_survival(self._analysis, self._ever_free, times, **options))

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
        """`Fit.restricted_mean`, with the model chosen anew in each resample.

        Returns
        -------
        pandas.DataFrame
            The same table, with the resamples' average, standard deviation and percentile interval.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        return self._answer(
            Question.of_time_free(self._analysis, self._ever_free, until, **options)
        )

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
        """`Fit.plot_effects`, with the resamples' average and percentile intervals.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        question = Question.of_effects(self._analysis, self._ever_free, contrast, **options)
        return figures.of_effects(self._analysis.design, question, self._answer(question), ax)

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
        """`Fit.plot_survival`, with the resamples' average and percentile intervals.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        options = {"at": at, "reference": None, "by": by, "alpha": alpha}
        times = self._analysis.design.plotted_times()
        question = Question.of_survival(self._analysis, self._ever_free, times, **options)
        return figures.of_survival(
            self._analysis, question, self._answer(question), kaplan_meier, ax
        )

    @with_options(OF_RESULTS)
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`Fit.to_frame` over the resamples, for every term that any of them chose.

        Returns
        -------
        pandas.DataFrame
            Its `p_value` is twice the smaller share of estimates on one side of zero, zero
            included.
        """
        draws = self.params.loc[:, self.params.any()]
        found = effects.percentile_figures(
            draws.to_numpy(), draws.mean().to_numpy(), check_between("alpha", alpha, 0, 1)
        )
        fewer = np.minimum((draws <= 0).sum(), (draws >= 0).sum()).to_numpy()
        p_values = np.minimum(1, 2 * (fewer + 1) / (len(draws) + 1))
        return pd.DataFrame({"term": draws.columns.tolist(), **found, "p_value": p_values})

    def _answer(self, question: Question) -> pd.DataFrame:
        analysis, resampled, indices = self._analysis, self._resampled, self.params.index

        def member_in(k: int) -> np.ndarray:
            return resampled.population(analysis.units, analysis.weighting.member, indices[k])

        return question.from_resamples(resampled.theta[indices], member_in)

    def summary(self, top: int = 5) -> Summary:
        """The models that were chosen most often, each term's rate, and the effects.

        Parameters
        ----------
        top
            How many models to show.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        models = self.models.head(top)
        tables = [
            models.assign(terms=models["terms"].map(joined)),
            self.inclusion.rename_axis("term").reset_index(),
        ]
        if averages.has_mean(self._analysis):
            tables.append(self.effects())
        title = (
            f"Selection repeated on {len(self.params):,} resamples ({self.n_failed:,} more failed)"
        )
        notes = ["The 95% intervals allow for model selection."]
        if self._analysis.design.request.learners:
            notes.append(
                "The learners are not refitted: each row keeps its out-of-fold predictions."
            )
        return page(title, (), tables, notes)

    @with_options(OF_RESULTS)
    def plot_inclusion(self, *, ax: "Axes | None" = None) -> Any:
        """Draw how often each term was chosen.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plots.inclusion(self.inclusion, self._best, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@in_float64
def bootstrap_selection(
    analysis: FittedAnalysis, best: tuple[str, ...], plan: Plan, n: int, seed: int
) -> Bootstrap:
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    check_fits(
        f"n = {n:,} resamples",
        n * (8 * len(analysis.parameter_names()) + len(plan.space.names) + 300),
    )
    excluded = functools.partial(unidentified, analysis)
    resampled = resample(analysis.model, analysis.units, analysis.method, plan, excluded, n, seed)
    failures = resampled.status[resampled.status != Status.OK]
    if len(failures):
        cause = commonest(failures)
        found = f"{len(failures):,} of {n:,} resamples failed, most often because {cause.message}."
        found += analysis.design.why_resamples_fail() if cause == Status.NO_OVERLAP else ""
        if n - len(failures) < 2:
            raise FitError(found)
        warn(f"{found} The rates and intervals are from the rest.")
    return Bootstrap(analysis, best, plan.space.names, resampled)
