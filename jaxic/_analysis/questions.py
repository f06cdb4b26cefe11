"""One call of `effects` or `survival`, answered from a fit or from its resamples."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis import effects
from jaxic._analysis.averages import Population
from jaxic._analysis.effects import Estimate, Figures
from jaxic._analysis.shared import Analysis, FittedAnalysis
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
        analysis: Analysis,
        columns: np.ndarray,
        quantity: Quantity,
        *,
        contrast: str = "difference",
        times: Times = None,
        at: Treatments = None,
        reference: Hashable = None,
        by: str | None = None,
        compare: bool = False,
        alpha: float = 0.05,
    ) -> None:
        self._analysis, self.columns, self.by = analysis, columns, by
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
        self.level = levels.get(quantity, quantity)
        self.scenarios = analysis.design.exposure.scenarios(analysis.sample, columns, at)
        self._contrasts = {
            name: effects.checked_contrast(scale, reference, self.scenarios)._replace(
                of_risks=quantity == "survival"
            )
            for name, scale in (_CONTRASTS.get(quantity) or {str(contrast): contrast}).items()
        }
        is_fitted = isinstance(analysis, FittedAnalysis)
        member = analysis.weighting.member if is_fitted else analysis.units.weight  # type: ignore[attr-defined]
        self.subgroups, self.groups = effects.subgroups(analysis, by, member)
        if compare and len(self.subgroups or ()) < 2:
            raise InputError("compare=True sets subgroups against each other, so it needs by=.")
        for name, own in [*self._contrasts.items()] if compare else ():
            self._contrasts[name + effects.ACROSS] = own._replace(across=True)
        # Another table would choose doses and times of its own.
        if at is None and analysis.reading.treatments[0].arms is None:
            at = [*self.scenarios.labels]
        times = measure.times if times is None and quantity == "survival" else times
        self.arguments: dict[str, Any] = {
            "quantity": quantity, "contrast": contrast, "times": times, "at": at,
            "reference": reference, "by": by, "compare": compare, "alpha": alpha,
        }  # fmt: skip

    def of(self, analysis: Analysis, columns: np.ndarray | None = None) -> "Question":
        """The same question, of another table or family."""
        if analysis is self._analysis and columns is None:
            return self
        other = Question(analysis, self.columns if columns is None else columns, **self.arguments)
        other.check_rows(self.rows)
        return other

    @property
    def rows(self) -> dict[str, Any]:
        """The labels that its table is made of."""
        return {"subgroups": self.subgroups, "times": self.measure.times}

    @property
    def names(self) -> list[str]:
        """Of its quantities."""
        return [self.level, *self._contrasts]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its averages."""
        measure, kind = self.measure, self._analysis.reading.response.kind
        entries = len(measure.categories or ()) or kind.n_entries
        return (
            self.groups.shape[1],
            len(measure.by_time["period"]),
            len(self.scenarios.labels),
            entries,
        )

    def check_rows(self, wanted: dict[str, Any]) -> None:
        for name, labels in wanted.items():
            if self.rows[name] != labels:
                remedy = " Ask survival() for times of your own." * (name == "times")
                raise InputError(f"The {name} to report differ from table to table.{remedy}")

    @functools.cached_property
    def _population(self) -> Population:
        assert isinstance(self._analysis, FittedAnalysis)
        return Population(self._analysis, self.columns, self.scenarios, self.measure, self.groups)

    def estimates(self, theta: np.ndarray, influence: np.ndarray) -> dict[str, Estimate]:
        """With standard errors by the delta method. `influence` is each draw's, on theta."""
        return self.from_influence(*self._population.estimates(theta, influence))

    def from_influence(self, averages: np.ndarray, draws: Any) -> dict[str, Estimate]:
        """`draws` gives arrays whose squares add up to the variances of the `averages`."""
        contrasts = self._contrasts
        maps: list[Any] = [np.asarray, *(own.linearised(averages) for own in contrasts.values())]
        squares = sum(np.array([np.sum(of(some) ** 2, axis=0) for of in maps]) for some in draws)
        values = [self.shown(averages), *(own.gaps(averages)[0] for own in contrasts.values())]
        return dict(zip(self.names, map(Estimate, values, np.sqrt(squares)), strict=True))

    def figures(self, estimates: dict[str, Estimate]) -> dict[str, Figures]:
        limits = self.measure.limits or self._analysis.reading.response.kind.limits
        figures = {self.level: effects.mean_figures(estimates[self.level], limits, self.alpha)}
        for name, contrast in self._contrasts.items():
            figures[name] = effects.contrast_figures(contrast, estimates[name], limits, self.alpha)
        return figures

    def table(self, estimates: dict[str, Estimate]) -> pd.DataFrame:
        self._warn_if_alike(estimates[next(iter(self._contrasts))].value)
        return self.tidy(self.figures(estimates))

    def draws(self, thetas: np.ndarray, member_in: Callable[[int], np.ndarray]) -> np.ndarray:
        """The averages at each theta, over the population of that resample."""
        return self._population.in_resamples(thetas, member_in)

    def from_resamples(self, draws: np.ndarray) -> pd.DataFrame:
        """With their average, spread and percentile interval."""
        if lacking := np.isnan(draws).reshape(len(draws), -1).any(1).sum():
            warn(
                f"{lacking:,} resamples have nobody in some subgroup, whose figures are from the "
                "rest."
            )
        averages = np.nanmean(draws, axis=0)
        shown = (self.shown(draws), self.shown(averages))
        figures = {self.level: effects.percentile_figures(*shown, self.alpha)}
        for name, contrast in self._contrasts.items():
            gaps = contrast.gaps(draws)[0]
            is_defined = ~np.isnan(gaps).all(0)
            gaps = np.where(is_defined, gaps, 0.0)
            centre = contrast.reported(np.nanmean(gaps, axis=0))
            found = effects.percentile_figures(contrast.reported(gaps), centre, self.alpha)
            figures[name] = {k: np.where(is_defined, v, np.nan) for k, v in found.items()}
        self._warn_if_alike(next(iter(self._contrasts.values())).gaps(averages)[0])
        return self.tidy(figures)

    def shown(self, values: np.ndarray) -> np.ndarray:
        return 1 - values if self.level == "survival" else values

    def _warn_if_alike(self, gaps: np.ndarray) -> None:
        if self.by is not None:
            effects.warn_of_alike_subgroups(self._analysis, self.columns, self.by, gaps)

    def tidy(self, figures: dict[str, Figures]) -> pd.DataFrame:
        reference = next(iter(self._contrasts.values())).reference
        table = effects.tidy(
            self.measure, self.scenarios.labels, self.subgroups, reference, figures
        )
        # In long data, the quantity "mean" alone would not tell a risk from a hazard.
        if self.level == "mean" and self.measure.times is not None:
            table["measure"] = self.measure.name
        table.attrs["measure"] = self.measure.name
        return table
