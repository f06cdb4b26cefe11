"""DRIC against IPWIC where the expected loss needs an integral or a long sum.

The data are generated in the shape of `AER::DoctorVisits`. Each case runs in a process of its own,
with an empty store. Name families as arguments to run only those.
"""

import json
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from jax.scipy.special import gammaln

import jaxic
from benchmarks.timing import in_new_process, machine, peak_gigabytes, timed

ROWS = 5190


def gamma(y, eta, log_shape):
    shape = jnp.exp(log_shape)
    return shape * (log_shape - eta - y * jnp.exp(-eta)) + (shape - 1) * jnp.log(y) - gammaln(shape)


def student(y, eta, log_scale):
    return stats.t.logpdf(y, 4.0, eta, jnp.exp(log_scale))


def negative_binomial(y, eta, log_size):
    size, total = jnp.exp(log_size), jnp.logaddexp(eta, log_size)
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choices + size * (log_size - total) + y * (eta - total)


FAMILIES = {
    "gamma": ("cost", jaxic.Gamma),
    "user's gamma": ("cost", lambda: jaxic.Family(gamma, extra=0.0, support="positive")),
    "Student t": ("score", jaxic.StudentT),
    "user's Student t": ("score", lambda: jaxic.Family(student, extra=0.0, support="real")),
    "negative binomial": ("visits", jaxic.NegativeBinomial),
    "user's negative binomial": (
        "visits",
        lambda: jaxic.Family(negative_binomial, extra=0.0, support="count"),
    ),
}


def survey() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "female": rng.integers(2, size=ROWS),
            "age": rng.uniform(0.19, 0.72, ROWS),
            "income": rng.gamma(2.5, 0.23, ROWS),
            "illness": rng.poisson(1.4, ROWS).clip(max=5),
            "reduced": (rng.random(ROWS) < 0.14) * rng.integers(1, 15, ROWS),
        }
    )
    frame["private"] = rng.logistic(size=ROWS) < frame.eval("1.6 * income + 0.4 * female - 1.4")
    eta = frame.eval("-2.1 + 0.1 * private + 0.2 * female + 0.22 * illness + 0.14 * reduced")
    return frame.assign(
        cost=rng.gamma(2, np.exp(eta) / 2),
        score=eta + rng.standard_t(4, ROWS),
        visits=rng.negative_binomial(0.9, 0.9 / (0.9 + np.exp(eta))),
    )


def measure(name: str, criterion: str) -> dict[str, float]:
    (outcome, family), frame = FAMILIES[name], survey()
    run = timed(
        lambda: jaxic.select(
            f"{outcome} ~ private + female + age + income + illness + reduced",
            frame,
            treatment="private",
            confounders="female + age + income + illness",
            family=family(),
            criterion=criterion,
        ),
        2,
    )
    assert len(run.result.table) == 32
    return {"first": run.first, "warm": run.warm, "gb": peak_gigabytes()}


def main(names: list[str]) -> None:
    print(machine())
    for name in names:
        plain, robust = (in_new_process(__spec__.name, name, c) for c in ("ipwic", "dric"))
        times = (
            f"{when} {plain[when]:.2f} and {robust[when]:.2f} s, {robust[when] / plain[when]:.1f}x"
            for when in ("warm", "first")
        )
        print(f"{name}, IPWIC and DRIC: {'; '.join(times)}; peak {robust['gb']:.2f} GB", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or list(FAMILIES))
