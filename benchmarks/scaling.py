"""Time and peak memory as candidates and rows grow. Each size runs in a process of its own."""

import json
import resource
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import jaxic
from benchmarks.timing import machine, timed, verdict

CASES = {
    "candidates": ([(445, 18), (445, 20)], "exhaustive", 2),
    "rows": ([(250_000, 20), (1_000_000, 20)], "forward", 4),
}


def measure(rows: int, terms: int, search: str) -> dict[str, float]:
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, terms)), columns=[f"x{k}" for k in range(terms)])
    covariates = " + ".join(frame.columns)
    frame["t"] = rng.random(rows) < 1 / (1 + np.exp(-0.5 * frame["x0"]))
    frame["y"] = frame.iloc[:, :10].sum(axis=1) + frame["t"] + rng.normal(size=rows)

    def select() -> int:
        formula = f"y ~ t + {covariates}"
        return len(
            jaxic.select(formula, frame, treatment="t", confounders=covariates, search=search).table
        )

    first = timed(select, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {
        "scored": first.result,
        "first": first.first,
        "warm": timed(select, 0).first,
        "gb": peak / 1e9,
    }


def main() -> None:
    print(machine())
    for name, (sizes, search, limit) in CASES.items():
        runs = []
        for rows, terms in sizes:
            command = [sys.executable, "-m", "benchmarks.scaling", str(rows), str(terms), search]
            runs.append(run := json.loads(subprocess.check_output(command)))
            print(
                f"{rows:9,} rows, {run['scored']:9,} candidates ({search}): "
                f"{run['warm']:5.1f} s warm, {run['first']:5.1f} s first, peak {run['gb']:.2f} GB"
            )
        growth = runs[1]["warm"] / runs[0]["warm"]
        print(
            f"  4x the {name} take {growth:.1f}x as long; "
            f"under {limit} GB: {verdict(runs[1]['gb'] < limit)}"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])))
    else:
        main()
