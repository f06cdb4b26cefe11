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
from jaxic._base.errors import FitError, InputError, check_between, check_count, warn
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
        Each set of `terms` that was chosen, with its `count` and `rate`, the commonest first. A
        list of families adds its `family`.
    inclusion
        The share of resamples that chose each term.
    params
        A row of estimates for each resample, which is zero where a term was left out, and minus
        infinity where a step of a baseline hazard had no events. With a list of families, each has
        columns of its own, which are NaN where another was chosen.
    n_failed
        The resamples in which nothing could be fitted. They are in no rate or interval.
    """

    def __init__(
        self,
        each: dict[Any, tuple[FittedAnalysis, Resampled]],
        best: tuple[str, ...],
        names: list[str],
    ) -> None:
        values = np.array([resampled.value for _, resampled in each.values()])
        ok, self._best, self._parts = np.isfinite(values).any(0), best, []
        chosen, params, sets = Counter[Any](), [], []
        for k, (label, (analysis, resampled)) in enumerate(each.items()):
            if not len(won := np.flatnonzero(ok & (values.argmin(0) == k))):
                continue
            self._parts.append((analysis, resampled, won))
            sets.append(resampled.sets[won])
            chosen.update((label, (*itertools.compress(names, row),)) for row in sets[-1])
            shown = analysis.estimated(np.ones(resampled.theta.shape[1], bool))
            own = pd.DataFrame(resampled.theta[won][:, shown], won, analysis.parameter_names(shown))
            params.append(own if label is None else own.add_prefix(f"{label}: "))
        analysis, resampled, won = self._parts[0]
        super().__init__(analysis, np.asarray(resampled.theta[won].any(0)))
        self.n_failed, self._has_families = int((~ok).sum()), [*each] != [None]
        rows = [(*key, count) for key, count in chosen.most_common()]
        self.models = pd.DataFrame(rows, columns=["family", "terms", "count"])
        self.models = self.models.iloc[:, 0 if self._has_families else 1 :].copy()
        self.models["rate"] = self.models["count"] / ok.sum()
        self.inclusion = pd.Series(np.concatenate(sets).mean(0), names, name="rate")
        self.params = params[0] if len(params) == 1 else pd.concat(params).sort_index()

    @with_options(OF_RESULTS)
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`Fit.to_frame` over the resamples, for every term that any of them chose.

        Returns
        -------
        pandas.DataFrame
            Its `p_value` is twice the smaller share of estimates on one side of zero, zero
            included.
        """
        if self._has_families:
            raise InputError(
                "A coefficient means another thing in each family, so it has no one interval. Use "
                "effects(), survival() or restricted_mean()."
            )
        draws = self.params.loc[:, self.params.any()].replace(-np.inf, np.nan)
        found = effects.percentile_figures(
            draws.to_numpy(), draws.mean().to_numpy(), check_between("alpha", alpha, 0, 1)
        )
        fewer = np.minimum((draws <= 0).sum(), (draws >= 0).sum()).to_numpy()
        p_values = np.minimum(1, 2 * (fewer + 1) / (len(draws) + 1))
        return pd.DataFrame({"term": draws.columns.tolist(), **found, "p_value": p_values})

    def _answer(self, question: Question) -> pd.DataFrame:
        def draws(analysis: FittedAnalysis, resampled: Resampled, won: np.ndarray) -> np.ndarray:
            def member_in(k: int) -> np.ndarray:
                return resampled.population(analysis.units, analysis.weighting.member, won[k])

            thetas, is_first = resampled.theta[won], analysis is self._analysis
            own = question if is_first else question.of(analysis, analysis.columns(thetas.any(0)))
            return own.draws(thetas, member_in)

        return question.from_resamples(np.concatenate([draws(*part) for part in self._parts]))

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
        if self._analysis.has_effects:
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
    families: dict[Any, tuple[FittedAnalysis, Plan]], best: tuple[str, ...], n: int, seed: int
) -> Bootstrap:
    """Every family has the same resamples, so each resample chooses among them all."""
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    each = {}
    for label, (analysis, plan) in families.items():
        names, width = plan.space.names, len(analysis.names(lambda *_: ""))
        size = n * len(families) * (8 * width + len(names) + 300)
        check_fits(f"The results of n = {n:,} resamples", size)
        excluded = functools.partial(unidentified, analysis)
        given = (analysis.model, analysis.units, analysis.method, plan, excluded)
        each[label] = analysis, resample(*given, n, seed)
    statuses = np.array([resampled.status for _, resampled in each.values()])
    if len(failures := statuses[0, statuses.all(0)]):
        cause = commonest(failures)
        found = f"{len(failures):,} of {n:,} resamples failed, most often because {cause.message}."
        found += rare_levels(analysis) if cause == Status.NO_OVERLAP else ""
        if n - len(failures) < 2:
            raise FitError(found)
        warn(f"{found} The rates and intervals are from the rest.")
    return Bootstrap(each, best, names)
