"""IPWIC for a time to an event, against a weighted Cox model's AIC.

Run `python -m examples.times_study [SAMPLES]`. It needs lifelines.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from scipy.optimize import minimize

import jaxic
from examples.lifetimes import lifetimes

PEOPLE, CUTS = 500, np.arange(6.0)
TERMS = ["a", "old", "u1", "u2", "u3"]
NESTED = [TERMS[:count] for count in range(1, 6)]
TRUE = 1  # the candidate with `a` and `old`


class Hazards:
    """Minus twice the weighted log-likelihood of some people, and its gradient."""

    def __init__(self, people: pd.DataFrame, weights: np.ndarray) -> None:
        time = people["time"].to_numpy()[:, None]
        self.x, self.at_risk = (
            people[TERMS].to_numpy(),
            weights[:, None] * np.clip(time - CUTS[:-1], 0, 1),
        )
        self.events = (weights * people["status"].to_numpy())[:, None] * (np.ceil(time) == CUTS[1:])

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        x = self.x[:, : len(theta) - 5]
        eta = theta[:5] + (x @ theta[5:])[:, None]
        left = self.events - self.at_risk * np.exp(eta)
        value = np.sum(self.events * eta + left - self.events)
        return -2 * value, -2 * np.append(left.sum(0), left.sum(1) @ x)


def one_sample(seed: int, risk: Hazards, limit: np.ndarray) -> dict[str, float]:
    people, options = (
        lifetimes(PEOPLE, seed),
        {"treatment": "a", "confounders": "z + old", "periods": CUTS},
    )
    fits = [
        jaxic.fit(f"Surv(time, status) ~ {' + '.join(terms)}", people, **options)
        for terms in NESTED
    ]
    excess = [risk(fit.params.to_numpy())[0] - risk(limit)[0] for fit in fits]
    true, rows = fits[TRUE], people.assign(w=fits[0].weights)
    cox = [
        CoxPHFitter().fit(rows[["time", "status", "w", *t]], "time", "status", weights_col="w")
        for t in NESTED
    ]
    chosen = {"IPWIC": np.argmin([fit.score.value for fit in fits])}
    chosen["Cox AIC"] = np.argmin([fit.AIC_partial_ for fit in cox])
    # The loss at the limit has the same mean on both samples, and takes out most of the noise.
    gained = Hazards(people, true.weights.to_numpy())(limit)[0] - true.score.loss
    low, high = true.conf_int().loc["a"]
    found = {"true bias": PEOPLE * excess[TRUE] + gained, "penalty": true.score.penalty}
    found["covered"] = low < limit[5] < high
    for name, k in chosen.items():
        found |= {f"risk, {name}": 100 * excess[k], f"true model, {name}": k == TRUE}
    return found | {"risk, Cox AIC less IPWIC": found["risk, Cox AIC"] - found["risk, IPWIC"]}


def main(samples: int) -> pd.DataFrame:
    everybody = pd.concat([lifetimes(100_000, 10**6, arm) for arm in (0, 1)])
    risk = Hazards(everybody, np.full(len(everybody), 2 / len(everybody)))
    limit = minimize(risk, np.zeros(7), jac=True, tol=1e-10).x
    found = pd.DataFrame([one_sample(seed, risk, limit) for seed in range(samples)], dtype=float)
    return found.agg(["mean", "sem"]).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(main(int((*sys.argv[1:], 300)[0])).round(3).to_string())
