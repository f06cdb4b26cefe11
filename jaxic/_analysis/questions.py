"""One call of `effects` or `survival`, answered from a fit or from its resamples."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import effects
from jaxic._analysis.averages import Population
from jaxic._analysis.effects import Figures
from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.errors import InputError, check_between, warn
from jaxic._base.protocols import Times, Treatments
from jaxic._designs.measures import Measure

RISK_CONTRASTS = {"risk_difference": "difference", "risk_ratio": "ratio"}


class Question:
    """A measure under each scenario, and its contrasts with the reference.

    `level` is the `quantity` of the measure's own rows, and `contrasts` maps each other quantity to
    its scale. Rows of the quantity "survival" hold one minus the measure.
    """

    def __init__(
        self,
        analysis: FittedAnalysis,
        mask: np.ndarray,
        measure: Measure,
        level: str,
        contrasts: dict[str, str],
        *,
        at: Treatments,
        reference: Hashable,
        by: str | None,
        alpha: float,
    ) -> None:
        self._analysis, self._mask, self._level, self.by = analysis, mask, level, by
        self.measure, self.alpha = measure, check_between("alpha", alpha, 0, 1)
        self.at, self.scenarios = at, analysis.design.scenarios(mask, at)
        self._contrasts = {
            name: effects.checked_contrast(scale, reference, self.scenarios)
            for name, scale in contrasts.items()
        }
        self._subgroups, groups = effects.subgroups(analysis, by)
        self._population = Population(analysis, self.scenarios, measure, groups)

    @classmethod
    def of_effects(
        cls, analysis: FittedAnalysis, mask: np.ndarray, contrast: str, **options: Any
    ) -> "Question":
        return cls(
            analysis, mask, analysis.design.measure(), "mean", {contrast: contrast}, **options
        )

    @classmethod
    def of_survival(
        cls, analysis: FittedAnalysis, mask: np.ndarray, times: Times, **options: Any
    ) -> "Question":
        measure = analysis.design.risks(times)
        if analysis.design.response.kind.limits[0] < 0:
            raise InputError(
                "survival() needs hazards that cannot be negative, as family='binomial' gives."
            )
        return cls(
            analysis,
            mask,
            measure,
            "incidence" if measure.is_incidence else "survival",
            RISK_CONTRASTS,
            **options,
        )

    @classmethod
    def of_time_free(
        cls, analysis: FittedAnalysis, mask: np.ndarray, until: Any, **options: Any
    ) -> "Question":
        if np.ndim(until) or until is None:
            raise InputError(f"until must be one time, not {until!r}.")
        measure, contrasts = analysis.design.time_free(until), {"difference": "difference"}
        return cls(analysis, mask, measure, "restricted_mean", contrasts, **options)

    def from_fit(self, theta: np.ndarray, influence: np.ndarray) -> pd.DataFrame:
        """With standard errors by the delta method. `influence` is each row's, on theta."""
        averages, contrasts = self._population.averages(theta), self._contrasts
        limits = self.measure.limits or self._analysis.design.response.kind.limits
        maps: list[Any] = [
            np.asarray,
            *(contrast.linearised(averages) for contrast in contrasts.values()),
        ]
        error, *others = self._population.errors(theta, influence, averages, maps)
        figures = {
            self._level: effects.mean_figures(self._shown(averages), error, limits, self.alpha)
        }
        for (name, contrast), own in zip(contrasts.items(), others, strict=True):
            figures[name] = effects.contrast_figures(contrast, averages, own, limits, self.alpha)
        return self._table(figures, averages)

    def from_resamples(
        self, thetas: np.ndarray, member_in: Callable[[int], np.ndarray]
    ) -> pd.DataFrame:
        """With their average, spread and percentile interval."""
        draws = self._population.in_resamples(thetas, member_in)
        if lacking := np.isnan(draws).reshape(len(draws), -1).any(1).sum():
            warn(
                f"{lacking:,} resamples have nobody in some subgroup, whose figures are from the "
                "rest."
            )
        averages = np.nanmean(draws, axis=0)
        figures = {
            self._level: effects.percentile_figures(
                self._shown(draws), self._shown(averages), self.alpha
            )
        }
        for name, contrast in self._contrasts.items():
            gaps = contrast.gaps(draws)[0]
            centre = contrast.reported(np.nanmean(gaps, axis=0))
            figures[name] = effects.percentile_figures(contrast.reported(gaps), centre, self.alpha)
        return self._table(figures, averages)

    def _shown(self, values: np.ndarray) -> np.ndarray:
        return 1 - values if self._level == "survival" else values

    def _table(self, figures: dict[str, Figures], averages: np.ndarray) -> pd.DataFrame:
        contrast = next(iter(self._contrasts.values()))
        if self.by is not None:
            effects.warn_of_alike_subgroups(
                self._analysis, self._mask, self.by, contrast.gaps(averages)[0]
            )
        table = effects.tidy(
            self.measure, self.scenarios.labels, self._subgroups, contrast.reference, figures
        )
        # In long data, the quantity "mean" alone would not tell a risk from a hazard.
        if self._level == "mean" and self.measure.times is not None:
            table["measure"] = self.measure.name
        table.attrs["measure"] = self.measure.name
        return table
