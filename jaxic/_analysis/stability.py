"""How stable a selection is, and estimates that allow for it."""

import functools
import itertools
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import averages, effects
from jaxic._analysis.ranking import unidentified
from jaxic._analysis.scenarios import Scenarios, scenarios
from jaxic._analysis.shared import Shared
from jaxic._analysis.summaries import joined
from jaxic._base.choices import Contrast
from jaxic._base.errors import FitError, check_between, check_count, listing, warn
from jaxic._base.memory import check_fits
from jaxic._base.status import Status, commonest
from jaxic._report import plots
from jaxic._report.text import Summary, page
from jaxic._runtime.precision import in_float64
from jaxic._search.strategies import Plan
from jaxic._simulation.bootstrap import Resampled, resample


class Bootstrap:
    """A selection repeated on resamples, from `Selection.bootstrap`.

    Attributes:
        models: Each set of `terms` that was chosen, with its `count` and `rate`, commonest first.
        inclusion: The share of resamples that chose each term.
        params: One row of estimates a resample, zero where a term was left out.
        n_failed: Resamples in which nothing could be fitted. They are in no rate or interval.
    """

    def __init__(
        self, shared: Shared, best: tuple[str, ...], names: list[str], resampled: Resampled
    ) -> None:
        ok = resampled.status == Status.OK
        self._shared, self._best, self._resampled = shared, best, resampled
        self.n_failed = int((~ok).sum())
        chosen = Counter(tuple(itertools.compress(names, row)) for row in resampled.sets[ok])
        self.models = pd.DataFrame(chosen.most_common(), columns=["terms", "count"])
        self.models["rate"] = self.models["count"] / ok.sum()
        self.inclusion = pd.Series(resampled.sets[ok].mean(0), names, name="rate")
        self.params = pd.DataFrame(resampled.theta[ok], np.flatnonzero(ok), shared.parameter_names)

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
        """`Fit.effects` over the resamples: their average, spread and percentile interval."""
        check_between("alpha", alpha, 0, 1)
        shared, ever_free = self._shared, self.params.to_numpy().any(0)
        plan = scenarios(shared, ever_free, at)
        checked = effects.checked_contrast(contrast, reference, plan)
        labels, groups = effects.subgroups(shared, by)
        means = self._means(plan, groups)
        gaps = checked.gaps(means)[0]
        if by is not None:
            effects.warn_of_alike_subgroups(shared, ever_free, by, np.nanmean(gaps, axis=0))

        def figures(draws: np.ndarray, centre: np.ndarray) -> effects.Figures:
            lower, upper = np.nanquantile(
                draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull"
            )
            spread = np.nanstd(draws, axis=0, ddof=1)
            return {"estimate": centre, "std_error": spread, "lower": lower, "upper": upper}

        quantities = {
            "mean": figures(means, np.nanmean(means, axis=0)),
            contrast: figures(checked.reported(gaps), checked.reported(np.nanmean(gaps, axis=0))),
        }
        return effects.tidy(
            shared, plan, labels, checked.reference, quantities, effects.reported_periods(shared)
        )

    def _means(self, plan: Scenarios, groups: np.ndarray) -> np.ndarray:
        """Each over the resample's own population; NaN where that lacks a subgroup."""
        shared, resampled, means = self._shared, self._resampled, []
        family = averages.family_with_mean(shared)
        for index in self.params.index:
            member = resampled.population(shared.units, shared.weighting.member, index)
            values = averages.predicted(shared, family, resampled.theta[index], plan.x).value
            values = averages.risks_so_far(values) if shared.sample.ends_at_event else values
            with np.errstate(invalid="ignore"):
                means.append(averages.averaged(values, plan, member, groups))
        if lacking := np.isnan(means).reshape(len(means), -1).any(1).sum():
            warn(
                f"{lacking:,} resamples have nobody in some subgroup, whose figures are from the "
                "rest."
            )
        return np.array(means)

    def summary(self, top: int = 5) -> Summary:
        models = self.models.head(top)
        tables = [
            models.assign(terms=models["terms"].map(joined)),
            self.inclusion.rename_axis("term").reset_index(),
        ]
        if averages.has_mean(self._shared):
            tables.append(self.effects())
        title = (
            f"Selection repeated on {len(self.params):,} resamples ({self.n_failed:,} more failed)"
        )
        notes = ["The 95% intervals allow for model selection."]
        if self._shared.sample.request.learners:
            notes.append(
                "The learners are not refitted: each row keeps its out-of-fold predictions."
            )
        return page(title, (), tables, notes)

    def plot_inclusion(self, *, ax: Any = None) -> Any:
        """How often each term was chosen."""
        return plots.inclusion(self.inclusion, self._best, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@in_float64
def bootstrap_selection(
    shared: Shared, best: tuple[str, ...], plan: Plan, n: int, seed: int
) -> Bootstrap:
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    check_fits(
        f"n = {n:,} resamples", n * (8 * len(shared.parameter_names) + len(plan.space.names) + 300)
    )
    excluded = functools.partial(unidentified, shared)
    resampled = resample(shared.model, shared.units, shared.method, plan, excluded, n, seed)
    failures = resampled.status[resampled.status != Status.OK]
    if len(failures):
        cause = commonest(failures)
        found = f"{len(failures):,} of {n:,} resamples failed, most often because {cause.message}."
        found += (
            _rare_confounders(shared) if cause == Status.NO_OVERLAP and shared.sample.arms else ""
        )
        if n - len(failures) < 2:
            raise FitError(found)
        warn(f"{found} The rates and intervals are from the rest.")
    return Bootstrap(shared, best, plan.space.names, resampled)


def _rare_confounders(shared: Shared) -> str:
    """A level with k rows in an arm is missing from that arm in a share exp(-k) of resamples."""
    sample, units = shared.sample, shared.units
    levels = [(name, rows) for _, name, rows in sample.first_levels]
    for name, values in zip(sample.block_names["propensity"], np.transpose(units.z), strict=True):
        if len(distinct := np.unique(values)) == 2:
            levels.append((name, min((values == value for value in distinct), key=np.sum)))
    fewest = {name: np.bincount(units.arm, rows * shared.counts).min() for name, rows in levels}
    if not (rare := sorted((name for name in fewest if fewest[name] <= 5), key=fewest.__getitem__)):
        return ""
    return f" Some arm has five rows or fewer with {listing(rare, 4)}: merge or drop such a level."
