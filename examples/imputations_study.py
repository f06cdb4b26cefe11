"""The pooled penalty against the true optimism: `python -m examples.imputations_study [SAMPLES]`.

A confounder and two of three idle covariates are missing at random, together.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import jaxic

PEOPLE, IMPUTATIONS, GAPS = 500, 5, ["z", "u1", "u2"]
# Each one's outcome, options, and loss as a function of the people and the linear index.
DESIGNS = {
    "Gaussian, DRIC": (
        "y",
        {"family": jaxic.Gaussian(1.0), "criterion": "dric"},
        lambda d, eta: (d["y"] - eta) ** 2,
    ),
    "binary, IPWIC": (
        "event",
        {"family": "binomial", "criterion": "ipwic"},
        lambda d, eta: 2 * (np.logaddexp(0, eta) - d["event"] * eta),
    ),
    "Surv, IPWIC": (
        "Surv(time, status)",
        {"family": "exponential"},
        lambda d, eta: 2 * (d["time"] * np.exp(eta) - d["status"] * eta),
    ),
}


def people(rng: np.random.Generator, n: int, arm: int | None = None) -> dict[str, np.ndarray]:
    z, u1, u2, u3, noise = rng.normal(size=(5, n))
    a = 1 * (rng.logistic(size=n) < 0.6 * z) if arm is None else np.full(n, arm)
    index, time = 0.6 * (z - a), rng.exponential(4 * np.exp(-0.6 * (z - a)))
    outcomes = {"y": index + noise, "event": 1 * (rng.logistic(size=n) < index)}
    outcomes |= {"time": np.minimum(time, 5), "status": 1 * (time < 5)}
    return {"a": a, "z": z, "u1": u1, "u2": u2, "u3": u3} | outcomes


def imputed(rng: np.random.Generator, frame: pd.DataFrame, outcomes: list[str]) -> list:
    """Each is from a regression within each arm, fitted to a resample of the complete rows."""
    lost = rng.random(len(frame)) < expit(0.8 * frame[outcomes[-1]] + 0.5 * frame["u3"] - 0.6)
    known = np.column_stack([np.ones(len(frame)), frame[["u3", *outcomes]]])
    known, values = np.hstack([known, known * frame[["a"]].to_numpy()]), frame[GAPS].to_numpy()
    tables = []
    for _ in range(IMPUTATIONS):
        rows = rng.choice(np.flatnonzero(~lost), (~lost).sum())
        means = known @ np.linalg.lstsq(known[rows], values[rows])[0]
        draws = means + rng.choice((values - means)[rows], len(frame))
        tables.append(
            frame.assign(**dict(zip(GAPS, np.where(lost, draws.T, values.T), strict=True)))
        )
    return tables


def study(design: str, samples: int) -> pd.DataFrame:
    outcome, options, loss = DESIGNS[design]
    arms = [people(np.random.default_rng(10**6), 200_000, arm) for arm in (0, 1)]
    columns = [
        np.array([own["a"] ** 0, *(own[k] for k in ("a", "u1", "u2", "u3"))]) for own in arms
    ]

    def risk(theta: np.ndarray) -> float:
        return sum(
            loss(d, theta @ x[: len(theta)]).mean() for d, x in zip(arms, columns, strict=True)
        )

    truth, found = minimize(risk, np.zeros(2)).x[1], []
    for rng in map(np.random.default_rng, range(samples)):
        frame = pd.DataFrame(people(rng, PEOPLE))
        tables = imputed(rng, frame, ["time", "status"] if "Surv" in outcome else [outcome])
        fits = [
            jaxic.fit(f"{outcome} ~ {terms}", tables, treatment="a", confounders="z", **options)
            for terms in ("a", "a + u1 + u2 + u3")
        ]
        optimism = [PEOPLE * risk(fit.params.to_numpy()) - fit.score.loss for fit in fits]
        low, high = fits[0].conf_int().loc["a"]
        row = {
            "incomplete": (tables[0]["z"] != frame["z"]).mean(),
            "optimism": np.diff(optimism)[0],
        }
        row["penalty"] = fits[1].score.penalty - fits[0].score.penalty
        found.append(row | {"bias": fits[0].params["a"] - truth, "covered": low < truth < high})
    return pd.DataFrame(found, dtype=float).agg(["mean", "sem"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    for name in DESIGNS:
        print(name, study(name, int((*sys.argv[1:], 500)[0])).round(3), sep="\n", flush=True)
