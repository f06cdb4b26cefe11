"""`jaxic.simulate`: thousands of selections as compiled batches."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from jaxic._base.choices import Risk, SmallSample
from jaxic._base.documentation import with_options
from jaxic._base.errors import InputError, check_choice, check_count, spell_checked, warn
from jaxic._base.options import OF_ARRAYS, OF_CRITERIA
from jaxic._base.protocols import Masks
from jaxic._base.status import Status
from jaxic._base.types import Function
from jaxic._models.model import Model
from jaxic._runtime import rewriter
from jaxic._runtime.functions import checked_function
from jaxic._runtime.precision import in_float64
from jaxic._runtime.work import Sizes, Work
from jaxic._simulation import arguments, pilot
from jaxic._simulation.cells import ArrayCell, Cell
from jaxic._simulation.checkpoint import Checkpoint
from jaxic._simulation.chunks import plan_chunks
from jaxic._simulation.host_draws import HostGenerator
from jaxic._simulation.recipe import Recipe, traced_generator
from jaxic._simulation.results import Results
from jaxic._simulation.study import Study
from jaxic._simulation.workers import check_executor

_PROBED = 4


@runtime_checkable
class Preparation(Protocol):
    """What a study asks of a `jaxic.Prepared`."""

    model: Any

    def _cell(
        self, generator: HostGenerator, methods: Any, for_risk: Any, **options: Any
    ) -> Cell: ...


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_ARRAYS)
def simulate(
    generate: Function,
    model: Model | Preparation | Function,
    masks: Masks | None = None,
    criteria: Sequence[str] | Mapping[str, Any] | None = None,
    replications: int = 1000,
    seed: int = 0,
    *,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    static: Sequence[str] = (),
    rng: Literal["jax", "numpy"] = "jax",
    statistic: Function | None = None,
    report: Mapping[str, Mapping[str, Any]] | None = None,
    risk: Risk | None = None,
    small_sample: SmallSample | None = None,
    risk_propensity: Any = None,
    test_samples: int | None = None,
    chunk_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
) -> Study:
    """Repeat a selection on generated data.

    Replication r depends on `seed` and r alone.

    Parameters
    ----------
    generate
        `generate(key)`, written in JAX, returns a `Data`. With a grid, it also gets each setting as
        a keyword, which is a traced float unless it is static. For a prepared analysis it returns a
        table: a dict of columns or, with `rng="numpy"`, a frame of any length.
    model
        A `Model`, an analysis from `prepare`, or a function from the settings to either.
    masks
        The M candidates, (M, p), each true where an entry of theta is free. It may also be a pytree
        like theta with a leading axis. A prepared analysis has its own.
    criteria
        Names from `"dric"`, `"ipwic"`, `"adric"`, `"qicw"` and `"qicw_dr"`. Or a mapping from
        labels to options, as in `{"mine": {"criterion": "dric", "risk": "observed"}}`, which
        override `risk` and `small_sample`. The default is DRIC, or the one that was prepared.
    replications
        How many samples to draw at each setting.
    seed
        The seed that they are drawn with.
    grid
        A mapping from each setting to its values, which are crossed. Or a list of points.
    static
        The settings that are passed as plain Python values, of any type. They may set a shape, or
        be labels.
    rng
        With `"numpy"`, `generate(rng)` gets a `numpy.random.Generator` and plain settings. For the
        fitted sample of replication r, that is `numpy.random.default_rng([seed, r])`.
    statistic
        `statistic(score, data)`, written in JAX, is kept for each chosen model of a `Model`.
    report
        For a prepared analysis, it maps `"effects"`, `"survival"` or `"restricted_mean"` to that
        method's arguments. Each chosen model's table is kept, for `Study.effects`.
    risk_propensity
        The propensity that weights the excess risk, or a function from the settings to it. By
        default it is the limit of the model's own. If that model is wrong, pass the true
        `KnownPropensity`, to measure the risk in the true target population. With a prepared
        analysis, it may be another that has the right confounders.
    test_samples
        How many fresh samples each replication's bias and risk are measured on. With 0, they are
        not measured. The default is 1, or 0 where each sample cuts its own steps of a baseline.
    chunk_size
        How many replications go in one call of the compiled program. By default it follows from the
        device's memory.
    executor
        A `concurrent.futures.Executor` that runs the chunks, in other processes or on other
        machines.
    checkpoint
        A folder that keeps finished chunks, so that the same call resumes the study.

    Returns
    -------
    Study
        Every replication's results, with tables and plots.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxic
    >>> def trial(rng):
    ...     arm = np.arange(100) % 2
    ...     x = np.broadcast_to([[1.0, 0.0], [1.0, 1.0]], (100, 2, 2))
    ...     return jaxic.Data(0.5 * arm + rng.normal(size=100), arm, x)
    >>> model = jaxic.Model(jaxic.Gaussian(1.0), jaxic.KnownPropensity(0.5))
    >>> options = {"rng": "numpy", "test_samples": 0}
    >>> study = jaxic.simulate(trial, model, [[1, 0], [1, 1]], ["ipwic"], 200, **options)
    >>> print(study.selected["ipwic"].mean())
    0.86
    """
    check_count("replications", replications)
    check_count("seed", seed, 0)
    check_count("test_samples", 1 if test_samples is None else test_samples, 0)
    check_choice("rng", rng, ("jax", "numpy"))
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    if risk_propensity is not None and test_samples == 0:
        raise InputError("risk_propensity weights the test samples, so test_samples cannot be 0.")
    check_executor(executor)
    grid_points, static = arguments.checked_grid(grid, static)
    points, generate = grid_points or [{}], checked_function(generate, "generate")
    cells: Sequence[Cell]
    if masks is None:
        if statistic is not None:
            raise InputError("statistic is for a study on arrays. For tables, use report=.")
        each = [_prepared_at(model, point) for point in points]
        methods = arguments.checked_criteria(criteria, each[0].model, risk, small_sample)
        options = {"report": report, "test_samples": test_samples, "chunk_size": chunk_size}
        cells = [
            own._cell(
                _table_generator(generate, point, static, int(seed), rng),
                tuple(methods.values()),
                risk_propensity(**point) if callable(risk_propensity) else risk_propensity,
                **options,
            )
            for own, point in zip(each, points, strict=True)
        ]
        results = Results(cells, replications)
    else:
        if isinstance(model, Preparation):
            raise InputError(
                "A prepared analysis has its own masks. Omit them, and name criteria=."
            )
        if report is not None:
            raise InputError("report is for an analysis from jaxic.prepare. Here, use statistic=.")
        methods = arguments.checked_criteria(criteria, None, risk, small_sample)
        statistic = statistic and checked_function(statistic, "statistic")
        recipe = Recipe(
            generate, model, risk_propensity, statistic, masks, int(seed), tuple(methods.values()),
            1 if test_samples is None else int(test_samples), rng == "numpy",
        )  # fmt: skip
        handed_on = executor is not None or checkpoint is not None
        on_arrays = _cells(recipe, points, static, replications, chunk_size, handed_on)
        results = Results(on_arrays, replications)
        cells = pilot.with_limits(on_arrays) if recipe.test_samples else on_arrays
    store = None if checkpoint is None else _opened(checkpoint, cells, points, static, int(seed))
    results.compute(cells, executor, store)
    study = Study(list(methods), grid_points, results)
    _report_failures(cells[0], study, results.arrays["status"])
    _report_dropped_rows(results.texts["dropped"], len(cells) * replications)
    return study


def _prepared_at(model: Any, point: dict[str, Any]) -> Preparation:
    if not isinstance(own := model(**point) if callable(model) else model, Preparation):
        raise InputError("A Model needs masks. Only an analysis from jaxic.prepare has its own.")
    return own


def _table_generator(
    generate: Function, point: dict[str, Any], static: tuple[str, ...], seed: int, rng: str
) -> HostGenerator:
    if rng == "numpy":
        return HostGenerator(generate, point, seed)
    setting = arguments.traced_part(point, static)
    traced = traced_generator(generate, {k: point[k] for k in static}, setting, gives_tables=True)
    return HostGenerator(traced, setting, seed, is_traced=True)


def _cells(
    recipe: Recipe,
    points: list[dict[str, Any]],
    static: tuple[str, ...],
    replications: int,
    chunk_size: int | None,
    handed_on: bool,
) -> list[ArrayCell]:
    """Points with the same static settings share one trace, and equal traces share a program."""
    cells: dict[int, ArrayCell] = {}
    keys = [[point[name] for name in static] for point in points]
    for first in (k for k in range(len(points)) if k not in cells):
        alike = [k for k in range(first, len(points)) if arguments.is_same(keys[first], keys[k])]
        settings = {k: arguments.traced_part(points[k], static) for k in alike}
        experiment, units = recipe.experiment(points[first], settings[first])
        (n, n_arms, p), masks = units.x.shape, experiment.masks
        work = Work(Sizes(n, p, 0, 0), n_arms, len(masks), repeats=replications * len(alike))
        rewrites = work.is_long and rewriter.usable()
        if work.is_long:
            rewriter.warn_if_missed()
        chunks = plan_chunks(
            replications, units, masks, chunk_size, rewrites, handed_on or recipe.on_host
        )
        cells |= {
            k: ArrayCell(experiment, settings[k], recipe.host(points[k]), chunks, rewrites, n)
            for k in alike
        }
    return [cells[k] for k in range(len(points))]


def _opened(
    folder: str | Path, cells: Sequence[Cell], points: list[dict[str, Any]], static: Any, seed: int
) -> Checkpoint:
    def probe(cell: Cell) -> dict[str, np.ndarray]:
        runs = [cell.run(part) for part in cell.chunks.of(np.arange(_PROBED), later=0)]
        return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}

    def recorded(point: dict[str, Any]) -> dict[str, Any]:
        given = point | arguments.traced_part(point, static)
        return {name: arguments.as_recorded(value) for name, value in given.items()}

    layout = cells[0].layout
    described = {
        "seed": seed,
        "criteria": [dataclasses.asdict(method) for method in layout.methods],
        "masks": layout.masks.astype(int).tolist(),
        "grid": list(map(recorded, points)),
        "test_samples": int(layout.test_samples),
    }
    if not isinstance(cells[0], ArrayCell):
        described["report"] = "" if layout.reported is None else layout.reported.to_csv(index=False)
    return Checkpoint(folder, described, [probe(cell) for cell in cells])


def _report_failures(cell: Cell, study: Study, status: np.ndarray) -> None:
    if not (status.any() and (lost := (status != Status.OK).all(-1)).any()):
        return
    if lost.all() and isinstance(cell, ArrayCell):
        pilot.diagnose(cell)
    cause = study.failures.groupby("cause")["count"].sum().idxmax().rstrip(".")
    warn(
        f"In {lost.any(-1).sum():,} of {lost[..., 0].size:,} replications, every candidate failed "
        f"for some criterion, most often because {cause[0].lower()}{cause[1:]}. summary() counts "
        "them, and `failures` gives their causes."
    )


def _report_dropped_rows(reasons: dict[tuple[int, int, int], str], total: int) -> None:
    if count := len({(setting, replication) for setting, replication, _ in reasons}):
        first = reasons[min(reasons)]
        warn(f"In {count:,} of {total:,} replications, rows were left out. In the first, {first}")
