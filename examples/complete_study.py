"""A whole simulation study: a likelihood of one's own, three sample sizes and four criteria.

python -m examples.complete_study [REPLICATIONS [FIGURE]]
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxic

TRUTH = np.array([1.0, 0.3, 0.0, 0.0])  # the intercept, the arm, a covariate, their product
MASKS = np.tri(4, dtype=bool)
CRITERIA = {
    "QICw": "qicw",
    "IPWIC": "ipwic",
    "IPWIC, leave-one-out": {"criterion": "ipwic", "small_sample": "loo"},
    "DRIC": "dric",
}


def exponential(y, eta):
    return -eta - y * jnp.exp(-eta)


def generate(rng: np.random.Generator, n: int) -> jaxic.Data:
    """The confounder scales the waiting time by a factor whose mean is one."""
    confounder, covariate = rng.normal(size=(2, n))
    arm = rng.random(n) < expit(confounder)
    rows = [np.column_stack([np.ones(n), np.full(n, h), covariate, h * covariate]) for h in (0, 1)]
    mean = np.exp(TRUTH[0] + TRUTH[1] * arm + 0.4 * confounder - 0.4**2 / 2)
    return jaxic.Data(rng.exponential(mean), arm, np.stack(rows, axis=1), confounder[:, None])


def main(
    replications: int = 2000, figure: str = "risk.png", sizes=(100, 400, 1600)
) -> pd.DataFrame:
    study = jaxic.simulate(
        generate,
        jaxic.Model(jaxic.Family(exponential, support="positive"), outcome="regression"),
        MASKS,
        CRITERIA,
        int(replications),
        grid={"n": sizes},
        static=["n"],
        rng="numpy",
    )
    table = study.estimates(TRUTH).query("parameter == 1").merge(study.summary())
    shown = ["n", "criterion", "bias", "bias_se", "rmse", "coverage", "excess_risk", "failed"]
    print(table[shown].to_string(index=False, float_format="{:.4f}".format))
    study.plot_risk().figure.savefig(figure, dpi=200)
    return table


if __name__ == "__main__":
    main(*sys.argv[1:])
