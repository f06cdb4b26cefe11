"""Warnings on the weights against coverage: `python -m examples.weight_warnings [SAMPLES]`."""

import functools
import sys
import warnings

import numpy as np
import pandas as pd

import jaxic
from examples.exposures import EFFECT, dose, visits

ON_THE_WEIGHTS = ("heavy", "drifts", "normal model")


straight_dose = functools.partial(dose, bend=0)
skewed_dose = functools.partial(straight_dose, shape=lambda index: np.exp(0.6 * index))
DOSE = {"confounders": "x", "propensity": "normal", "small_sample": False}
DESIGNS = {
    "four visits": (
        visits,
        "y ~ a + lag(a)",
        {"confounders": "x + lag(a)", "id": "person", "time": "t"},
    ),
    "a dose": (straight_dose, "y ~ a", DOSE),
    "a skewed dose": (skewed_dose, "y ~ a", DOSE),
}


def rates(design: str, strength: float, n: int, samples: int) -> dict[str, float]:
    """How often the 95% interval covers the effect, and how often the weights draw a warning."""
    (generate, formula, options), found = DESIGNS[design], []
    for seed in range(samples):
        frame = generate(np.random.default_rng(seed), n, strength)
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = jaxic.fit(formula, frame, treatment="a", **options).conf_int().loc["a"]
        said = " ".join(str(each.message) for each in caught)
        found.append((low < EFFECT < high, any(word in said for word in ON_THE_WEIGHTS)))
    return dict(zip(("covered", "warned"), np.mean(found, axis=0), strict=True))


if __name__ == "__main__":
    count = int((*sys.argv[1:], 300)[0])
    for name in DESIGNS:
        cells = {(n, s): rates(name, s, n, count) for n in (200, 1000) for s in (0.4, 0.8, 1.5)}
        print(name, pd.DataFrame(cells).round(2).to_string(), "", sep="\n", flush=True)
