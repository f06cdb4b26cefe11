"""Simulations of treatment histories and a dose: `python -m examples.exposures [REPLICATIONS]`.

Each design has four nested Gaussian models, of which the second is true. Risks are per 100 people.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import jaxic

VISITS = 4
MASKS = np.tri(5, dtype=bool)[1:]
TRUE_MODEL, TRUTH = 1, np.array([0.0, 0.5, 0.3])
CRITERIA = {
    "QICw": "qicw",
    "first order": "ipwic",
    "leave-one-out": {"criterion": "ipwic", "small_sample": "loo"},
}


def history(key, n, confounding, last_only=False):
    """A marker prompts treatment, and the last treatment lowers it. x has a and its three lags."""
    keys = jax.random.split(key, 3)
    frailty = jax.random.normal(keys[0], (n,))
    shocks, noise = jax.random.normal(keys[1], (2, VISITS, n))
    chances, lags, rows = jax.random.logistic(keys[2], (VISITS, n)), [jnp.zeros(n)] * VISITS, []
    for visit in range(VISITS):
        illness, previous = 0.6 * frailty + 0.8 * shocks[visit], lags[0]
        marker = illness - 0.4 * previous
        lags = [1.0 * (chances[visit] < -0.5 + confounding * marker + 0.9 * previous), *lags[:-1]]
        x = jnp.column_stack([jnp.ones(n), *lags])
        y = x[:, :3] @ TRUTH + 0.7 * illness + 0.35 * frailty + 0.6 * noise[visit]
        rows.append((y, lags[0], x, jnp.column_stack([jnp.ones(n), previous, marker])))
    y, a, x, z = (jnp.concatenate(parts) for parts in zip(*rows, strict=True))
    observed = np.arange(VISITS * n) >= (VISITS - 1) * n if last_only else None
    return jaxic.Data(y, a, x, z, id=np.tile(np.arange(n), VISITS), observed=observed)


def dose(key, n, confounding):
    """x has the powers of the dose, up to the fourth."""
    confounder, spread, noise = jax.random.normal(key, (3, n))
    a = confounding / 2 * confounder + spread
    x = jnp.vander(a, 5, increasing=True)
    y = x[:, :3] @ TRUTH + 0.6 * confounder + 0.8 * noise
    return jaxic.Data(y, a, x, jnp.column_stack([jnp.ones(n), confounder]))


def logit(alpha, a, z):
    return jax.nn.log_sigmoid((2 * a - 1) * (z[: len(alpha)] @ alpha))


def normal(alpha, a, z):
    return norm.logpdf(a, z[: len(alpha) - 1] @ alpha[1:], jnp.exp(alpha[0]))


def weighted_by(log_e) -> jaxic.Model:
    """The numerator has one coefficient fewer, so it never sees the confounder."""
    denominator, numerator = (jaxic.Density(log_e, np.zeros(size)) for size in (3, 2))
    return jaxic.Model(jaxic.Gaussian(scale=1.0), denominator, stabilize=numerator)


DESIGNS = {
    "four visits, an outcome at each": (history, weighted_by(logit)),
    "four visits, an outcome at the last": (
        functools.partial(history, last_only=True),
        weighted_by(logit),
    ),
    "a dose": (dose, weighted_by(normal)),
}


def selection(design: str, replications: int, n: int = 200) -> pd.DataFrame:
    generate, model = DESIGNS[design]
    sample = functools.partial(generate, n=n, confounding=0.8)
    study = jaxic.simulate(sample, model, MASKS, CRITERIA, replications, test_samples=4)
    true = study.table.query("candidate == @TRUE_MODEL").set_index("criterion")
    risks = study.summary().set_index("criterion")
    rows_each = 1 if generate is dose else VISITS
    per_hundred = 100 * rows_each * risks[["excess_risk", "excess_risk_se"]]
    return true[["bias", "bias_se", "penalty", "failed"]].join(per_hundred)


def coverage(design: str, replications: int, sizes=(200, 1000)) -> pd.DataFrame:
    """Of the 95% interval for the current treatment's coefficient, in the true model."""
    grid = {"n": sizes, "confounding": [0.4, 0.8, 1.5]}
    study = jaxic.simulate(
        *DESIGNS[design], MASKS[[TRUE_MODEL]], ["ipwic"], replications,
        grid=grid, static=["n"], test_samples=0,
    )  # fmt: skip
    table = study.estimates(TRUTH).query("parameter == 1")
    return table.pivot(index="n", columns="confounding", values="coverage")


if __name__ == "__main__":
    for name in DESIGNS:
        tables = (study(name, int((*sys.argv[1:], 3000)[0])) for study in (selection, coverage))
        print(name, *(table.round(3).to_string() for table in tables), "", sep="\n", flush=True)
