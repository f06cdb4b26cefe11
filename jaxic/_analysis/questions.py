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
from jaxic._designs.design import Quantity

_CONTRASTS = {
    "survival": {"risk_difference": "difference", "risk_ratio": "ratio"},
    "restricted_mean": {"difference": "difference"},
}


class Question:
    """A measure under each scenario, and its contrasts with the reference.

    `quantity` names the method that asks, and `columns` marks those that the model has.
    """

    def __init__(
        self,
        analysis: FittedAnalysis,
        columns: np.ndarray,
        quantity: Quantity,
        *,
        contrast: str = "difference",
        times: Times = None,
        at: Treatments = None,
        reference: Hashable = None,
        by: str | None = None,
        alpha: float = 0.05,
    ) -> None:
        self._analysis, self._columns, self.by = analysis, columns, by
        self.measure = measure = analysis.measure(quantity, times)
        self.alpha = check_between("alpha", alpha, 0, 1)
        if quantity == "survival" and analysis.reading.response.kind.limits[0] < 0:
            raise InputError(
                "survival() needs hazards that cannot be negative, as family='binomial' gives."
            )
        # What the measure's own rows are called. Those of "survival" hold one minus the measure.
        levels = {
            "effects": "mean",
            "survival": "incidence" if measure.is_incidence else "survival",
        }
        self._level = levels.get(quantity, quantity)
        self.scenarios = analysis.design.exposure.scenarios(analysis.sample, columns, at)
        self._contrasts = {
            name: effects.checked_contrast(scale, reference, self.scenarios)
            for name, scale in (_CONTRASTS.get(quantity) or {str(contrast): contrast}).items()
        }
        self._subgroups, groups = effects.subgroups(analysis, by)
        self._population = Population(analysis, columns, self.scenarios, measure, groups)

    def from_fit(self, theta: np.ndarray, influence: np.ndarray) -> pd.DataFrame:
        """With standard errors by the delta method. `influence` is each draw's, on theta."""
        (averages, draws), contrasts = self._population.estimates(theta, influence), self._contrasts
        maps: list[Any] = [np.asarray, *(own.linearised(averages) for own in contrasts.values())]
        squares = sum(np.array([np.sum(of(some) ** 2, axis=0) for of in maps]) for some in draws)
        error, *others = np.sqrt(squares)
        limits = self.measure.limits or self._analysis.reading.response.kind.limits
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
                self._analysis, self._columns, self.by, contrast.gaps(averages)[0]
            )
        table = effects.tidy(
            self.measure, self.scenarios.labels, self._subgroups, contrast.reference, figures
        )
        # In long data, the quantity "mean" alone would not tell a risk from a hazard.
        if self._level == "mean" and self.measure.times is not None:
            table["measure"] = self.measure.name
        table.attrs["measure"] = self.measure.name
        return table
