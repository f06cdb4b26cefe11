"""256 models of a time to an event, against loops in R, lifelines and statsmodels.

R is timed if `Rscript` is on the path, with its `survival` package. Name `steps` or `weibull` to
time only that model.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxic
from benchmarks.timing import in_new_process, machine, peak_gigabytes, timed
from examples.lifetimes import lifetimes
from jaxic._base.choices import LIFETIMES

TERMS = ["z", "old", "u1", "u2", "u3", "u4", "u5", "u6"]
FORMULA = f"Surv(time, status) ~ a + {' + '.join(TERMS)}"
OPTIONS = {"treatment": "a", "confounders": "z + old"}
SAMPLED = 8
_R_LOOP = """
library(survival)
people <- read.csv("people.csv")
formulas <- lapply(paste("Surv(time, status) ~", readLines("terms.txt")), as.formula)
one <- function(formula) %s(formula, people, weights = w, robust = %s)
first <- one(formulas[[1]])
seconds <- system.time(for (formula in formulas) one(formula))[["elapsed"]]
cat(seconds, coef(first)[["a"]], first$scale)
"""


def people(n: int) -> pd.DataFrame:
    noise = np.random.default_rng(1).normal(size=(3, n))
    return lifetimes(n, censored=True).assign(u4=noise[0], u5=noise[1], u6=noise[2])


def in_r(function: str, rows: pd.DataFrame, subsets: list, best: jaxic.Fit) -> dict[str, float]:
    """The seconds of R's loop over every candidate, with plain and with robust errors."""
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "people.csv"))
        Path(folder, "terms.txt").write_text("".join(" + ".join(own) + "\n" for own in subsets))
        for robust in ("FALSE", "TRUE") if shutil.which("Rscript") else ():
            Path(folder, "loop.R").write_text(_R_LOOP % (function, robust))
            printed = subprocess.check_output(["Rscript", "loop.R"], cwd=folder)
            elapsed, slope, *scale = map(float, printed.split())
            slope = -slope / scale[0] if scale else slope  # survreg gives a log time ratio
            assert abs(slope - best.params["a"]) < 0.1 * best.bse["a"]
            seconds[f"R's {function}, robust = {robust}"] = elapsed
    return seconds


def in_python(model: str, rows: pd.DataFrame, subsets: list) -> dict[str, float]:
    """The same, from a sample of the candidates. statsmodels takes no weights, so does less."""
    from lifelines import CoxPHFitter, WeibullAFTFitter
    from statsmodels.duration.hazard_regression import PHReg

    fitter = CoxPHFitter if model == "steps" else WeibullAFTFitter
    loops = {
        f"lifelines' {fitter.__name__}": lambda terms: fitter().fit(
            rows[["time", "status", "w", *terms]], "time", "status", weights_col="w"
        )
    }
    if model == "steps":
        loops["statsmodels' PHReg"] = lambda own: PHReg(
            rows["time"], rows[own], rows["status"]
        ).fit()
    some = pd.Series(subsets).sample(SAMPLED, random_state=0)
    return {
        name: timed(lambda one=one: [*map(one, some)], 0).first * len(subsets) / SAMPLED
        for name, one in loops.items()
    }


def search(model: str, n: int) -> dict:
    frame, options = people(n), OPTIONS | {"family": None if model == "steps" else model}
    ours = timed(lambda: jaxic.select(FORMULA, frame, search="exhaustive", **options), 3)
    best, subsets = ours.result.best, [["a", *terms] for terms in ours.result.table["terms"]]
    rows = frame.assign(w=best.weights)
    peers = in_r("coxph" if model == "steps" else "survreg", rows, subsets, best)
    peers |= in_python(model, rows, subsets)
    return {"first": ours.first, "warm": ours.warm, "processor": ours.processor, "peers": peers}


def six_families(model: str, n: int) -> dict[str, float]:
    frame, formula = people(n), "Surv(time, status) ~ a + z + old"
    found = timed(lambda: jaxic.select(formula, frame, family=[*LIFETIMES], **OPTIONS), 1)
    return {"first": found.first, "warm": found.warm}


def one_fit(model: str, n: int) -> dict[str, float]:
    frame = people(n)
    found = timed(lambda: jaxic.fit(FORMULA, frame, **OPTIONS), 0)
    return {"first": found.first, "gb": peak_gigabytes()}


def main(models: list[str]) -> None:
    print(machine())
    for model in models:
        run = in_new_process(__spec__.name, "search", model, 10_000)
        print(
            f"{model}, 10,000 people: {run['first']:.1f} s first, {run['warm']:.2f} s warm, in "
            f"{run['processor']:.2f} s of processor time"
        )
        for name, seconds in run["peers"].items():
            ratios = (
                f"{seconds / run['warm']:.1f}x the warm, {seconds / run['first']:.1f}x the first"
            )
            print(f"  {name}: {seconds:.1f} s, {ratios}", flush=True)
    if "weibull" in models:
        run = in_new_process(__spec__.name, "six", "", 10_000)
        print(
            f"Six families, 4 candidates each: {run['first']:.1f} s first, {run['warm']:.2f} s warm"
        )
    for n in (50_000, 200_000) if "steps" in models else ():
        run = in_new_process(__spec__.name, "one_fit", "steps", n)
        print(f"One fit to {n:,}: {run['first']:.1f} s first, {run['gb']:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--measure"]:
        job = {"search": search, "one_fit": one_fit, "six": six_families}[sys.argv[2]]
        print(json.dumps(job(sys.argv[3], int(sys.argv[4]))))
    else:
        main(sys.argv[1:] or ["steps", "weibull"])
