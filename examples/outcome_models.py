"""How well DRIC and ADRIC choose among splines, with the default outcome model and without it.

Run `python -m examples.outcome_models [SAMPLES]`.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, rel_entr

import jaxic

BASES = [f"bs(age, df={k})" for k in (3, 4, 5, 6)]
CANDIDATES = [f"y ~ a + {term}" for term in ("age", *BASES)]


class World(NamedTuple):
    curve: Callable[[np.ndarray], np.ndarray]
    confounding: float
    n: int
    second: float = 0.0  # the effect of another confounder, which no candidate has
    family: str = "gaussian"
    target: str = "ATE"


WORLDS = {
    "a sine, 0.6, 500": World(np.sin, 0.6, 500),
    "a parabola, 1.0, 500": World(np.square, 1.0, 500),
    "a parabola, 0.6, 5,000": World(np.square, 0.6, 5000),
    "a sine and a second confounder, 0.6, 500": World(np.sin, 0.6, 500, second=1.0),
    "a sine, 0.6, 500, binary": World(np.sin, 0.6, 500, family="binomial"),
    "a sine, 0.6, 500, ATT": World(np.sin, 0.6, 500, target="ATT"),
    "a parabola, 1.0, 500, ATT": World(np.square, 1.0, 500, target="ATT"),
}


def sample(world: World, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and each person's true mean in each arm, given their age."""
    rng = np.random.default_rng(seed)
    age, other = rng.normal(size=(2, world.n))
    a = 1 * (rng.random(world.n) < expit(world.confounding * (age + world.second * other)))
    means = world.curve(age)[:, None] + [0.0, 1.0]
    if world.family == "binomial":
        means = expit(means - 0.5)
        y = 1 * (rng.random(world.n) < means[np.arange(world.n), a])
    else:
        y = means[np.arange(world.n), a] + world.second * other + rng.normal(size=world.n)
    return pd.DataFrame({"age": age, "other": other, "a": a, "y": y}), means


def excess_risk(world: World, seed: int, criterion: str, in_each_arm: bool = False) -> float:
    """The chosen model's deviance from the truth, summed over the target's people and both arms."""
    (frame, means), confounders = sample(world, seed), "age + other" if world.second else "age"
    try:
        best = jaxic.select(
            CANDIDATES[0],
            frame,
            treatment="a",
            confounders=confounders,
            candidates=CANDIDATES,
            criterion=criterion,
            family=world.family,
            target=world.target,
            outcome_model=" + ".join([confounders, *BASES]) if in_each_arm else None,
        ).best
    except jaxic.FitError:
        return np.nan
    fitted = best.predict().to_numpy()
    gaps = (fitted - means) ** 2
    if world.family == "binomial":
        gaps = 2 * (
            rel_entr(means, fitted) + rel_entr(1 - means, 1 - np.minimum(fitted, 1 - 1e-16))
        )
    return gaps[(frame["a"] == 1) | (world.target == "ATE")].sum()


def main(samples: int = 100) -> None:
    ways = {
        "IPWIC": ("ipwic",),
        "DRIC, bases in each arm": ("dric", True),
        "DRIC": ("dric",),
        "ADRIC": ("adric",),
    }
    for name, world in WORLDS.items():
        print(name)
        for label, way in ways.items():
            risks = pd.Series([excess_risk(world, seed, *way) for seed in range(samples)])
            print(
                f"  {label:<24} {risks.mean():7.1f} ± {risks.sem():.1f}, median "
                f"{risks.median():.1f}, {risks.isna().sum()} failed",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    main(*map(int, sys.argv[1:]))
