"""Each quicker path against the general computation, on a job that it serves.

Every figure is one first call in a fresh process with an empty store, so it includes compilation.
Name paths as arguments to time only those.
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxic
from benchmarks.switches import without
from benchmarks.timing import in_new_process, machine, timed
from benchmarks.workloads import LALONDE_TERMS, mailing, subsets
from jaxic._criteria.paths import Path


def _search(family: jaxic.Family, rows: int, candidates: int, **options: Any) -> None:
    """DRIC for subsets of the mailing data's 11 columns, with an outcome that suits the family."""
    work, rng = mailing(rows), np.random.default_rng(1)
    y = {
        "binomial": work.y,
        "gaussian": work.y + rng.normal(size=rows),
        "gamma": rng.gamma(2, 1 + work.y),
    }.get(family.name, rng.negative_binomial(2, 2 / (3 + work.y)))
    masks = np.resize(subsets(1, 10)[::-1], (candidates, 11))
    model = jaxic.Model(family, outcome="regression")
    assert not jaxic.score(model, work._replace(y=y).data, masks, **options).status.any()


def _edits(count: int) -> None:
    """`select` on the LaLonde data, with one term fewer each time."""
    for dropped in range(count):
        terms = " + ".join(LALONDE_TERMS[dropped:])
        options = {"treatment": "treat", "confounders": terms}
        jaxic.select(f"re78 ~ treat + {terms}", jaxic.datasets.lalonde(), **options)


# Each has its job, and any paths that both sides go without.
JOBS: dict[str, tuple[Callable[[], None], tuple[Path, ...]]] = {
    Path.TABLES: (lambda: _search(jaxic.Gaussian(), 64_000, 2048), ()),
    Path.ONE_STEP: (lambda: _search(jaxic.Gaussian(), 64_000, 2048), (Path.TABLES,)),
    Path.INDICES: (lambda: _search(jaxic.Binomial(), 64_000, 256), ()),
    "shared products": (lambda: _search(jaxic.Binomial(), 64_000, 2048), ()),
    "low-rank step": (lambda: _search(jaxic.Binomial(), 20_000, 128, small_sample="loo"), ()),
    Path.MOMENTS: (lambda: _search(jaxic.Poisson(), 64_000, 256), ()),
    Path.LINKS: (lambda: _search(jaxic.Gamma(), 4_000, 32), ()),
    Path.SHARED_NODES: (lambda: _search(jaxic.NegativeBinomial(), 2_000, 32), ()),
    "padding": (lambda: _edits(4), ()),
    "compiling ahead": (lambda: _edits(1), ()),
}


def measure(name: str, side: str) -> dict[str, float]:
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    job, lacking = JOBS[name]
    with without(*lacking, *[name] * (side == "general")):
        return {"first": timed(job, 0).first}


def main(names: list[str]) -> None:
    print(f"{machine()}\n| Path | With | Without | Gain |\n|---|---|---|---|")
    for name in names:
        quick, general = (
            in_new_process(__spec__.name, name, side)["first"] for side in ("quick", "general")
        )
        print(f"| {name} | {quick:.1f} s | {general:.1f} s | {general / quick:.1f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or list(JOBS))
