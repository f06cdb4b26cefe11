"""How stable a selection is, and estimates that allow for it."""

import functools
import itertools
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import averages
from jaxic._analysis.fit import Fit, has_mean
from jaxic._analysis.ranking import unidentified
from jaxic._analysis.summaries import joined
from jaxic._base.choices import Contrast
from jaxic._base.errors import FitError, check_between, check_count, warn
from jaxic._base.status import Status, commonest
from jaxic._frames import effects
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

    def __init__(self, best: Fit, names: list[str], resampled: Resampled) -> None:
        ok = resampled.status == Status.OK
        self._best, self._resampled = best, resampled
        self.n_failed = int((~ok).sum())
        chosen = Counter(tuple(itertools.compress(names, row)) for row in resampled.sets[ok])
        self.models = pd.DataFrame(chosen.most_common(), columns=["terms", "count"])
        self.models["rate"] = self.models["count"] / ok.sum()
        self.inclusion = pd.Series(resampled.sets[ok].mean(0), names, name="rate")
        self.params = pd.DataFrame(
            resampled.theta[ok], np.flatnonzero(ok), best._shared.parameter_names
        )

    def effects(
        self, contrast: Contrast = "difference", *, reference: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """`Fit.effects` over the resamples: their average, spread and percentile interval."""
        self._best._require_mean()
        check_between("alpha", alpha, 0, 1)
        arms = self._best._shared.sample.arms
        checked = effects.checked_contrast(contrast, reference, arms)
        means = self._means(np.ones((self._best.nobs, 1)))
        scaled = checked.scaled(means)[0]
        gaps = scaled - scaled[..., [checked.reference]]
        draws = (means, checked.reported(gaps))
        figures: dict[str, Any] = {
            "estimate": (means.mean(0), checked.reported(gaps.mean(0))),
            "std_error": [each.std(0, ddof=1) for each in draws],
        }
        for name, share in (("lower", alpha / 2), ("upper", 1 - alpha / 2)):
            figures[name] = [np.quantile(each, share, axis=0, method="weibull") for each in draws]
        return effects.tidy_effects(arms, checked, [None], figures)

    @in_float64
    def _means(self, groups: np.ndarray) -> np.ndarray:
        """(resamples, G, H), each over the resample's own population."""
        shared, resampled, means = self._best._shared, self._resampled, []
        for index in self.params.index:
            member = resampled.members(shared.model, shared.units, shared.weighting.member, index)
            fitted = averages.predicted(shared, resampled.theta[index], shared.units.x).value
            means.append((groups.T * member) @ fitted / (member @ groups)[:, None])
        return np.array(means)

    def summary(self, top: int = 5) -> Summary:
        models = self.models.head(top)
        tables = [
            models.assign(terms=models["terms"].map(joined)),
            self.inclusion.rename_axis("term").reset_index(),
        ]
        if has_mean(self._best._shared):
            tables.append(self.effects())
        title = (
            f"Selection repeated on {len(self.params):,} resamples ({self.n_failed:,} more failed)"
        )
        return page(title, (), tables, ["The 95% intervals allow for model selection."])

    def plot_inclusion(self, *, ax: Any = None) -> Any:
        """How often each term was chosen."""
        return plots.inclusion(self.inclusion, self._best.terms, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@in_float64
def bootstrap_selection(best: Fit, plan: Plan, n: int, seed: int) -> Bootstrap:
    check_count("n", n, 2)
    check_count("seed", seed, 0)
    shared = best._shared
    excluded = functools.partial(unidentified, shared)
    resampled = resample(shared.model, shared.units, shared.method, plan, excluded, n, seed)
    failures = resampled.status[resampled.status != Status.OK]
    if len(failures):
        cause = commonest(failures)
        found = f"{len(failures):,} of {n:,} resamples failed, most often because {cause.message}."
        if n - len(failures) < 2:
            raise FitError(found)
        warn(f"{found} The rates and intervals are from the rest.")
    return Bootstrap(best, plan.space.names, resampled)
