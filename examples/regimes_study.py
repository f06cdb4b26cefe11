"""IPWIC and ADRIC for regimes: `python -m examples.regimes_study [SAMPLES]`."""

import functools
import sys

import numpy as np
import pandas as pd
from formulaic import model_matrix

import jaxic

PEOPLE, VISITS = 500, 4
REGIMES = {"never": 0, "always": 1}
TERMS = ["regime + t", "regime:t", "old", "u", "regime:old + regime:u"]
NESTED, TRUE = [f"y ~ {' + '.join(TERMS[:count])}" for count in range(1, 6)], 2
EFFECT = "regime[T.always]"  # at the middle of follow-up
ADRIC = {"ADRIC": "adric"}
IPWIC = {"IPWIC": "ipwic", "leave-one-out": {"criterion": "ipwic", "small_sample": "loo"}}
# The strength of confounding, the two nuisance models, and the criteria that they concern.
RIGHT = "x + old + lag(a)"
DESIGNS = {
    "both right": (0.6, RIGHT, RIGHT, IPWIC | ADRIC),
    "strong confounding": (1.4, RIGHT, RIGHT, IPWIC | ADRIC),
    "treatment model wrong": (0.6, "old + lag(a)", RIGHT, {"IPWIC": "ipwic"} | ADRIC),
    "regressions wrong": (0.6, RIGHT, "old", ADRIC),
}


def cohort(rng: np.random.Generator, strength=0.0, n=PEOPLE, arm: int | None = None):
    """Illness `x` prompts the treatment, which lowers later illness. `u` is noise."""
    old, (u, x), a, rows = rng.integers(2, size=n), rng.normal(size=(2, n)), np.zeros(n), []
    for t in np.arange(VISITS) - (VISITS - 1) / 2:
        x = 0.6 * x - 0.4 * a + 0.8 * rng.normal(size=n)
        chosen = rng.logistic(size=n) < strength * x + 1.5 * a - 0.7
        a = 1.0 * chosen if arm is None else np.full(n, arm)
        y = x - 0.5 * a + 0.3 * old + 0.5 * rng.normal(size=n)
        rows.append([np.arange(n), np.full(n, t), old, u, x, a, y])
    return pd.DataFrame(np.hstack(rows).T, columns=["id", "t", "old", "u", "x", "a", "y"])


def population(n: int = 200_000) -> tuple[pd.Series, pd.DataFrame]:
    """The true coefficients, and the matrix G for which a person's excess risk is d' G d."""
    rows = pd.concat(cohort(np.random.default_rng(1), n=n, arm=arm) for arm in REGIMES.values())
    rows["regime"] = pd.Categorical(np.repeat([*REGIMES], n * VISITS), [*REGIMES])
    y, x = map(pd.DataFrame, model_matrix(NESTED[-1], rows.reset_index()))
    return pd.Series(np.linalg.solve(x.T @ x, x.T @ y["y"]), x.columns), x.T @ x / n


def main(samples: int = 2000) -> None:
    truth, gram = population()
    options = {"treatment": "a", "id": "id", "time": "t", "regimes": REGIMES, "criterion": "adric"}
    options |= {"family": jaxic.Gaussian(1.0), "candidates": NESTED}
    for design, (strength, confounders, outcome, criteria) in DESIGNS.items():
        generate = functools.partial(cohort, strength=strength)
        models = {"confounders": confounders, "outcome_model": outcome}
        ready = jaxic.prepare(NESTED[-1], generate(np.random.default_rng(0)), **models, **options)
        study = jaxic.simulate(generate, ready, None, criteria, samples, rng="numpy")
        table = study.estimates({EFFECT: truth[EFFECT]}).set_index("criterion")
        true = study.table.query("candidate == @TRUE").set_index("criterion")
        table = table[["bias", "sd", "mean_se", "coverage"]].join(
            true[["bias", "bias_se", "penalty", "failed"]], rsuffix="_of_loss"
        )
        for label, theta in study.theta.items():
            errors = pd.DataFrame(theta, columns=ready.names) - truth
            risks = 100 * (errors @ gram * errors).sum(axis=1, skipna=False)
            table.loc[label, ["risk", "risk_se"]] = risks.mean(), risks.sem()
        print(design, table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
