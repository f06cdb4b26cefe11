"""64 candidates for 20,000 people, 24 periods and 10 regimes."""

import json
import sys
import warnings
from collections.abc import Callable

import numpy as np

import jaxic
from benchmarks.timing import in_new_process, machine, peak_gigabytes, timed

PEOPLE, PERIODS = 20_000, 24
REGIMES = {cut / 100: f"cum(cd4 < {cut}) > 0" for cut in range(200, 451, 27)}
FORMULA = "event ~ regime + I(regime**2) + visit + I(visit**2) + np.log1p(visit) + age + noise"


def search(criterion: str) -> Callable[[], jaxic.Selection]:
    rows = jaxic.datasets.visits(PEOPLE, PERIODS)
    rows["noise"] = np.random.default_rng(0).normal(size=PEOPLE)[rows["patient"]]
    options = {"treatment": "drug", "confounders": "cd4 + age", "id": "patient", "time": "visit"}
    options |= {"family": "binomial", "dropout": "lost", "regimes": REGIMES, "search": "exhaustive"}
    return lambda: jaxic.select(FORMULA, rows, criterion=criterion, **options)


def measure(criterion: str) -> dict[str, float]:
    select = search(criterion)

    def seconds() -> float:
        found = timed(lambda: select().table, 0)
        assert (len(found.result), len(REGIMES)) == (64, 10)
        return found.first

    return {"first": seconds(), "gb": peak_gigabytes(), "warm": seconds()}


def main() -> None:
    print(machine())
    for criterion in ("ipwic", "adric"):
        run = in_new_process(__spec__.name, criterion)
        print(
            f"{criterion}: {run['first']:.0f} s first, {run['warm']:.1f} s "
            f"warm, peak {run['gb']:.2f} GB"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main()
