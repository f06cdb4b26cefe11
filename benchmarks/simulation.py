"""One cell of the paper's section 5.1, against NumPy vectorised over the replications."""

import functools

import jax
import numpy as np
from scipy.special import expit

import jaxic
from benchmarks.timing import in_turn, machine, timed
from examples.paper import continuous

N, REPLICATIONS, SETTING = 200, 3000, {"d": 1.0, "theta": 0.5, "alpha": 0.0, "beta": 0.0}
CRITERIA = ["ipwic", "qicw", "dric", "qicw_dr"]
_BLOCK = 100  # replications whose arrays fit the cache
_REPEATS = 15
_USED_BY_ARM = np.array([[0, 0, 1, 1], [1, 1, 0, 0]])


def numpy_data(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    draws = rng.standard_normal((6, count, N))
    x, z = draws[:4].transpose(1, 0, 2), draws[4]
    t = rng.random((count, N)) < expit(-0.3 * z)
    return 0.5 * np.where(t, x[:, 0], x[:, 2]) + 0.5 * z + np.sqrt(0.75) * draws[5], t, x, z


def numpy_values(y: np.ndarray, t: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(replications, criteria, candidates) for the ATE, by hand. `x` is (replications, 4, N)."""

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b.transpose(0, 2, 1)

    alpha = np.zeros((len(y), 1))
    for _ in range(5):
        e = expit(-alpha * z)
        information = np.sum(e * (1 - e) * z**2, axis=1, keepdims=True)
        alpha += np.sum((e - t) * z, axis=1, keepdims=True) / information
    e = expit(-alpha * z)
    w, on_alpha = 1 / np.where(t, e, 1 - e), (e - t) * z / information
    w_slope = -w * (e - t) * z
    in_arm = np.stack([t, t, ~t, ~t], axis=1)
    own = x * in_arm

    design = np.concatenate([own, z[:, None]], axis=1)
    bread = np.linalg.inv(times(design, design))
    beta = bread @ times(design, y[:, None])
    left = y - (beta.transpose(0, 2, 1) @ design)[:, 0]
    same_arm = np.kron(np.eye(2), np.ones((2, 2)))
    # Each column's own arm's fitted mean.
    mean = (same_arm * beta[:, None, :4, 0]) @ x + beta[:, 4:] * z[:, None]
    augmented = x - own * w[:, None]
    by_beta = np.concatenate([times(augmented, x) * same_arm, times(augmented, z[:, None])], axis=2)
    fixed = x * mean + own * (w * left)[:, None] + by_beta @ bread @ (design * left[:, None])
    fixed += times(own, (w_slope * left)[:, None]) * on_alpha[:, None]

    weighted = own * w[:, None]
    grams = [times(weighted, own), times(x, x) * same_arm]
    moments = [
        times(weighted, y[:, None]),
        (x * mean + weighted * left[:, None]).sum(2, keepdims=True),
    ]
    constant = w.sum(1) * np.log(2 * np.pi)
    values = np.empty((len(y), 4, len(continuous.MASKS)))
    for m, mask in enumerate(continuous.MASKS.astype(bool)):
        for doubly_robust in (0, 1):
            inverse = np.zeros_like(grams[0])
            free = np.ix_(range(len(y)), mask, mask)
            inverse[free] = np.linalg.inv(grams[doubly_robust][free])
            theta = (inverse @ moments[doubly_robust]).transpose(0, 2, 1)
            residual = y - (theta @ own)[:, 0]
            slope = weighted * residual[:, None]
            if doubly_robust:
                corrected = fixed - x * ((same_arm * theta) @ x)
            else:
                corrected = slope + times(own, (w_slope * residual)[:, None]) * on_alpha[:, None]
            loss = np.sum(w * residual**2, axis=1) + constant
            values[:, 2 * doubly_robust, m] = loss + 2 * np.sum(
                inverse * times(slope, corrected), (1, 2)
            )
            values[:, 2 * doubly_robust + 1, m] = loss + 2 * mask.sum()
    return values


def numpy_study() -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.concatenate(
        [numpy_values(*numpy_data(rng, _BLOCK)) for _ in range(REPLICATIONS // _BLOCK)]
    )


def jaxic_study(test_samples: int) -> jaxic.Study:
    return jaxic.simulate(
        continuous.generator(N), continuous.model, continuous.MASKS, CRITERIA, REPLICATIONS,
        grid=[SETTING], test_samples=test_samples,
    )  # fmt: skip


def numpy_sample(rng: np.random.Generator, **_: float) -> jaxic.Data:
    y, t, x, z = numpy_data(rng, 1)
    return jaxic.Data(y[0], t[0], x[0].T[:, None] * _USED_BY_ARM, z.T)


def drawing_alone() -> None:
    for replication in range(REPLICATIONS):
        numpy_sample(np.random.default_rng([0, replication]))


def drawn_in_numpy() -> jaxic.Study:
    return jaxic.simulate(
        numpy_sample, continuous.model, continuous.MASKS, CRITERIA, REPLICATIONS,
        grid=[SETTING], test_samples=0, rng="numpy",
    )  # fmt: skip


def check_agreement() -> None:
    y, t, x, z = numpy_data(np.random.default_rng(0), 1)
    data = numpy_sample(np.random.default_rng(0))
    with jax.enable_x64():
        model = continuous.model(1.0)
    for name, row in (("ipwic", 0), ("dric", 2)):
        ours = jaxic.score(model, data, continuous.MASKS, name).value
        np.testing.assert_allclose(numpy_values(y, t, x, z)[0, row], ours, rtol=1e-8)


def main() -> None:
    print(machine())
    check_agreement()
    plain, full = (functools.partial(jaxic_study, test_samples) for test_samples in (0, 1))
    studies = {
        "NumPy": numpy_study,
        "jaxic": plain,
        "jaxic with biases and risks": full,
        "jaxic with a NumPy generator": drawn_in_numpy,
        "that generator alone": drawing_alone,
    }
    firsts = [timed(study, 0).first for study in studies.values()]
    times = np.array(in_turn(list(studies.values()), _REPEATS))
    for name, first, warm in zip(studies, firsts, times, strict=True):
        print(
            f"{name}: median {np.median(warm):.3f} s, best {min(warm):.3f} s, first {first:.1f} s"
        )
    low, speed, high = np.percentile(times[0] / times[1], [25, 50, 75])
    print(f"{speed:.1f}x NumPy (quartiles {low:.1f}, {high:.1f})")


if __name__ == "__main__":
    main()
