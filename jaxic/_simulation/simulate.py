"""`jaxic.simulate`: thousands of selections as compiled batches."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxic._base.choices import Risk, SmallSample
from jaxic._base.documentation import with_options
from jaxic._base.errors import InputError, check_choice, check_count, spell_checked, warn
from jaxic._base.options import OF_ARRAYS, OF_CRITERIA
from jaxic._base.protocols import Masks
from jaxic._base.status import Status, commonest
from jaxic._base.types import Function
from jaxic._models.model import Model
from jaxic._runtime import rewriter
from jaxic._runtime.functions import checked_function
from jaxic._runtime.precision import in_float64
from jaxic._runtime.work import Sizes, Work
from jaxic._simulation import arguments, pilot
from jaxic._simulation.checkpoint import Checkpoint
from jaxic._simulation.chunks import plan_chunks
from jaxic._simulation.recipe import Recipe
from jaxic._simulation.results import Results
from jaxic._simulation.study import Study
from jaxic._simulation.workers import Cell, check_executor, run_chunk

_PROBED = 4


@spell_checked
@in_float64
@with_options(OF_CRITERIA, OF_ARRAYS)
def simulate(
    generate: Function,
    model: Model | Function,
    masks: Masks,
    criteria: Sequence[str] | Mapping[str, Any] = ("dric",),
    replications: int = 1000,
    seed: int = 0,
    *,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    static: Sequence[str] = (),
    rng: Literal["jax", "numpy"] = "jax",
    statistic: Function | None = None,
    risk: Risk = "target",
    small_sample: SmallSample = False,
    risk_propensity: Any = None,
    test_samples: int = 1,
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
        a keyword, which is a traced float unless it is static.
    model
        A `Model`, or a function from the settings to one.
    criteria
        Names from `"dric"`, `"ipwic"`, `"adric"`, `"qicw"` and `"qicw_dr"`. Or a mapping from
        labels to options, as in `{"mine": {"criterion": "dric", "risk": "observed"}}`, which
        override `risk` and `small_sample`.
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
        `statistic(score, data)`, written in JAX, is kept for each chosen model.
    risk_propensity
        The propensity that weights the excess risk, or a function from the settings to it. By
        default it is the limit of the model's own. If that model is wrong, pass the true
        `KnownPropensity`, to measure the risk in the true target population.
    test_samples
        How many fresh samples each replication's bias and risk are measured on. With 0, they are
        not measured.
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
    check_count("test_samples", test_samples, 0)
    check_choice("rng", rng, ("jax", "numpy"))
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    if risk_propensity is not None and not test_samples:
        raise InputError("risk_propensity weights the test samples, so test_samples cannot be 0.")
    check_executor(executor)
    methods = arguments.checked_criteria(criteria, risk, small_sample)
    points, static = arguments.checked_grid(grid, static)
    recipe = Recipe(
        checked_function(generate, "generate"), model, risk_propensity,
        statistic and checked_function(statistic, "statistic"), masks, int(seed),
        tuple(methods.values()), int(test_samples), rng == "numpy",
    )  # fmt: skip
    handed_on = executor is not None or checkpoint is not None
    cells = _cells(recipe, points or [{}], static, replications, chunk_size, handed_on)
    results = Results(cells, replications)
    if test_samples:
        cells = pilot.with_limits(cells)
    store = None if checkpoint is None else _opened(checkpoint, cells, points or [{}])
    results.compute(cells, executor, store)
    study = Study(list(methods), points, results)
    _report_failures(cells[0], results.arrays["status"])
    return study


def _cells(
    recipe: Recipe,
    points: list[dict[str, Any]],
    static: tuple[str, ...],
    replications: int,
    chunk_size: int | None,
    handed_on: bool,
) -> list[Cell]:
    """Points with the same static settings share one trace, and equal traces share a program."""
    cells: dict[int, Cell] = {}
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
            k: Cell(experiment, settings[k], recipe.host(points[k]), chunks, rewrites, n)
            for k in alike
        }
    return [cells[k] for k in range(len(points))]


def _opened(folder: str | Path, cells: list[Cell], points: list[dict[str, Any]]) -> Checkpoint:
    def probe(cell: Cell) -> dict[str, np.ndarray]:
        runs = [run_chunk(cell, part) for part in cell.chunks.of(np.arange(_PROBED), later=0)]
        return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}

    def recorded(point: dict[str, Any], cell: Cell) -> dict[str, Any]:
        return {k: arguments.as_recorded(cell.setting.get(k, v)) for k, v in point.items()}

    experiment = cells[0].experiment
    described = {
        "seed": int(experiment.seed),
        "criteria": [dataclasses.asdict(method) for method in experiment.methods],
        "masks": experiment.masks.astype(int).tolist(),
        "grid": list(map(recorded, points, cells)),
        "test_samples": int(experiment.test_samples),
    }
    return Checkpoint(folder, described, [probe(cell) for cell in cells])


def _report_failures(cell: Cell, status: np.ndarray) -> None:
    if not (status.any() and (lost := (status != Status.OK).all(-1)).any()):
        return
    if lost.all():
        pilot.diagnose(cell)
    cause = commonest(status[lost].flat)
    warn(
        f"In {lost.any(-1).sum():,} of {lost[..., 0].size:,} replications, every candidate failed "
        f"for some criterion, most often because {cause.message}. summary() counts them."
    )
