"""Long checks of the library's statistical claims: `python -m examples.calibration [NAME ...]`."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxic
from examples.paper import continuous

EFFECT = -0.5


def sample(seed: int, n: int = 500, cluster_size: int = 1) -> pd.DataFrame:
    """Confounded data. Members of a cluster share their arm, u, and part of their noise."""
    rng = np.random.default_rng(seed)
    u, v, shared, chance = np.repeat(rng.normal(size=(4, n // cluster_size)), cluster_size, axis=1)
    t = np.repeat(rng.random(n // cluster_size), cluster_size) < expit(0.8 * u + 0.6 * v)
    y = 1 + u + EFFECT * t + (shared + rng.normal(size=n)) / np.sqrt(2)
    seen = np.where(rng.random(n) < expit(1.5 + 0.7 * u - 0.5 * t), y, np.nan)
    group = np.arange(n) // cluster_size
    return pd.DataFrame({"y": y, "seen": seen, "t": t, "u": u, "v": v, "w": chance, "group": group})


def small_sample(replications: int = 100_000) -> pd.DataFrame:
    """The mean penalty against the true bias, for the true model of the paper's section 5.1."""
    criteria = {
        name + " small" * small: {"criterion": name, "small_sample": small}
        for name in ("ipwic", "dric")
        for small in (False, True)
    }
    grid = {"d": [0, 1], "theta": [0.5], "alpha": [0], "beta": [0]}
    mask = continuous.MASKS[[continuous.TRUE_MODEL]]
    tables = [
        jaxic.simulate(
            continuous.generator(n), continuous.model, mask, criteria, replications, grid=grid
        ).table.assign(n=n)
        for n in (100, 200)
    ]
    table = pd.concat(tables)[["n", "d", "criterion", "bias", "bias_se", "penalty", "failed"]]
    return table.assign(gap_percent=100 * (table["penalty"] / table["bias"] - 1))


def agreement(replications: int = 1000) -> pd.DataFrame:
    """How often the check on DRIC fires."""

    def fires(seed: int, n: int, confounders: str) -> bool:
        fit = jaxic.fit(
            "y ~ t + v",
            sample(seed, n),
            treatment="t",
            confounders=confounders,
            outcome_model="u + v",
        )
        return fit.diagnostics().agreement_p_value < 0.01

    rows = [
        (n, name, 100 * np.mean([fires(seed, n, confounders) for seed in range(count)]), count)
        for n in (500, 2000)
        for name, confounders, count in (("right", "u + v", replications), ("wrong", "v", 100))
    ]
    return pd.DataFrame(rows, columns=["n", "propensity", "fired_percent", "samples"])


COVERAGE_CASES = {
    "both models right": ("y", {}, {}),
    "propensity wrong": ("y", {}, {"confounders": "v", "outcome_model": "u + v"}),
    "outcome model wrong": ("y", {}, {"outcome_model": "v"}),
    "censoring": ("seen", {}, {"censoring": True}),
    "censoring, IPW": ("seen", {}, {"censoring": True, "criterion": "ipwic"}),
    "500 clusters of 4": ("y", {"cluster_size": 4}, {"cluster": "group"}),
}


def covers(effects: pd.DataFrame) -> bool:
    return effects["lower"].iloc[-1] < EFFECT < effects["upper"].iloc[-1]


def coverage(replications: int = 500, cases=tuple(COVERAGE_CASES)) -> pd.DataFrame:
    """How often the 95% interval of `effects` holds the true ATE, in 2,000 rows."""
    rows = []
    for name in cases:
        outcome, design, options = COVERAGE_CASES[name]
        options = {"treatment": "t", "confounders": "u + v"} | options
        hits = [
            covers(jaxic.fit(f"{outcome} ~ t", sample(seed, 2000, **design), **options).effects())
            for seed in range(replications)
        ]
        rows.append((name, 100 * np.mean(hits), replications))
    return pd.DataFrame(rows, columns=["case", "coverage_percent", "samples"])


def bootstrap(replications: int = 200) -> pd.DataFrame:
    """Coverage after a selection that may drop the treatment itself, in 200 rows."""
    hits = []
    for seed in range(replications):
        result = jaxic.select(
            "y ~ t + v + w", sample(seed, 200), treatment="t", confounders="u + v", keep="1"
        )
        hits.append(
            [covers(result.best.effects()), covers(result.bootstrap(199, seed=seed).effects())]
        )
    rates = 100 * np.mean(hits, axis=0)
    table = {"interval": ["ignoring selection", "bootstrap"], "coverage_percent": rates}
    return pd.DataFrame(table | {"samples": replications})


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)  # some of the models are wrong on purpose
    for check in (small_sample, agreement, coverage, bootstrap):
        if check.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            table = check().to_string(index=False, float_format="{:.2f}".format)
            print(f"{check.__doc__}\n{table}\n", flush=True)
