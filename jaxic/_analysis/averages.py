"""A fitted model's predictions, averaged over the target population, and their standard errors.

The averages are one more block of the stack, downstream of theta and the nuisance fits. Arrays of
them have the axes (subgroup, time, scenario, entry of the mean).
"""

import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.errors import FitError, InputError
from jaxic._designs.design import Scenarios
from jaxic._designs.measures import Measure
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.inference import with_support
from jaxic._likelihoods.means import Means, means_at

# People times periods times scenarios. Everyone in every period could far outnumber the data's
# rows.
_CELLS_AT_ONCE = 2**17


def has_mean(analysis: FittedAnalysis) -> bool:
    units = analysis.units
    return analysis.family.mean_function is not None or (units.y.ndim == 1 and units.trials is None)


def family_with_mean(analysis: FittedAnalysis) -> IndexModel:
    if not has_mean(analysis):
        raise InputError("This outcome has no one mean to derive. Give Family(..., mean=).")
    family = analysis.family
    return with_support(family, analysis.units.y) if family.integrates_mean else family


def predicted(
    analysis: FittedAnalysis,
    family: IndexModel,
    theta: np.ndarray,
    x: np.ndarray,
    offset: Any = 0.0,
) -> Means:
    """The means at the design rows `x`, of any shape, and their slopes."""
    coefficients, extra = family.split(theta)
    eta = x @ np.atleast_2d(coefficients).T + np.asarray(offset)[..., None]
    means = means_at(
        family, eta.reshape(-1, eta.shape[-1]), np.concatenate([extra, analysis.constants])
    )
    if not np.isfinite(means.value).all():
        if family.is_smooth:
            raise FitError("For some rows, the fitted model's mean leaves the outcome's range.")
        raise FitError("The family's mean could not be computed. Give Family(..., mean=).")
    means = means._replace(by_extra=means.by_extra[..., : len(extra)])
    return Means(*(part.reshape(*x.shape[:-1], *part.shape[1:]) for part in means))


def residuals(analysis: FittedAnalysis, theta: np.ndarray) -> np.ndarray:
    """Each row's outcome less its mean, (rows, entries).

    Without a plain mean, the outcome itself.
    """
    units, family = analysis.units, analysis.family
    y = (units.y if units.trials is None else units.y / units.trials).reshape(len(units.y), -1)
    if not has_mean(analysis) or family.integrates_mean:
        return y
    x = units.x[np.arange(len(y)), units.arm]
    means = predicted(
        analysis, family, theta, x, 0.0 if units.offset is None else units.offset
    ).value
    return analysis.design.residuals(y, means)


class _Batch(NamedTuple):
    rows: np.ndarray  # of some members of the population
    pattern: np.ndarray  # each one's place in x
    x: np.ndarray  # (patterns, periods, scenarios, p)


class Population:
    """The target population under some scenarios, split by the (N, G) indicator `groups`."""

    def __init__(
        self, analysis: FittedAnalysis, scenarios: Scenarios, measure: Measure, groups: np.ndarray
    ) -> None:
        self._analysis, self._scenarios, self._measure, self._groups = (
            analysis,
            scenarios,
            measure,
            groups,
        )
        self._family, self._cluster = family_with_mean(analysis), analysis.units.cluster
        self._size = max(1, _CELLS_AT_ONCE // (scenarios.n_periods * len(scenarios.labels)))
        self._offsets = np.reshape(measure.offsets, (-1, 1))

    def averages(self, theta: np.ndarray) -> np.ndarray:
        return self.in_resamples(theta[None], lambda _: self._analysis.weighting.member)[0]

    def in_resamples(
        self, thetas: np.ndarray, member_in: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """The averages at each theta, over that resample's population.

        NaN where a subgroup is empty.
        """
        totals: list[Any] = [0.0] * len(thetas)
        for batch in self._batches():
            for k, theta in enumerate(thetas):
                shares = self._by_pattern(batch, self._shares(member_in(k))[batch.rows])
                totals[k] += np.tensordot(shares, self._values(batch, theta), (0, 0))
        return np.array(totals)

    def errors(
        self,
        theta: np.ndarray,
        on_theta: np.ndarray,
        averages: np.ndarray,
        maps: Sequence[Callable[[np.ndarray], np.ndarray]],
    ) -> list[np.ndarray]:
        """The standard errors of some linear `maps` of the averages.

        `on_theta` holds each row's influence on theta. A draw moves the averages through theta,
        through any model that shapes the population, and by being a member of it.
        """
        weighting = self._analysis.weighting
        shares, blocks = self._shares(weighting.member), [*weighting.population.values()]
        per_member = self._groups / (weighting.member @ self._is_member)
        by_parameter: Any = 0.0
        for batch in self._batches():
            values, slopes = self._values_and_slopes(batch, theta)
            parts = [
                np.moveaxis(
                    np.tensordot(self._by_pattern(batch, shares[batch.rows]), slopes, (0, 0)), -1, 0
                )
            ]
            for slope, _ in blocks:
                gaps = self._gaps(per_member[batch.rows], values[batch.pattern], averages)
                parts.append(np.tensordot(slope[batch.rows], gaps, (0, 0)))
            by_parameter += np.concatenate(parts)
        on_parameters = self._by_draw(
            np.hstack([on_theta, *(influence for _, influence in blocks)])
        )

        squares: list[Any] = [0.0] * len(maps)
        for draws, direct in self._as_members(theta, shares, averages):
            influence = direct + np.tensordot(on_parameters[draws], by_parameter, 1)
            squares = [
                total + np.sum(of(influence) ** 2, axis=0)
                for total, of in zip(squares, maps, strict=True)
            ]
        return [np.sqrt(total) for total in squares]

    def _as_members(
        self, theta: np.ndarray, shares: np.ndarray, averages: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some draws, and how far their own members pull the averages."""
        frequency, size = self._analysis.units.draw_frequency, max(1, self._size // shares.shape[1])
        last: tuple[np.ndarray, np.ndarray] | None = None
        for batch in self._batches():
            values = self._values(batch, theta)
            for start in range(0, len(batch.rows), size):
                rows, pattern = (
                    batch.rows[start : start + size],
                    batch.pattern[start : start + size],
                )
                pulls = self._gaps(shares[rows], values[pattern], averages)
                if self._cluster is None:
                    yield (
                        rows,
                        pulls if frequency is None else (pulls.T / np.sqrt(frequency[rows])).T,
                    )
                    continue
                # A cluster's members are neighbours, so only the last cluster can go on.
                draws = self._cluster[rows]
                if last is not None:
                    draws, pulls = (
                        np.concatenate([last[0], draws]),
                        np.concatenate([last[1], pulls]),
                    )
                draws, starts = np.unique(draws, return_index=True)
                pulls = np.add.reduceat(pulls, starts)
                last = draws[-1:], pulls[-1:]
                yield draws[:-1], pulls[:-1]
        if last is not None:
            yield last

    def _batches(self) -> Iterator[_Batch]:
        if self._whole is not None:
            yield self._whole
            return
        for start in range(0, len(self._order), self._size):
            yield self._batch(self._order[start : start + self._size])
            gc.collect(1)  # formulaic leaves each batch's columns in a cycle of references

    @functools.cached_property
    def _order(self) -> np.ndarray:
        members = self._scenarios.members
        return (
            np.arange(len(members))
            if self._cluster is None
            else np.argsort(self._cluster[members], kind="stable")
        )

    @functools.cached_property
    def _whole(self) -> _Batch | None:
        return self._batch(self._order) if self._scenarios.patterns.max() < self._size else None

    def _batch(self, places: np.ndarray) -> _Batch:
        rows = self._scenarios.members[places]
        _, first, pattern = np.unique(
            self._scenarios.patterns[places], return_index=True, return_inverse=True
        )
        return _Batch(rows, pattern, self._scenarios.x_of(rows[first]))

    def _values(self, batch: _Batch, theta: np.ndarray) -> np.ndarray:
        return self._measure.of(
            predicted(self._analysis, self._family, theta, batch.x, self._offsets).value
        )

    def _values_and_slopes(self, batch: _Batch, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = predicted(self._analysis, self._family, theta, batch.x, self._offsets)
        by_coefficients = means.by_index[..., None] * batch.x[..., None, None, :]
        slopes = np.concatenate(
            [by_coefficients.reshape(*means.value.shape, -1), means.by_extra], axis=-1
        )
        return self._measure.of(means.value), self._measure.slopes_of(means.value, slopes)

    @functools.cached_property
    def _is_member(self) -> np.ndarray:
        """`groups`, on those rows alone that stand for a member."""
        flags = np.zeros_like(self._groups)
        flags[self._scenarios.members] = self._groups[self._scenarios.members]
        return flags

    def _shares(self, member: np.ndarray) -> np.ndarray:
        """(N, G): each row's share of each subgroup, given how much it counts in the population."""
        with np.errstate(invalid="ignore"):
            return self._is_member * member[:, None] / (member @ self._is_member)

    @staticmethod
    def _by_pattern(batch: _Batch, shares: np.ndarray) -> np.ndarray:
        return np.stack(
            [np.bincount(batch.pattern, part, len(batch.x)) for part in shares.T], axis=1
        )

    @staticmethod
    def _gaps(shares: np.ndarray, values: np.ndarray, averages: np.ndarray) -> np.ndarray:
        return shares[..., None, None, None] * (values[:, None] - averages)

    def _by_draw(self, values: np.ndarray) -> np.ndarray:
        """Rows of `values`, summed or scaled so that their squares add up to a variance."""
        if self._cluster is not None:
            return np.column_stack([np.bincount(self._cluster, part) for part in values.T])
        frequency = self._analysis.units.draw_frequency
        return values if frequency is None else values / np.sqrt(frequency)[:, None]
