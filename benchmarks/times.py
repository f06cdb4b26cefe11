"""256 models of a time to an event, against loops over lifelines and statsmodels."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from statsmodels.duration.hazard_regression import PHReg

import jaxic
from benchmarks.timing import in_new_process, machine, peak_gigabytes, timed
from examples.lifetimes import lifetimes

TERMS = ["z", "old", "u1", "u2", "u3", "u4", "u5", "u6"]
FORMULA = f"Surv(time, status) ~ a + {' + '.join(TERMS)}"
OPTIONS = {"treatment": "a", "confounders": "z + old"}
SAMPLED = 8


def people(n: int) -> pd.DataFrame:
    noise = np.random.default_rng(1).normal(size=(3, n))
    return lifetimes(n, censored=True).assign(u4=noise[0], u5=noise[1], u6=noise[2])


def search(n: int) -> dict[str, float]:
    frame = people(n)
    ours = timed(lambda: jaxic.select(FORMULA, frame, search="exhaustive", **OPTIONS), 1)
    best, table = ours.result.best, ours.result.table
    subsets = [["a", *terms] for terms in table["terms"].sample(SAMPLED, random_state=0)]

    def cox(terms: list[str]) -> pd.Series:
        rows = frame[["time", "status", *terms]].assign(w=best.weights)
        return CoxPHFitter().fit(rows, "time", "status", weights_col="w").params_

    def unweighted(terms: list[str]) -> float:
        """PHReg takes no weights, so it does less than the job asks."""
        return PHReg(frame["time"], frame[terms], frame["status"]).fit().llf

    assert abs(cox(["a", *best.terms])["a"] - best.params["a"]) < 0.1 * best.bse["a"]
    loops = {"lifelines": cox, "statsmodels": unweighted}
    seconds = {
        name: timed(lambda one=one: [*map(one, subsets)], 0).first * len(table) / SAMPLED
        for name, one in loops.items()
    }
    return {"first": ours.first, "warm": ours.warm} | seconds


def one_fit(n: int) -> dict[str, float]:
    frame = people(n)
    found = timed(lambda: jaxic.fit(FORMULA, frame, **OPTIONS), 0)
    return {"first": found.first, "gb": peak_gigabytes()}


def main() -> None:
    print(machine())
    run = in_new_process(__spec__.name, "search", 10_000)
    print(f"10,000 people: {run['first']:.1f} s first, {run['warm']:.1f} s warm")
    for name in ("lifelines", "statsmodels"):
        print(
            f"  {name}, from {SAMPLED}: {run[name]:.0f} s, {run[name] / run['first']:.1f}x the "
            "first"
        )
    for n in (50_000, 200_000):
        run = in_new_process(__spec__.name, "one_fit", n)
        print(f"One fit to {n:,}: {run['first']:.1f} s first, {run['gb']:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps({"search": search, "one_fit": one_fit}[sys.argv[2]](int(sys.argv[3]))))
    else:
        main()
