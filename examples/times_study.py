"""IPWIC for a time to an event, against AIC: `python -m examples.times_study [SAMPLES]`."""

import sys

import numpy as np

import jaxic
from examples.lifetimes import lifetimes, true_risk

TERMS = ["a", "old", "u1", "u2", "u3"]
NESTED = [f"Surv(time, status) ~ {' + '.join(TERMS[:count])}" for count in range(1, 6)]


def main(samples: int = 2000) -> None:
    options = {"treatment": "a", "confounders": "z + old", "periods": np.arange(6.0)}
    study = jaxic.simulate(
        lambda rng: lifetimes(500, rng),
        jaxic.prepare(NESTED[-1], lifetimes(500), candidates=NESTED, **options),
        criteria=["ipwic", "qicw"],
        replications=samples,
        rng="numpy",
        report={"survival": {"times": [3]}},
    )
    print(study.table.query("candidate == 1").round(3).to_string())  # the true model
    print(study.summary().to_string())
    truth = (true_risk(1, [3]) - true_risk(0, [3])).item()
    print(study.effects({"risk_difference": truth}).dropna(subset="truth").round(4).T)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
