"""Five ways to choose a model, on bias and risk: `python -m examples.penalties [REPLICATIONS]`.

Cross-validation refits every model on nine tenths of the units, and scores the rest by the loss
with the whole sample's weights. Its penalty is that score less the loss on the fitted data.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxic
from examples.paper import binary, continuous, misspecified

FOLDS = 10


class Design(NamedTuple):
    generate: Callable
    model: jaxic.Model
    masks: np.ndarray
    true_model: int
    criterion: str
    log_f: Callable
    risk_propensity: Any = None


def normal(y, eta):
    return jax.scipy.stats.norm.logpdf(y, eta)


def confounded(key, n=200):
    """The effect is linear in a strong confounder. The candidates add its square and cube."""
    v, noise, chance = jax.random.normal(key, (3, n))
    t = jax.scipy.special.ndtr(chance) < jax.nn.sigmoid(1.5 * v)
    powers = jnp.vander(v, 4, increasing=True)
    x = jnp.stack([jnp.column_stack([powers[:, :2], arm * powers]) for arm in (0, 1)], axis=1)
    return jaxic.Data(v + t * (0.5 + 0.5 * v) + noise, t, x, v[:, None])


def designs() -> dict[str, Design]:
    first = functools.partial(continuous.generator(100), d=1.0, theta=0.5, alpha=0.0, beta=0.0)
    second = functools.partial(binary.generator(200), slope=0.05, bend=0.0, alpha=0.0, beta=0.0)
    wrong = functools.partial(misspecified.generate, d=1.0, outcome_right=1.0)
    logit = jaxic.Propensity(misspecified.log_e, np.zeros(2))
    plain = jaxic.Model(jaxic.Gaussian(scale=1.0), logit, "regression")
    truth = jaxic.KnownPropensity(misspecified.true_propensity)
    paper = (first, continuous.model(1.0), continuous.MASKS, continuous.TRUE_MODEL)
    strong = (confounded, plain, np.tri(6, dtype=bool)[2:], 1)
    return {
        "5.1, IPWIC": Design(*paper, "ipwic", normal),
        "5.1, DRIC": Design(*paper, "dric", normal),
        "5.1, ADRIC": Design(*paper, "adric", normal),
        "5.2, IPWIC": Design(
            second, binary.MODEL, binary.MASKS, 1, "ipwic", binary.MODEL.likelihood.log_f
        ),
        "strong confounding, IPWIC": Design(*strong, "ipwic", normal),
        "strong confounding, ADRIC": Design(*strong, "adric", normal),
        "wrong propensity, ADRIC": Design(
            wrong, plain, misspecified.MASKS, 1, "adric", normal, truth
        ),
    }


def inverse_weights(propensity: jaxic.Propensity, data: jaxic.Data) -> jax.Array:
    def logs(alpha):
        every = jax.vmap(propensity.log_e, (None, 0))(alpha, data.z)
        return every[jnp.arange(len(every)), data.treatment.astype(int)]

    def newton_step(_, alpha):
        slope, bend = (d(lambda a: logs(a).sum())(alpha) for d in (jax.grad, jax.hessian))
        return alpha - (slope / bend if alpha.ndim == 0 else jnp.linalg.solve(bend, slope))

    return jnp.exp(-logs(jax.lax.fori_loop(0, 8, newton_step, jnp.asarray(propensity.init))))


def cross_validated(design: Design, _, data: jaxic.Data) -> dict[str, jax.Array]:
    """Each candidate's weighted loss on the held-out units, and on the fitted ones."""
    n, weights = len(data.y), inverse_weights(design.model.propensity, data)
    own_rows = data.x[jnp.arange(n), data.treatment.astype(int)]
    criterion = jaxic.ipwic if design.criterion == "ipwic" else jaxic.dric

    def losses(fold):
        held_out = jnp.arange(n) % FOLDS == fold
        rest = dataclasses.replace(data, weights=1.0 * ~held_out)
        theta = jax.vmap(lambda mask: criterion(design.model, rest, mask).theta)(design.masks)
        logs = jax.vmap(jax.vmap(design.log_f), (None, 0))(1.0 * data.y, theta @ own_rows.T)
        return -2 * logs @ (weights * (held_out | (fold == FOLDS)))

    each = jax.lax.map(losses, jnp.arange(FOLDS + 1))  # the last holds nobody out
    return {"held_out": each[:-1].sum(0), "fitted": each[-1]}


def compare(design: Design, replications: int) -> pd.DataFrame:
    """The true model's penalty and bias, and the chosen model's excess risk per 100 units."""
    corrections = {"first order": False, "leverage": True, "leave-one-out": "loo"}
    criteria: dict[str, Any] = {
        name: {"criterion": design.criterion, "small_sample": correction}
        for name, correction in corrections.items()
    }
    criteria["QICw"] = "qicw" if design.criterion == "ipwic" else "qicw_dr"
    simulate = functools.partial(jaxic.simulate, *design[:3], replications=replications)
    study = simulate(criteria, risk_propensity=design.risk_propensity, test_samples=4)
    # The same seed gives the same samples, so the folds need to be fitted only once.
    statistic = functools.partial(cross_validated, design)
    folds = simulate(["qicw"], statistic=statistic, test_samples=0).statistic["qicw"]

    chosen = study.selected | {"ten-fold": np.nan_to_num(folds["held_out"], nan=np.inf).argmin(1)}
    penalties = study.penalty | {"ten-fold": folds["held_out"] - folds["fitted"]}
    risks = 100 * study.excess_risk["QICw"]  # all five choose among the same estimates
    risk = pd.DataFrame({k: risks[np.arange(replications), chosen[k]] for k in chosen})
    bias = pd.DataFrame(
        {k: study.bias.get(k, study.bias["QICw"])[:, design.true_model] for k in chosen}
    )
    penalty = pd.DataFrame({k: penalties[k][:, design.true_model] for k in chosen})
    gap = risk.sub(risk["leave-one-out"], axis=0)
    table = {"bias": bias.mean(), "bias_se": bias.sem(), "penalty": penalty.mean()}
    table |= {"risk": risk.mean(), "above_loo": gap.mean(), "above_loo_se": gap.sem()}
    return pd.DataFrame(table | {"failed": penalty.isna().sum()})


if __name__ == "__main__":
    for name, design in designs().items():
        table = compare(design, int((*sys.argv[1:], 3000)[0]))
        print(name, table.round(2).to_string(), "", sep="\n", flush=True)
