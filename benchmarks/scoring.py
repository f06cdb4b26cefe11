"""Warm candidate scoring against three baselines, on JAX's default device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxic
from benchmarks import baselines, workloads
from benchmarks.timing import Timed, in_turn, machine, timed, with_the_best_threads
from benchmarks.workloads import LALONDE_SCALE, Workload

BUILT_IN, CUSTOM, GENERAL = "jaxic, built in", "jaxic, a user's Family", "jaxic, three functions"
LOOP = "NumPy loop"


def normal(y: jax.Array, eta: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(y, eta, LALONDE_SCALE)


def bernoulli(y: jax.Array, eta: jax.Array) -> jax.Array:
    return y * eta - jnp.logaddexp(0.0, eta)


def bernoulli_as_built_in(y: jax.Array, eta: jax.Array) -> jax.Array:
    negative = eta < 0
    rest = jnp.log1p(jnp.exp(jnp.where(negative, eta, -eta)))
    return y * eta - jnp.where(negative, 0.0, eta) - rest


def with_regression(family: jaxic.Family) -> jaxic.Model:
    return jaxic.Model(family, outcome="regression")


def three_functions(work: Workload) -> jaxic.Model:
    q = work.z.shape[1]
    return jaxic.Model(
        jaxic.Likelihood(lambda theta, y, x: normal(y, x @ theta), np.zeros(work.x.shape[2])),
        jaxic.Propensity(
            lambda alpha, z: jax.nn.log_softmax(jnp.array([0.0, alpha[0] + z @ alpha[1:]])),
            np.zeros(q),
        ),
        jaxic.Outcome(lambda beta, y, x, z, arm: normal(y, z @ beta[arm]), np.zeros((2, q))),
    )


def time_sample(name: str, loop: Callable, work: Workload, expected: Any, every: int) -> float:
    """Seconds for all candidates, from a sample of them, less the loop's fixed cost."""
    sample = np.sort(np.random.default_rng(0).permutation(len(work.masks))[::every])
    run = timed(lambda: loop(work, work.masks[sample]), 1)
    np.testing.assert_allclose(run.result, expected[sample], rtol=1e-8)
    one = timed(lambda: loop(work, work.masks[sample[:1]]), 1).warm
    seconds = one + (run.warm - one) * (len(work.masks) - 1) / (len(sample) - 1)
    print(f"  {name:28} {1e3 * seconds:10.1f} ms   (timed on {len(sample)} candidates)")
    return seconds


def compare(
    work: Workload, models: dict[str, jaxic.Model], repeats: int, burst: int
) -> dict[str, Timed]:
    """Time the models and the NumPy loop in turn. Each `warm` is a median."""
    calls: dict[str, Callable[[], Any]] = {
        name: lambda model=model: jaxic.score(model, work.data, work.masks).value
        for name, model in models.items()
    }
    calls[LOOP] = with_the_best_threads(lambda: baselines.numpy_loop(work, work.masks))
    runs = {name: timed(call, 0) for name, call in calls.items()}
    times = dict(zip(calls, np.array(in_turn(list(calls.values()), repeats, burst)), strict=True))
    for name in calls:
        run = runs[name] = runs[name]._replace(warm=np.median(times[name]))
        tolerance = 1e-8 if name == LOOP else 1e-10
        np.testing.assert_allclose(run.result, runs[BUILT_IN].result, rtol=tolerance)
        print(f"  {name:28} {1e3 * run.warm:10.1f} ms   (first call {run.first:.1f} s)")
    qicw = jaxic.score(models[BUILT_IN], work.data, work.masks, "qicw").value
    time_sample("statsmodels (QICw only)", baselines.statsmodels_loop, work, qicw, 16)

    speed, ratio = (np.median(times[name] / times[BUILT_IN]) for name in (LOOP, CUSTOM))
    print(f"  {speed:.1f}x the NumPy loop")
    print(f"  a user's Family takes {ratio:.2f}x as long")
    if speed > 1:
        ours, loop = runs[BUILT_IN], runs[LOOP]
        count = (ours.first - ours.warm) / (loop.warm - ours.warm) * len(work.masks)
        print(f"  compilation is repaid after {count:,.0f} candidates")
    return runs


def matrix_product_rate() -> float:
    """Floating-point operations a second, the better of NumPy and JAX."""
    size = 2048
    a = np.random.default_rng(0).random((size, size))
    with jax.enable_x64():
        b = jnp.asarray(a)
        runs = [timed(lambda: a @ a, 3), timed(lambda: (b @ b).block_until_ready(), 3)]
    return 2 * size**3 / min(run.warm for run in runs)


def main() -> None:
    rate = matrix_product_rate()
    print(f"{machine()}; float64 matrix product {rate / 1e9:.0f} GFLOP/s")

    print("LaLonde, Gaussian, 1,024 candidates")
    work = workloads.lalonde()
    models = {
        BUILT_IN: with_regression(jaxic.Gaussian(LALONDE_SCALE)),
        CUSTOM: with_regression(jaxic.Family(normal)),
        GENERAL: three_functions(work),
    }
    general = compare(work, models, repeats=25, burst=3)[GENERAL]
    peer = time_sample("delicatessen", baselines.delicatessen_loop, work, general.result, 32)
    speed = peer / general.warm
    print(f"  three functions: {speed:,.0f}x delicatessen")

    print("64,000 rows, 3 arms, logistic, 256 candidates")
    work = workloads.mailing()
    models = {
        BUILT_IN: with_regression(jaxic.Binomial()),
        CUSTOM: with_regression(jaxic.Family(bernoulli_as_built_in)),
        "jaxic, with jnp.logaddexp": with_regression(jaxic.Family(bernoulli)),
    }
    ours = compare(work, models, repeats=5, burst=0)[BUILT_IN]
    n, n_arms, p = work.x.shape
    # About five passes for the index, the gradient and half a Hessian, and then the rule's two
    # sums.
    operations = len(work.masks) * 2 * n * (n_arms * 5 * (2 * p + p * (p + 1) / 2) + 2 * p**2)
    print(f"  {operations / ours.warm / rate:.0%} of the matrix-product rate")


if __name__ == "__main__":
    main()
