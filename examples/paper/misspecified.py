"""A study in which a wrong nuisance model matters.

u, v and the noise are standard normal, P(t = 1) = expit(0.8 u + 0.6 v), and
y = 1 + u - 0.5 t + noise. The candidates are 1, t, v and t + v. A wrong model omits u.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxic

N = 500
NAMES = ["1", "t", "v", "t + v"]
MASKS = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
CRITERIA = {"QICw": "qicw", "QICw (DR)": "qicw_dr"} | {
    name.upper() + " small" * small: {"criterion": name, "small_sample": small}
    for name, small in itertools.product(["ipwic", "dric", "adric"], [False, True])
}


def generate(key, d, outcome_right):
    u, v, noise, chance = jax.random.normal(key, (4, N))
    t = jax.scipy.special.ndtr(chance) < jax.nn.sigmoid(0.8 * u + 0.6 * v)
    x = jnp.stack([jnp.column_stack([jnp.ones(N), jnp.full(N, h), v]) for h in (0, 1)], axis=1)
    # The built-in regression leaves out a column of zeros, so one shape serves both settings.
    outcome_z = jnp.column_stack([jnp.ones(N), outcome_right * u, v])
    return jaxic.Data(1 + u - 0.5 * t + noise, t, x, jnp.column_stack([v, u]), outcome_z=outcome_z)


def true_propensity(z):
    return jax.nn.sigmoid((0.6 * z[0] + 0.8 * z[1]) * np.array([-1.0, 1.0]))


def log_e(alpha, z):
    return jax.nn.log_sigmoid((alpha[0] + z[: len(alpha) - 1] @ alpha[1:]) * np.array([-1.0, 1.0]))


def model(n_alpha, d, **_):
    propensity = jaxic.Propensity(log_e, np.zeros(n_alpha))
    return jaxic.Model(jaxic.Gaussian(), propensity, "regression", jnp.array([d, 1.0]))


def run(replications: int) -> pd.DataFrame:
    """The true excess risk, times 100, and how often each candidate is chosen."""
    tables = []
    for propensity, n_alpha in (("right", 3), ("wrong", 2)):
        study = jaxic.simulate(
            generate,
            functools.partial(model, n_alpha),
            MASKS,
            CRITERIA,
            replications,
            grid={"d": [1, 0], "outcome_right": [1, 0]},
            risk_propensity=jaxic.KnownPropensity(true_propensity),
            test_samples=4,
        )
        summary = study.summary()
        table = {
            "target": summary["d"].map({1: "ATE", 0: "ATT"}),
            "propensity": propensity,
            "outcome": summary["outcome_right"].map({1: "right", 0: "wrong"}),
            "criterion": summary["criterion"],
            "risk": 100 * summary["excess_risk"],
            "risk_se": 100 * summary["excess_risk_se"],
            "failed": summary["failed"],
        }
        rates = 100 * study.table["selection_rate"].to_numpy().reshape(-1, len(NAMES))
        tables.append(pd.DataFrame(table | dict(zip(NAMES, rates.T, strict=True))))
    return pd.concat(tables).sort_values(["target", "propensity", "outcome"], kind="stable")


def plot(table: pd.DataFrame, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, 4, figsize=(10, 5), sharex=True, sharey=True, layout="constrained"
    )
    cells = table.groupby(["target", "propensity", "outcome"])
    for ax, ((target, propensity, outcome), cell) in zip(axes.flat, cells, strict=True):
        ax.errorbar(
            cell["risk"], cell["criterion"], xerr=2 * cell["risk_se"], fmt="o", color="#0072B2"
        )
        ax.set_title(f"{target}: propensity {propensity},\noutcome model {outcome}", fontsize=10)
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(color="#eeeeee")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0, 0].invert_yaxis()
    figure.supxlabel("True excess risk of the chosen model, per 100 units (log scale)", fontsize=10)
    figure.savefig(path, dpi=110)
    plt.close(figure)
