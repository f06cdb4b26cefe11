"""Warm candidate scoring against three baselines, on JAX's default device."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxic
from benchmarks import baselines, workloads
from benchmarks.timing import Timed, machine, timed, verdict
from benchmarks.workloads import LALONDE_SCALE, Workload


def normal(y: jax.Array, eta: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(y, eta, LALONDE_SCALE)


def bernoulli(y: jax.Array, eta: jax.Array) -> jax.Array:
    return y * eta - jnp.logaddexp(0.0, eta)


def bernoulli_as_built_in(y: jax.Array, eta: jax.Array) -> jax.Array:
    negative = eta < 0
    rest = jnp.log1p(jnp.exp(jnp.where(negative, eta, -eta)))
    return y * eta - jnp.where(negative, 0.0, eta) - rest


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


def time_jaxic(name: str, model: jaxic.Model, work: Workload, repeats: int) -> Timed:
    run = timed(lambda: jaxic.score(model, work.data, work.masks).value, repeats)
    print(f"  {name:28} {1e3 * run.warm:10.1f} ms   (first call {run.first:.1f} s)")
    return run


def time_baseline(name: str, loop, work: Workload, expected, every: int, repeats: int) -> float:
    """Seconds for all candidates. A slow loop is timed on a sample, less its fixed cost."""
    sample = np.sort(np.random.default_rng(0).permutation(len(work.masks))[::every])
    run = timed(lambda: loop(work, work.masks[sample]), repeats)
    np.testing.assert_allclose(run.result, expected[sample], rtol=1e-8)
    seconds = run.warm
    if every > 1:
        one = timed(lambda: loop(work, work.masks[sample[:1]]), repeats).warm
        seconds = one + (run.warm - one) * (len(work.masks) - 1) / (len(sample) - 1)
    print(f"  {name:28} {1e3 * seconds:10.1f} ms   (timed on {len(sample)} candidates)")
    return seconds


def compare(work: Workload, family: jaxic.Family, log_f, target: float, repeats: int) -> Timed:
    model = jaxic.Model(family, outcome="regression")
    ours = time_jaxic("jaxic, built in", model, work, repeats)
    own = jaxic.Model(jaxic.Family(log_f), outcome="regression")
    custom = time_jaxic("jaxic, a user's Family", own, work, repeats)
    np.testing.assert_allclose(custom.result, ours.result, rtol=1e-10)
    loop = time_baseline("NumPy loop", baselines.numpy_loop, work, ours.result, 1, repeats // 3)
    qicw = jaxic.score(model, work.data, work.masks, "qicw").value
    time_baseline("statsmodels (QICw only)", baselines.statsmodels_loop, work, qicw, 16, 1)
    speed, ratio = loop / ours.warm, custom.warm / ours.warm
    print(f"  {speed:.1f}x the NumPy loop; target {target}x: {verdict(speed >= target)}")
    print(f"  a user's Family takes {ratio:.2f}x as long; target 1.2x: {verdict(ratio <= 1.2)}")
    if speed > 1:
        count = (ours.first - ours.warm) / (loop - ours.warm) * len(work.masks)
        print(f"  compilation is repaid after {count:,.0f} candidates")
    return ours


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
    ours = compare(work, jaxic.Gaussian(LALONDE_SCALE), normal, 15, 30)
    general = time_jaxic("jaxic, three functions", three_functions(work), work, 30)
    np.testing.assert_allclose(general.result, ours.result, rtol=1e-10)
    peer = time_baseline("delicatessen", baselines.delicatessen_loop, work, ours.result, 32, 1)
    speed = peer / general.warm
    print(f"  three functions: {speed:,.0f}x delicatessen; target 300x: {verdict(speed >= 300)}")

    print("64,000 rows, 3 arms, logistic, 256 candidates")
    work = workloads.mailing()
    ours = compare(work, jaxic.Binomial(), bernoulli_as_built_in, 8, 3)
    model = jaxic.Model(jaxic.Family(bernoulli), outcome="regression")
    usual = time_jaxic("jaxic, with jnp.logaddexp", model, work, 3)
    np.testing.assert_allclose(usual.result, ours.result, rtol=1e-10)
    n, n_arms, p = work.x.shape
    # Four Newton passes (index, gradient, half a Hessian), and the rule's two sums of products.
    operations = len(work.masks) * 2 * n * (4 * n_arms * (2 * p + p * (p + 1) / 2) + 2 * p**2)
    print(f"  {operations / ours.warm / rate:.0%} of the matrix-product rate")


if __name__ == "__main__":
    main()
