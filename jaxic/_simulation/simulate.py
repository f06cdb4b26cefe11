"""`jaxic.simulate`: thousands of selections as compiled batches."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from jaxic._base.choices import Risk
from jaxic._base.errors import InputError, check_count, spell_checked, warn
from jaxic._base.status import commonest
from jaxic._base.types import Function
from jaxic._models.model import Model
from jaxic._runtime import rewriter
from jaxic._runtime.functions import checked_function
from jaxic._runtime.precision import in_float64
from jaxic._runtime.progress import progress
from jaxic._runtime.work import Effort, Sizes, Work
from jaxic._simulation import arguments, pilot
from jaxic._simulation.checkpoint import FIELDS, Checkpoint
from jaxic._simulation.chunks import plan_chunks
from jaxic._simulation.recipe import Recipe
from jaxic._simulation.replication import Experiment
from jaxic._simulation.study import Study
from jaxic._simulation.workers import Task, check_executor, run_task, run_tasks, unmeasured

_PROBED = 4


@spell_checked
@in_float64
def simulate(
    generate: Function,
    model: Model | Function,
    masks: Any,
    criteria: Sequence[str] | Mapping[str, Any] = ("dric",),
    replications: int = 1000,
    seed: int = 0,
    *,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    risk: Risk = "target",
    small_sample: bool = False,
    risk_propensity: Any = None,
    test_samples: int = 1,
    chunk_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
) -> Study:
    """Repeat a selection on generated data. Replication r depends on `seed` and r alone.

    Args:
        generate: `generate(key)`, written in JAX, returns a `Data`. With a grid, it also gets each
            setting as a keyword, as a traced float: a setting cannot change a shape.
        model: A `Model`, or a function from the settings to one.
        masks: The M candidates, as for `score`.
        criteria: Names from `"dric"`, `"ipwic"`, `"adric"`, `"qicw"` and `"qicw_dr"`; or a
            mapping from labels to options: `{"mine": {"criterion": "dric", "risk": "observed"}}`.
        grid: A mapping from each setting to its values, which are crossed; or a list of points.
        risk: The default for every criterion.
        small_sample: The default for every criterion.
        risk_propensity: The propensity that weights the excess risk, or a function from the
            settings to it. By default, the limit of the model's own. If that model is wrong, pass
            the true `KnownPropensity` to measure the risk in the true target population.
        test_samples: Fresh samples on which each replication's bias and risk are measured. With 0,
            they are not measured.
        chunk_size: Replications in one call of the compiled program. By default, from its memory.
        executor: Runs the chunks, in other processes or on other machines.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes the study.
    """
    check_count("replications", replications)
    check_count("seed", seed, 0)
    check_count("test_samples", test_samples, 0)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    if risk_propensity is not None and not test_samples:
        raise InputError("risk_propensity weights the test samples, so test_samples cannot be 0.")
    check_executor(executor)
    methods = arguments.checked_criteria(criteria, risk, small_sample)
    points = arguments.checked_grid(grid)
    settings = [arguments.as_arrays(point) for point in points or [{}]]
    generate = checked_function(generate, "generate")
    recipe = Recipe(
        generate, model, risk_propensity, masks, seed, tuple(methods.values()), test_samples
    )
    experiment, units = recipe.experiment(settings[0])
    masks, (n, n_arms, p) = experiment.masks, units.x.shape
    work = Work(Sizes(n, p, 0, 0), n_arms, len(masks), repeats=replications * len(settings))
    effort = work.batch_effort
    if effort is Effort.REWRITTEN and not rewriter.usable():
        rewriter.warn_if_missed()
        effort = Effort.LONG
    handed_on = executor is not None or checkpoint is not None
    chunks = plan_chunks(replications, units, masks, chunk_size, effort, handed_on)
    limits = pilot.find_limits(experiment, settings, n) if test_samples else None
    templates = [
        Task(g, s, limits[g] if limits else None, np.arange(0), chunks, effort)
        for g, s in enumerate(settings)
    ]
    store = None if checkpoint is None else _opened(checkpoint, experiment, templates)
    results = _run(experiment, templates, replications, executor, store)
    study = Study(list(methods), points, results)
    _report_failures(experiment, settings[0], results["status"], lost=study._selected < 0)
    return study


def _opened(folder: str | Path, experiment: Experiment, templates: list[Task]) -> Checkpoint:
    def probe(task: Task) -> list[np.ndarray]:
        parts = task.chunks.of(np.arange(_PROBED), later=0)
        runs = [run_task(experiment, task._replace(indices=part)) for part in parts]
        return [np.concatenate([run[name] for run in runs]) for name in FIELDS]

    described = {
        "seed": int(experiment.seed),
        "criteria": [dataclasses.asdict(method) for method in experiment.methods],
        "masks": experiment.masks.astype(int).tolist(),
        "grid": [{k: v.tolist() for k, v in task.setting.items()} for task in templates],
        "test_samples": int(experiment.test_samples),
    }
    return Checkpoint(folder, described, np.array([probe(task) for task in templates]))


def _run(
    experiment: Experiment,
    templates: list[Task],
    replications: int,
    executor: Executor | None,
    store: Checkpoint | None,
) -> dict[str, np.ndarray]:
    shape = (len(templates), replications, len(experiment.methods), len(experiment.masks))
    absent = {} if experiment.test_samples else unmeasured(shape)
    results = {
        name: np.empty(shape, np.int32 if name == "status" else float)
        for name in FIELDS
        if name not in absent
    }
    done = np.zeros(shape[:2], bool)

    def record(position: int, indices: np.ndarray, chunk: dict[str, np.ndarray]) -> None:
        wanted = slice(np.searchsorted(indices, replications))  # a slice makes no copy
        for name, values in results.items():
            values[position, indices[wanted]] = chunk[name][wanted]
        done[position, indices[wanted]] = True

    for stored in store.load() if store else ():
        record(*stored)
    tasks, later = [], int((~done).sum())
    for task in templates:
        left = np.flatnonzero(~done[task.position])
        later -= len(left)
        tasks += [task._replace(indices=part) for part in task.chunks.of(left, later)]
    with progress(int((~done).sum()), "replications") as advance:
        for task, chunk in run_tasks(experiment, tasks, executor):
            if store:
                store.save(task.position, task.indices, chunk)
            record(task.position, task.indices, chunk)
            advance(len(task.indices))
    return results | absent


def _report_failures(
    experiment: Experiment, setting: dict[str, Any], status: np.ndarray, lost: np.ndarray
) -> None:
    if not lost.any():
        return
    if lost.all():
        pilot.diagnose(experiment, setting)
    cause = commonest(status[lost].flat)
    warn(
        f"In {lost.any(-1).sum():,} of {lost[..., 0].size:,} replications, every candidate failed "
        f"for some criterion, most often because {cause.message}. summary() counts them."
    )
