"""Time and peak memory as candidates and rows grow. Each size runs in a process of its own."""

import json
import sys
import warnings

import numpy as np
import pandas as pd

import jaxic
from benchmarks.timing import in_new_process, machine, peak_gigabytes, timed

# Rows, terms, and how many terms are kept. Both sizes have the same terms, since a candidate's
# cost grows as up to the fourth power of the largest model's columns.
CASES = {
    "candidates": ([(445, 20, 2), (445, 20, 0)], "exhaustive"),
    "rows": ([(250_000, 20, 0), (1_000_000, 20, 0)], "forward"),
    "clustered rows": ([(250_000, 10, 0), (1_000_000, 10, 0)], "clustered"),
}


def measure(rows: int, terms: int, kept: int, search: str) -> dict[str, float]:
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, terms)), columns=[f"x{k}" for k in range(terms)])
    covariates = " + ".join(frame.columns)
    frame["t"] = rng.random(rows) < 1 / (1 + np.exp(-0.5 * frame["x0"]))
    frame["y"] = frame.iloc[:, :10].sum(axis=1) + frame["t"] + rng.normal(size=rows)
    options = {"treatment": "t", "confounders": covariates, "search": search}
    options["keep"] = ["t", *frame.columns[:kept]]
    if search == "clustered":
        frame["home"] = np.arange(rows) // 4
        options |= {"search": "forward", "cluster": "home"}

    def select() -> int:
        return len(jaxic.select(f"y ~ t + {covariates}", frame, **options).table)

    first = timed(select, 0)
    peak = peak_gigabytes()
    return {
        "scored": first.result,
        "first": first.first,
        "warm": timed(select, 0).first,
        "gb": peak,
    }


def main() -> None:
    print(machine())
    for name, (sizes, search) in CASES.items():
        runs = []
        for rows, terms, kept in sizes:
            runs.append(run := in_new_process(__spec__.name, rows, terms, kept, search))
            print(
                f"{rows:9,} rows, {run['scored']:9,} candidates ({search}): "
                f"{run['warm']:5.1f} s warm, {run['first']:5.1f} s first, peak {run['gb']:.2f} GB"
            )
        growth = runs[1]["warm"] / runs[0]["warm"]
        print(f"  4x the {name} take {growth:.1f}x as long")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*map(int, sys.argv[2:5]), sys.argv[5])))
    else:
        main()
