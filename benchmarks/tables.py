"""Studies of a prepared analysis against a warm loop over `select`, and pooled imputations.

The samples are drawn beforehand, so neither side's time includes the generator's.
"""

import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import jaxic
from benchmarks.timing import machine, timed
from examples.lifetimes import lifetimes
from jaxic._analysis.table_cells import TableCell

PEOPLE, REPLICATIONS, LOOPED = 500, 96, 8
ONCE = {"treatment": "a", "confounders": "z + old"}
LONG = {"treatment": "drug", "confounders": "cd4 + age", "id": "patient", "time": "visit"}
LONG |= {"family": "binomial", "dropout": "lost"}
REGIMES = {"regimes": {"never": 0, "low": "cum(cd4 < 350) > 0"}}


def people(seed: int, n: int = PEOPLE) -> pd.DataFrame:
    return lifetimes(n, seed, censored=True)


def visits(seed: int) -> pd.DataFrame:
    return jaxic.datasets.visits(PEOPLE, 5, seed=seed)


STUDIES = {
    "a formula": ("time ~ a + old + u1 + u2 + u3", people, ONCE),
    "a history": ("event ~ drug + age + visit", visits, LONG),
    "Surv": ("Surv(time, status) ~ a + old + u1 + u2 + u3", people, ONCE),
    "regimes": ("event ~ regime + age + visit", visits, LONG | REGIMES),
}


def study(name: str) -> None:
    formula, table, options = STUDIES[name]
    frames, ready = [*map(table, range(REPLICATIONS))], jaxic.prepare(formula, table(0), **options)

    def simulate() -> jaxic.Study:
        given = {"rng": "numpy", "test_samples": 0, "report": {"effects": {}}}
        return jaxic.simulate(
            lambda rng: frames[rng.integers(len(frames))], ready, replications=len(frames), **given
        )

    def loop() -> list[pd.DataFrame]:
        return [jaxic.select(formula, own, **options).best.effects() for own in frames[:LOOPED]]

    ours, each = timed(simulate, 2), timed(loop, 2).warm / LOOPED
    read, reading = TableCell._read, []

    def timed_read(*arguments):
        start = time.thread_time()
        found = read(*arguments)
        reading.append(time.thread_time() - start)
        return found

    with mock.patch.object(TableCell, "_read", timed_read):
        whole = timed(simulate, 0).first
    print(
        f"{name}: {ours.first:.1f} s first, {1e3 * ours.warm / REPLICATIONS:.1f} ms a sample warm, "
        f"{sum(reading) / whole:.0%} of it reading tables; the loop {1e3 * each:.0f} ms, "
        f"{each * REPLICATIONS / ours.warm:.1f}x",
        flush=True,
    )


def imputations(count: int = 10) -> None:
    frame, rng = people(0, 5000), np.random.default_rng(0)
    tables = [frame.assign(z=frame["z"] + 0.3 * rng.normal(size=len(frame))) for _ in range(count)]
    for name in ("a formula", "Surv"):
        formula, _, options = STUDIES[name]
        pooled, one = (
            timed(lambda own=own, f=formula, o=options: jaxic.fit(f, own, **o), 3)
            for own in (tables, tables[0])
        )
        print(
            f"{count} imputations, {name}: {pooled.first:.1f} s first, {pooled.warm:.2f} s warm, "
            f"{pooled.warm / one.warm:.1f} single fits",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    for job in sys.argv[1:] or [*STUDIES, "imputations"]:
        imputations() if job == "imputations" else study(job)
