"""How stable a selection is, and estimates that allow for it."""

import functools
import itertools
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._analysis import effects
from jaxic._analysis.failures import rare_levels
from jaxic._analysis.questions import Question
from jaxic._analysis.ranking import unidentified
from jaxic._analysis.reporting import Reporting
from jaxic._analysis.shared import FittedAnalysis
from jaxic._analysis.summaries import joined
from jaxic._base.documentation import with_options
from jaxic._base.errors import FitError, check_between, check_count, warn
from jaxic._base.memory import check_fits
from jaxic._base.options import OF_RESULTS
from jaxic._base.status import Status, commonest
from jaxic._report import plots
from jaxic._report.text import Summary, page
from jaxic._runtime.precision import in_float64
from jaxic._search.strategies import Plan
from jaxic._simulation.bootstrap import Resampled, resample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bootstrap(Reporting):
    """A selection repeated on resamples, from `Selection.bootstrap`.

    Its intervals allow for the choice of the model.

    Attributes
    ----------
    models
        Each set of `terms` that was chosen, with its `count` and `rate`, the commonest first.
    inclusion
        The share of resamples that chose each term.
    params
        A row of estimates for each resample, which is zero where a term was left out, and minus
        infinity where a step of a baseline hazard had no events.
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
        super().__init__(analysis, resampled.theta[ok].any(0))
        self._best, self._resampled = best, resampled
        self.n_failed = int((~ok).sum())
        chosen = Counter(tuple(itertools.compress(names, row)) for row in resampled.sets[ok])
        self.models = pd.DataFrame(chosen.most_common(), columns=["terms", "count"])
        self.models["rate"] = self.models["count"] / ok.sum()
        self.inclusion = pd.Series(resampled.sets[ok].mean(0), names, name="rate")
        shown = analysis.estimated(np.ones_like(self._mask))
        theta = resampled.theta[ok][:, shown]
        self.params = pd.DataFrame(theta, np.flatnonzero(ok), analysis.parameter_names(shown))

    @with_options(OF_RESULTS)
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`Fit.to_frame` over the resamples, for every term that any of them chose.

        Returns
        -------
        pandas.DataFrame
            Its `p_value` is twice the smaller share of estimates on one side of zero, zero
            included.
        """
        draws = self.params.loc[:, self.params.any()].replace(-np.inf, np.nan)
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
        if self._analysis.reading.response.kind.has_mean:
            tables.append(self.effects())
        title = (
            f"Selection repeated on {len(self.params):,} resamples ({self.n_failed:,} more failed)"
        )
        notes = ["The 95% intervals allow for model selection."]
        if self._analysis.reading.request.learners:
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


@in_float64
def bootstrap_selection(
    analysis: FittedAnalysis, best: tuple[str, ...], plan: Plan, n: int, seed: int
) -> Bootstrap:
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    check_fits(
        f"n = {n:,} resamples",
        n
        * (
            8 * plan.space.masks(np.zeros((1, len(plan.space.names)), bool)).shape[1]
            + len(plan.space.names)
            + 300
        ),
    )
    excluded = functools.partial(unidentified, analysis)
    resampled = resample(analysis.model, analysis.units, analysis.method, plan, excluded, n, seed)
    failures = resampled.status[resampled.status != Status.OK]
    if len(failures):
        cause = commonest(failures)
        found = f"{len(failures):,} of {n:,} resamples failed, most often because {cause.message}."
        found += rare_levels(analysis) if cause == Status.NO_OVERLAP else ""
        if n - len(failures) < 2:
            raise FitError(found)
        warn(f"{found} The rates and intervals are from the rest.")
    return Bootstrap(analysis, best, plan.space.names, resampled)
