"""The main jobs on a GPU and on the same machine's processor, and how far their values differ.

It needs a card and `jax[cuda13]`. Give words from the names of jobs to run only those.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import jaxic
from benchmarks import histories, regimes, simulation, tables, times
from benchmarks.timing import in_new_process, machine, timed
from benchmarks.workloads import Workload, costs, lalonde, mailing

Job = Callable[[], np.ndarray]


def scoring(family: jaxic.Family, work: Workload) -> Job:
    model, data = jaxic.Model(family, outcome="regression"), work.data
    return lambda: jaxic.score(model, data, work.masks).value


def ranking(select: Callable[[], jaxic.Selection]) -> Job:
    return lambda: np.sort(select().table["value"])


def lifetimes(family: str | None) -> Job:
    options = times.OPTIONS | {"family": family, "search": "exhaustive"}
    return ranking(partial(jaxic.select, times.FORMULA, times.people(10_000), **options))


def study_of_tables() -> Job:
    formula, table, options = tables.STUDIES["Surv"]
    ready = jaxic.prepare(formula, table(0), **options)
    given = {"replications": 256, "rng": "numpy", "test_samples": 0, "report": {"effects": {}}}
    return lambda: jaxic.simulate(table, ready, **given).value["ipwic"]


JOBS: dict[str, Callable[[], Job]] = {
    "LaLonde, 1,024 linear models": lambda: scoring(jaxic.Gaussian(), lalonde()),
    "64,000 rows, 256 logistic models": lambda: scoring(jaxic.Binomial(), mailing()),
    "1,000,000 rows, the same": lambda: scoring(jaxic.Binomial(), mailing(1_000_000)),
    "16,000 rows, 256 gamma models": lambda: scoring(jaxic.Gamma(), costs()),
    "histories of 20,000 people": lambda: ranking(histories.search(histories.cohort(20_000))),
    "`Surv` with steps": lambda: lifetimes(None),
    "`Surv` with a Weibull": lambda: lifetimes("weibull"),
    "regimes by ADRIC": lambda: ranking(regimes.search("adric")),
    "the paper's study": lambda: lambda: simulation.jaxic_study(0).value["dric"],
    "a study of `Surv`, 256 samples": study_of_tables,
}


def measure(name: str) -> dict:
    run = timed(JOBS[name](), 1)
    values = np.ravel(run.result).tolist()
    return {"first": run.first, "warm": run.warm, "values": values, "machine": machine()}


def main(words: list[str]) -> None:
    names = [name for name in JOBS if not words or any(word in name for word in words)]
    if not names:
        sys.exit(f"No job has such a word. The jobs are: {'; '.join(JOBS)}.")
    print("| Job | CPU, warm | GPU, warm | Gain | CPU, first | GPU, first | Values differ by |")
    print("|---" * 7 + "|")
    for name in names:
        gpu, cpu = (in_new_process(__spec__.name, name, JAX_PLATFORMS=on) for on in ("cuda", "cpu"))
        np.testing.assert_allclose(gpu["values"], cpu["values"], rtol=1e-8)
        difference = np.nanmax(np.abs(np.divide(gpu["values"], cpu["values"]) - 1))
        print(
            f"| {name} | {cpu['warm']:.3f} s | {gpu['warm']:.3f} s "
            f"| {cpu['warm'] / gpu['warm']:.1f}x | {cpu['first']:.1f} s | {gpu['first']:.1f} s "
            f"| {difference:.0e} |",
            flush=True,
        )
    print(gpu["machine"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:])
