"""Each quicker path against the general computation, on a job that it serves.

Every figure is one first call in a fresh process with an empty store, so it includes compilation.
Run `python -m benchmarks.paths`.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np

import jaxic
from benchmarks.workloads import lalonde, mailing, subsets
from jaxic._criteria.paths import Path
from jaxic._engine.fitting import Solver

Job = Callable[[], jaxic.Score]


@contextlib.contextmanager
def without(*paths: Path) -> Iterator[None]:
    """Models that are bound in this context do not take those paths."""
    solver = functools.partial(Solver, without=tuple(map(str, paths)))
    with mock.patch("jaxic._models.binding.Solver", solver):
        yield


def _job(family: jaxic.Family, y: str, n: int, optional: int, criterion: str = "dric") -> Job:
    work, rng = mailing(n), np.random.default_rng(1)
    outcome = {"real": work.y + rng.normal(size=n), "positive": rng.gamma(2, 1 + work.y)}
    data = work._replace(y=outcome.get(y, work.y)).data
    model = jaxic.Model(family, outcome="regression")
    return lambda: jaxic.score(model, data, subsets(11 - optional, optional), criterion)


def _many_linear_models() -> Job:
    work, model = lalonde(), jaxic.Model(jaxic.Gaussian(), outcome="regression")
    return lambda: jaxic.score(model, work.data, np.tile(work.masks, (256, 1)), cov=False)


# Each is the paths that both sides lack, and the job.
JOBS: dict[Path, tuple[tuple[Path, ...], Callable[[], Job]]] = {
    Path.TABLES: ((), _many_linear_models),
    Path.ONE_STEP: ((Path.TABLES,), _many_linear_models),
    Path.INDICES: ((), lambda: _job(jaxic.Binomial(), "binary", 64_000, 8)),
    Path.MOMENTS: ((), lambda: _job(jaxic.Gaussian("estimate"), "real", 64_000, 6)),
    Path.NODE_BY_NODE: ((), lambda: _job(jaxic.Gamma(), "positive", 16_000, 6)),
    Path.LINKS: ((Path.NODE_BY_NODE,), lambda: _job(jaxic.Gamma(), "positive", 4_000, 5)),
}


def _seconds(path: Path, *lacking: Path) -> float:
    command = [sys.executable, "-m", "benchmarks.paths", path, *JOBS[path][0], *lacking]
    with tempfile.TemporaryDirectory() as store:
        return float(subprocess.check_output(command, env=os.environ | {"JAXIC_CACHE_DIR": store}))


def main() -> None:
    if given := [Path(name) for name in sys.argv[1:]]:
        job, start = JOBS[given[0]][1](), time.perf_counter()
        with without(*given[1:]):
            assert not job().status.any()
        print(time.perf_counter() - start)
        return
    print("| Path | With | Without | Gain |\n|---|---|---|---|")
    for path in JOBS:
        quick, general = _seconds(path), _seconds(path, path)
        print(f"| {path} | {quick:.1f} s | {general:.1f} s | {general / quick:.1f} |", flush=True)


if __name__ == "__main__":
    main()
