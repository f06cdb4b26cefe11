"""Simulations of treatment histories and a dose: `python -m examples.exposures [SAMPLES]`.

Each design has four nested Gaussian models, of which the second is true. Risks are per 100 people.
"""

import functools
import sys

import numpy as np
import pandas as pd

import jaxic

EFFECT = 0.5
CRITERIA = {
    "QICw": {"criterion": "qicw", "small_sample": False},
    "first order": {"criterion": "ipwic", "small_sample": False},
    "leave-one-out": {"criterion": "ipwic", "small_sample": "loo"},
}


def visits(rng: np.random.Generator, n: int, strength: float, first_seen: int = 0) -> pd.DataFrame:
    """A marker `x` prompts treatment, and the last treatment lowers it."""
    frailty, a, rows = rng.normal(size=n), np.zeros(n), []
    for t in range(4):
        illness, before = 0.6 * frailty + 0.8 * rng.normal(size=n), a
        x = illness - 0.4 * before
        a = 1.0 * (rng.logistic(size=n) < -0.5 + strength * x + 0.9 * before)
        y = EFFECT * a + 0.3 * before + 0.7 * illness + 0.35 * frailty + 0.6 * rng.normal(size=n)
        rows.append([np.arange(n), np.full(n, t), x, a, np.where(t < first_seen, np.nan, y)])
    return pd.DataFrame(np.hstack(rows).T, columns=["person", "t", "x", "a", "y"])


def dose(rng: np.random.Generator, n: int, strength: float, bend=0.3, shape=np.asarray):
    x, spread, noise = rng.normal(size=(3, n))
    a = shape(strength / 2 * x + spread)
    return pd.DataFrame({"x": x, "a": a, "y": EFFECT * a + bend * a**2 + 0.6 * x + 0.8 * noise})


LAGS = ["a", *(f"lag(a, {k})" for k in (1, 2, 3))]
LONG = {"confounders": "x + lag(a)", "id": "person", "time": "t"}
DESIGNS = {
    "four visits, an outcome at each": (visits, LAGS, LONG),
    "four visits, an outcome at the last": (functools.partial(visits, first_seen=3), LAGS, LONG),
    "a dose": (
        dose,
        ["a", *(f"I(a**{k})" for k in (2, 3, 4))],
        {"confounders": "x", "propensity": "normal"},
    ),
}


def study(design: str, sizes: range, criteria: dict, **options) -> jaxic.Study:
    generate, terms, given = DESIGNS[design]
    nested = [f"y ~ {' + '.join(terms[:size])}" for size in sizes]
    first = generate(np.random.default_rng(0), 1000, 0.4)
    given = given | {"treatment": "a", "family": jaxic.Gaussian(1.0), "candidates": nested}
    ready = jaxic.prepare(nested[-1], first, **given)
    return jaxic.simulate(generate, ready, criteria=criteria, rng="numpy", static=["n"], **options)


def main(samples: int = 2000) -> None:
    for design in DESIGNS:
        grid = {"n": [200], "strength": [0.8]}
        found = study(design, range(1, 5), CRITERIA, replications=samples, grid=grid)
        true = found.table.query("candidate == 1").set_index("criterion")
        risks = 100 * found.summary().set_index("criterion")[["excess_risk", "excess_risk_se"]]
        print(design, true[["bias", "bias_se", "penalty", "failed"]].join(risks).round(2), sep="\n")
        grid, plain = {"n": [200, 1000], "strength": [0.4, 0.8, 1.5]}, {"": CRITERIA["first order"]}
        found = study(design, range(2, 3), plain, replications=samples, grid=grid, test_samples=0)
        covered = found.estimates({"a": EFFECT})
        print(covered.pivot(index="n", columns="strength", values="coverage"), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
