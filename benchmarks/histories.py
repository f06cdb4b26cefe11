"""IPWIC of 256 logistic candidates on people with ten periods each, against a NumPy loop."""

import json
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxic
from benchmarks.baselines import CONVERGED
from benchmarks.timing import in_new_process, machine, peak_gigabytes, timed, with_the_best_threads

PERIODS, SAMPLED = 10, 16
TERMS = ["lag(a)", "lag(a, 2)", "cum(a)", "time", "b0", "b1", "b2", "b3"]


def cohort(people: int) -> dict[str, np.ndarray]:
    """Each array is (people, periods)."""
    rng, shape = np.random.default_rng(0), (people, PERIODS)
    columns = {f"b{k}": np.broadcast_to(rng.normal(size=(people, 1)), shape) for k in range(4)}
    a, marker = np.zeros((people, PERIODS + 2)), rng.normal(size=shape)
    for time in range(PERIODS):
        marker[:, time] -= 0.4 * a[:, time + 1]
        a[:, time + 2] = rng.logistic(size=people) < 0.4 * marker[:, time] + a[:, time + 1] - 0.5
    columns |= {"a": a[:, 2:], "lag(a)": a[:, 1:-1], "lag(a, 2)": a[:, :-2], "marker": marker}
    columns |= dict(zip(("id", "time"), np.indices(shape), strict=True))
    columns["cum(a)"] = columns["a"].cumsum(1)
    eta = -1 - 0.1 * columns["cum(a)"] + 0.5 * marker + 0.3 * columns["b0"]
    return columns | {"y": 1.0 * (rng.logistic(size=shape) < eta)}


def logistic(x: np.ndarray, y: np.ndarray, w: np.ndarray, theta: np.ndarray):
    """`x` is (columns, rows)."""
    while True:
        mean = 1 / (1 + np.exp(-theta @ x))
        curvature, gradient = (x * (w * mean * (1 - mean))) @ x.T, x @ (w * (y - mean))
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < CONVERGED:
            return theta, curvature, mean
        theta = theta + step


def numpy_scorer(columns: dict[str, np.ndarray]):
    """Fits the weights and the largest model once. Rows are by period, so sums are contiguous."""

    def design(*names: str) -> np.ndarray:
        return np.stack([np.ones(y.size), *(columns[name].T.ravel() for name in names)])

    def by_period(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], PERIODS, -1)

    y, a = (columns[name].T.ravel() for name in ("y", "a"))
    log_w, slopes, influence = 0.0, [], []
    for sign, z in ((-1, design("marker", "lag(a)")), (1, design("lag(a)"))):
        _, information, e = logistic(z, a, 1.0, np.zeros(len(z)))
        log_w += sign * by_period(np.log(np.where(a, e, 1 - e))).cumsum(0).ravel()
        scores = by_period(z * (a - e)).cumsum(1)
        slopes.append(sign * scores.reshape(len(z), -1))
        influence.append(np.linalg.solve(information, scores[:, -1]))
    w, slopes, influence = np.exp(log_w), np.vstack(slopes), np.vstack(influence)
    x = design("a", *TERMS)
    largest, gram, _ = logistic(x, y, w, np.zeros(len(x)))

    def value(terms: tuple[str, ...]) -> float:
        free = [0, 1, *(2 + TERMS.index(term) for term in terms)]
        start, own = np.linalg.solve(gram[free][:, free], gram[free] @ largest), x[free]
        _, curvature, mean = logistic(own, y, w, start)
        scores = own * (w * (y - mean))
        by_person = by_period(scores).sum(1)
        pulls = np.linalg.solve(curvature, by_person + scores @ slopes.T @ influence)
        return -2 * w @ np.log(np.where(y, mean, 1 - mean)) + 2 * np.vdot(by_person, pulls)

    return value


def search(columns: dict[str, np.ndarray]) -> Callable[[], jaxic.Selection]:
    frame = pd.DataFrame({name: part.ravel() for name, part in columns.items() if "(" not in name})
    options = {"treatment": "a", "confounders": "marker + lag(a)", "id": "id", "time": "time"}
    options |= {"family": "binomial", "search": "exhaustive"}
    return lambda: jaxic.select(f"y ~ a + {' + '.join(TERMS)}", frame, **options)


def measure(people: int) -> dict[str, float]:
    columns = cohort(people)
    select = search(columns)
    ours = timed(lambda: select().table, 3)
    peak, table = peak_gigabytes(), ours.result.sample(SAMPLED, random_state=0)
    assert len(ours.result) == 2 ** len(TERMS)
    shared = timed(with_the_best_threads(lambda: numpy_scorer(columns)), 0)
    loop = timed(with_the_best_threads(lambda: [*map(shared.result, table["terms"])]), 1)
    np.testing.assert_allclose(loop.result, table["value"], rtol=1e-9)
    numpy = shared.warm + loop.warm * len(ours.result) / SAMPLED
    return {"first": ours.first, "warm": ours.warm, "gb": peak, "numpy": numpy}


def main() -> None:
    print(machine())
    for people in (20_000, 50_000):
        run = in_new_process(__spec__.name, people)
        print(
            f"{people:7,} people: {run['warm']:.1f} s warm, {run['first']:.1f} s first, peak "
            f"{run['gb']:.2f} GB; NumPy, from {SAMPLED} candidates, {run['numpy']:.1f} s, or "
            f"{run['numpy'] / run['warm']:.1f}x as long"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(int(sys.argv[2]))))
    else:
        main()
