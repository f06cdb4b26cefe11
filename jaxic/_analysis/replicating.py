"""The device's part in a study of tables: every fit, and the effects that are reported.

The host hands it lowered samples, each padded to one of a few shapes.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxic._analysis.predictions import family_with_mean
from jaxic._analysis.questions import Question
from jaxic._analysis.shared import Analysis
from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._criteria.detail import detail
from jaxic._criteria.nuisance import fit_nuisance
from jaxic._criteria.problem import Problem
from jaxic._criteria.weighting import weighting_of
from jaxic._data.units import Room, Units
from jaxic._designs.measures import Arrays, MeasureFunction, values_of
from jaxic._engine.linalg import root_diagonal
from jaxic._likelihoods.index_model import IndexModel
from jaxic._models.binding import BoundModel
from jaxic._runtime import batches, device
from jaxic._runtime.blocks import sum_clusters
from jaxic._runtime.compiling import program
from jaxic._runtime.trees import Node, to_numpy
from jaxic._runtime.work import power_of_two, rounded_up
from jaxic._search.job import with_padded_rows
from jaxic._simulation.replication import RISK, fit_candidates, in_turn, losses

_FEWEST_ROWS, _FEW_PATTERNS = 256, 16
MOST_IN_A_CALL = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Asked(Node):
    """A question's arrays. Those for members are padded with some who are in no subgroup."""

    function: MeasureFunction
    family: IndexModel
    x: Any  # (periods, patterns, scenarios, p)
    by_period: Arrays
    by_time: Arrays
    rows: Any  # each member's row of the data
    pattern: Any
    groups: Any

    _traced = ("family", "x", "by_period", "by_time", "rows", "pattern", "groups")

    @classmethod
    def of(cls, analysis: Analysis, question: Question) -> "Asked":
        measure, rows = question.measure.until_its_last_time(), analysis.lowered.members
        _, first, pattern = np.unique(question.scenarios.patterns, True, True)
        source, size = measure.by_period.pop("source"), power_of_two(len(rows), _FEWEST_ROWS)
        # A sample's own cuts may fall on either side of a time, so all its periods set the room.
        whole = max([len(source), *map(len, question.measure.by_period.values())])
        length, count = power_of_two(whole), _FEW_PATTERNS if len(first) <= _FEW_PATTERNS else size
        x = question.scenarios.x_of(first, source[-1] + 1)[batches.padded(source, length)]
        groups = np.pad(question.groups, ((0, size - len(rows)), (0, 0)))
        return cls(
            measure.function,
            family_with_mean(analysis),
            x[:, batches.padded(np.arange(len(first)), count)],
            {name: batches.padded(own, length) for name, own in measure.by_period.items()},
            measure.by_time,
            batches.padded(rows, size),
            batches.padded(pattern, size),
            groups,
        )


class Sample(NamedTuple):
    model: BoundModel
    units: Units

    @classmethod
    def of(cls, analysis: Analysis) -> "Sample":
        units = with_padded_rows(analysis.units, power_of_two(len(analysis.units.y), _FEWEST_ROWS))
        if units.cluster is not None:
            units = units._replace(
                n_clusters=Room(power_of_two(units.cluster.max() + 1, _FEWEST_ROWS))
            )
        return cls(analysis.model, units)


def scored(
    methods: tuple[Method, ...], item: tuple[Sample, Array, list[Asked]], masks: Array
) -> dict[str, Any]:
    """Arrays with a row for each method. The item's second part marks collinear candidates."""
    (model, units), barred, asked = item
    each = fit_candidates(methods, masks, model, units, fit_nuisance(model, units), barred)
    rows = []
    for problem, solutions, scores in each:
        best = jax.tree.map(itemgetter(jnp.argmin(scores.value)), solutions)
        # The estimate's influence does not depend on what the criterion scores with.
        own = detail.function(problem, RISK, best._replace(curvature=None))
        theta, influence = own.score.theta, own.corrected @ best.to_theta.T
        rows.append(
            {name: getattr(scores, name) for name in ("value", "penalty", "status")}
            | {"thetas": scores.theta, "theta": theta, "bse": root_diagonal(own.score.cov)}
            | {"reported": [_averages(problem, theta, influence, one) for one in asked]}
        )
    return jax.tree.map(lambda *parts: jnp.stack(parts), *rows)


def _averages(
    problem: Problem, theta: Array, influence: Array, asked: Asked
) -> tuple[Array, Array]:
    """As `Population.estimates`. The covariance is (times, entries, G, scenarios, G, scenarios)."""
    units, weighting = problem.stack.rows.unit, weighting_of(problem.stack)
    blocks, constants = [*weighting.population.values()], problem.stack.objective.constants

    def averaged(point: Array) -> tuple[Array, tuple[Array, Array]]:
        theta, change = jnp.split(point, [influence.shape[1]])
        moves = jnp.hstack([jnp.zeros((len(units.y), 0)), *(slope for slope, _ in blocks)])
        shares = asked.groups * (weighting.member + moves @ change)[asked.rows, None]
        shares /= shares.sum(0)
        given = (asked.x, asked.by_period, asked.by_time)
        values = values_of(asked.function, asked.family, theta, constants, *given)[:, asked.pattern]
        averages = jnp.einsum("mg,tmse->gtse", shares, values)
        pulls = shares[..., None, None, None] * (values.swapaxes(0, 1)[:, None] - averages)
        return averages, (averages, pulls)

    on_blocks = (sum_clusters(own, units.cluster, units.n_clusters) for _, own in blocks)
    on_point = jnp.hstack([influence, *on_blocks])
    point = jnp.zeros(on_point.shape[1]).at[: len(theta)].set(theta)
    slopes, (averages, pulls) = jax.jacfwd(averaged, has_aux=True)(point)
    draws = asked.rows if units.cluster is None else units.cluster[asked.rows]
    whole = jnp.einsum("nk,gtsek->ngtse", on_point, slopes).at[draws].add(pulls)
    scaled = whole if units.draw_frequency is None else (whole.T / units.draw_frequency).T
    return averages, jnp.einsum("ngtse,nhtre->tegshr", scaled, whole)


def spread_of(covariance: np.ndarray) -> np.ndarray:
    """A few draws that have that covariance, each with the axes of the averages."""
    size = covariance.shape[2] * covariance.shape[3]
    flat = covariance.reshape(*covariance.shape[:2], size, size)
    variances, directions = np.linalg.eigh(np.nan_to_num(flat))
    roots = directions * np.sqrt(np.maximum(variances, 0))[..., None, :] + 0 * flat
    return roots.reshape(*covariance.shape[:4], size).transpose(4, 2, 0, 3, 1)


def loss_at(methods: tuple[Method, ...], item: tuple[Sample, Array], _: None) -> Array:
    """(methods, thetas), with the nuisance models fitted to this sample."""
    (model, units), thetas = item
    nuisance = fit_nuisance(model, units)
    return jnp.stack([losses(model, units, nuisance, method, thetas) for method in methods])


@program(0, 1)
def _of_a_chunk(function: Any, methods: Any, shared: Any, items: Any, n_batches: Array) -> PyTree:
    loop = functools.partial(in_turn, functools.partial(function, methods))
    return batches.sharded(loop, axis=1)(((shared,), n_batches), items)


def on_the_device(
    function: Callable[..., PyTree], methods: Any, items: Sequence[PyTree], shared: PyTree = None
) -> list[PyTree]:
    """`function(methods, item, shared)` for each item. Those of one shape go in one call."""
    alike: dict[Any, dict[int, list[Any]]] = {}
    for k, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        leaves = [*map(np.asarray, leaves)]
        alike.setdefault((structure, *((a.shape, a.dtype) for a in leaves)), {})[k] = leaves
    found: dict[int, PyTree] = {}
    for (structure, *_), group in alike.items():
        room = room_for(sum(leaf.nbytes for leaf in next(iter(group.values()))))
        for places in np.split([*group], range(room, len(group), room)):
            own = [group[k] for k in places]
            run = functools.partial(_called, (function, methods, shared), structure, own, room)
            is_cpu = isinstance(device.current(), device.Cpu)
            results = batches.Halving(jax.local_device_count() if is_cpu else room)(run)
            found |= {k: jax.tree.map(itemgetter(j), results) for j, k in enumerate(places)}
    return [found[k] for k in range(len(items))]


def _called(given: Any, structure: Any, items: list[Any], room: int, batch: int) -> PyTree:
    stacked, count = structure.unflatten(_stacked(items, room, batch)), -(-len(items) // batch)
    results = to_numpy(_of_a_chunk(*given, stacked, np.int64(count)))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * batch, *leaf.shape[2:]), results)


def room_for(sample_bytes: int) -> int:
    """How many such samples go in one call."""
    here = device.current()
    most = MOST_IN_A_CALL if isinstance(here, device.Cpu) else here.padded_chunk
    count = min(most, max(1, here.chunk_bytes // (4 * sample_bytes)))
    return rounded_up(count, jax.local_device_count())


def _stacked(items: list[list[np.ndarray]], room: int, batch: int) -> list[np.ndarray]:
    """Each leaf, (batches, batch, ...). The last item fills its batch, and the rest is not read."""
    stacked, filled = [], batches.padded(np.arange(len(items)), rounded_up(len(items), batch))
    for leaves in zip(*items, strict=True):
        whole = np.zeros((rounded_up(room, batch), *leaves[0].shape), leaves[0].dtype)
        np.stack([leaves[k] for k in filled], out=whole[: len(filled)])
        stacked.append(whole.reshape(len(whole) // batch, batch, *whole.shape[1:]))
    return stacked
