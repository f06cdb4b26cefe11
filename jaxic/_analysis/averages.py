"""A fitted model's predictions, averaged over the target population, and their standard errors.

The averages are one more block of the stack, downstream of theta and the nuisance fits. Arrays of
them have the axes (subgroup, time, scenario, entry of the mean).
"""

import functools
import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxic._analysis.predictions import checked_means, family_with_mean
from jaxic._analysis.shared import FittedAnalysis
from jaxic._designs.design import Scenarios
from jaxic._designs.measures import Measure, MeasureFunction, values_of
from jaxic._likelihoods.index_model import IndexModel
from jaxic._runtime.batches import padded
from jaxic._runtime.compiling import program
from jaxic._runtime.padding import with_columns
from jaxic._runtime.trees import to_numpy
from jaxic._runtime.work import power_of_two

# A cell is a person in one period, or at one time, under one scenario. Everyone in every period
# could far outnumber the data's rows.
_CELLS_AT_ONCE = 2**17
_CELLS_A_CALL = 2**12
_KEPT_CELLS = 2**22
_SHARED_WIDTH = 20  # of a small table's design, so that an edit of its formula compiles nothing


@program(0, 1)
def _measured(
    function: MeasureFunction, with_slopes: bool, family: IndexModel, theta: Array, *given: Any
) -> tuple[Array, Array | None]:
    def twice(theta: Array) -> tuple[Array, Array]:
        return (found := values_of(function, family, theta, *given)), found

    return jax.jacfwd(twice, has_aux=True)(theta)[::-1] if with_slopes else (twice(theta)[0], None)


def predicted(
    analysis: FittedAnalysis,
    family: IndexModel,
    theta: np.ndarray,
    x: np.ndarray,
    measure: Measure,
    with_slopes: bool,
) -> tuple[np.ndarray, Any]:
    """The measure at `x`, (people, times, scenarios, entries), and any slopes in theta after those.

    Every size is rounded up, so that few programs serve all tables and all questions.
    """
    (length, count, n_scenarios, width), n_times = x.shape, len(measure.by_time["period"])
    is_small = length * count * n_scenarios <= 2 * _CELLS_A_CALL
    least = _SHARED_WIDTH if is_small else 4
    sizes = (
        power_of_two(length),
        power_of_two(n_times),
        least if width <= least else power_of_two(width),
    )
    is_real = family.over_theta(np.arange(sizes[2]) < width)
    wide = np.zeros(len(is_real))
    wide[is_real] = theta
    by_period, by_time = (
        {name: padded(values, size) for name, values in arrays.items() if name != "source"}
        for arrays, size in zip((measure.by_period, measure.by_time), sizes, strict=False)
    )
    size, parts = max(1, _CELLS_A_CALL // (max(sizes[:2]) * n_scenarios)), []
    for start in range(0, count, size):
        own = x[
            np.ix_(np.arange(sizes[0]) % length, np.minimum(start + np.arange(size), count - 1))
        ]
        given = (wide, analysis.constants, with_columns(own, sizes[2]), by_period, by_time)
        parts.append(_measured(measure.function, with_slopes, family, *given))

    def joined(*each: np.ndarray) -> np.ndarray:
        return np.concatenate([own[:n_times].swapaxes(0, 1) for own in each])[:count]

    values, slopes = jax.tree.map(joined, *to_numpy(parts))
    return checked_means(family, values), slopes if slopes is None else slopes[..., is_real]


class _Batch(NamedTuple):
    members: np.ndarray
    pattern: np.ndarray  # each one's place in x
    x: np.ndarray  # (periods, patterns, scenarios, columns)

    def totals(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of `values`, by pattern, with each member's `shares`, whose further axes come first."""
        own = shares.reshape(len(shares), -1)
        by_pattern = np.array([np.bincount(self.pattern, part, len(values)) for part in own.T])
        return np.tensordot(by_pattern, values, 1).reshape(*shares.shape[1:], *values.shape[1:])


class Population:
    """The target population under some scenarios, split by the (members, G) indicator `groups`.

    Only the formula's marked `columns` count.
    """

    def __init__(
        self,
        analysis: FittedAnalysis,
        columns: np.ndarray,
        scenarios: Scenarios,
        measure: Measure,
        groups: np.ndarray,
    ) -> None:
        self._analysis, self._scenarios, self._groups = analysis, scenarios, groups
        self._family, self._measure = family_with_mean(analysis), measure.until_its_last_time()
        self._columns, self._free = columns, self._family.over_theta(columns)
        self._rows, cluster = analysis.lowered.members, analysis.units.cluster
        self._draws = self._rows if cluster is None else cluster[self._rows]
        length = max(self._measure.by_period["source"][-1] + 1, len(measure.by_time["period"]))
        self._size = max(1, _CELLS_AT_ONCE // (length * len(scenarios.labels)))

    def in_resamples(
        self, thetas: np.ndarray, member_in: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """The averages at each theta, over that resample's population, or NaN if that is empty."""
        totals: list[Any] = [0.0] * len(thetas)
        for batch in self._batches():
            for k, theta in enumerate(thetas):
                shares = self._shares(member_in(k))[batch.members]
                totals[k] += batch.totals(shares, self._at(batch, theta, False)[0])
        return np.array(totals)

    def estimates(
        self, theta: np.ndarray, on_theta: np.ndarray
    ) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """The averages, and the influence on them of a few draws at a time.

        `on_theta` holds each draw's influence on theta. A draw moves the averages through theta,
        through any model that shapes the population, and by being a member of it.
        """
        weighting, groups = self._analysis.weighting, self._groups
        shares, blocks = self._shares(weighting.member), [*weighting.population.values()]
        # How each member's share moves with the coordinates of those models.
        moves = np.hstack([groups[:, :0], *(slope[self._rows] for slope, _ in blocks)])
        moves = moves[:, :, None] * (groups / (weighting.member[self._rows] @ groups))[:, None]
        totals: list[Any] = [0.0] * 3
        kept, is_small = [], len(shares) * _CELLS_AT_ONCE <= self._size * _KEPT_CELLS
        for batch in self._batches():
            values, slopes = self._at(batch, theta, True)
            pairs = ((shares, values), (shares, slopes), (moves, values))
            for k, (weights, own) in enumerate(pairs[: 2 + bool(blocks)]):
                totals[k] += batch.totals(weights[batch.members], own)
            kept += [(batch._replace(x=np.zeros(0)), values)] if is_small else []
        averages = totals[0]
        through_models = totals[2] - moves.sum(0)[..., None, None, None] * averages
        by_parameter = np.concatenate([np.moveaxis(totals[1], -1, 0), through_models])
        on_parameters = self._per_draw(
            [on_theta[:, self._free], *(self._summed(own) for _, own in blocks)]
        )
        each = kept or ((batch, self._at(batch, theta, False)[0]) for batch in self._batches())
        return averages, (
            direct + np.tensordot(on_parameters[draws], by_parameter, 1)
            for draws, direct in self._as_members(each, shares, averages)
        )

    def _as_members(
        self, each: Iterable[tuple[_Batch, np.ndarray]], shares: np.ndarray, averages: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some draws, and how far their own members pull the averages."""
        frequency, size = self._analysis.units.draw_frequency, max(1, self._size // shares.shape[1])
        if frequency is not None:
            shares = shares / np.sqrt(frequency[self._rows])[:, None]
        draws, pulls = self._draws[:0], np.zeros((0, *averages.shape))
        for batch, values in each:
            for start in range(0, len(batch.members), size):
                members, pattern = (own[start : start + size] for own in batch[:2])
                own = shares[members, :, None, None, None] * (values[pattern, None] - averages)
                # A cluster's members are neighbours, so only the last cluster can go on.
                draws, pulls = (
                    np.append(draws[-1:], self._draws[members]),
                    np.concatenate([pulls[-1:], own]),
                )
                if not (is_new := np.diff(draws, prepend=-1) != 0).all():
                    draws, pulls = draws[is_new], np.add.reduceat(pulls, np.flatnonzero(is_new))
                yield draws[:-1], pulls[:-1]
        yield draws[-1:], pulls[-1:]

    def _batches(self) -> Iterator[_Batch]:
        if self._whole is not None:
            yield self._whole
            return
        for start in range(0, len(self._order), self._size):
            yield self._batch(self._order[start : start + self._size])
            gc.collect(1)  # formulaic leaves each batch's columns in a cycle of references

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self._draws, kind="stable")

    @functools.cached_property
    def _whole(self) -> _Batch | None:
        return self._batch(self._order) if self._scenarios.patterns.max() < self._size else None

    def _batch(self, members: np.ndarray) -> _Batch:
        codes, source = self._scenarios.patterns[members], self._measure.by_period["source"]
        _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
        x = self._scenarios.x_of(members[first], source[-1] + 1)
        return _Batch(members, pattern, x[..., self._columns][source])

    def _at(self, batch: _Batch, theta: np.ndarray, with_slopes: bool) -> tuple[np.ndarray, Any]:
        given = (theta[self._free], batch.x, self._measure, with_slopes)
        return predicted(self._analysis, self._family, *given)

    def _shares(self, member: np.ndarray) -> np.ndarray:
        """(members, G): each one's share of each subgroup, given how much each row counts."""
        with np.errstate(invalid="ignore"):
            return self._groups * member[self._rows, None] / (member[self._rows] @ self._groups)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        if (cluster := self._analysis.units.cluster) is None:
            return values
        return np.column_stack([np.bincount(cluster, part) for part in values.T])

    def _per_draw(self, parts: list[np.ndarray]) -> np.ndarray:
        """Side by side, and scaled so that their squares add up to a variance."""
        values, frequency = np.hstack(parts), self._analysis.units.draw_frequency
        return values if frequency is None else values / np.sqrt(frequency)[:, None]
