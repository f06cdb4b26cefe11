"""A stepwise search against a lasso, for 50 modifiers: `python -m examples.many_modifiers`."""

import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LinearRegression

import jaxic

NAMES, SAMPLES = [f"x{k}" for k in range(50)], 20
OPTIONS = {"treatment": "a", "confounders": NAMES[:5]}


def sample(seed: int, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and each person's true effect, which three of the columns modify."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, len(NAMES)))
    a, effect = 1 * (rng.logistic(size=n) < 0.3 * x[:, :5].sum(1)), 1 + x[:, :3] @ [0.5, 0.4, 0.3]
    y = 0.5 * x[:, :5].sum(1) + a * effect + rng.normal(size=n)
    return pd.DataFrame(x, columns=NAMES).assign(a=a, y=y), effect


def by_lasso(frame: pd.DataFrame) -> np.ndarray:
    a, y, z = frame["a"], frame["y"], frame[OPTIONS["confounders"]]
    weights = jaxic.fit("y ~ a", frame, criterion="ipwic", **OPTIONS).weights
    m0, m1 = (LinearRegression().fit(z[a == k], y[a == k]).predict(z) for k in (0, 1))
    pseudo = m1 - m0 + weights * np.where(a, y - m1, m0 - y)
    return LassoCV().fit(frame[NAMES], pseudo).predict(frame[NAMES])


def by_search(frame: pd.DataFrame, criterion: str, keep: list[str] | None = None) -> np.ndarray:
    options = OPTIONS | {"criterion": criterion, "search": "stepwise", "keep": keep}
    means = jaxic.select(f"y ~ a * ({' + '.join(NAMES)})", frame, **options).best.predict()
    return means[1] - means[0]


def main(n: int = 2000) -> pd.DataFrame:
    errors = []
    for frame, effect in (sample(seed, n) for seed in range(SAMPLES)):
        found = {name: by_search(frame, name) for name in ("ipwic", "dric", "adric")}
        found["dric, main effects kept"] = by_search(frame, "dric", ["a", *NAMES])
        found["lasso"] = by_lasso(frame)
        errors.append({name: np.mean((own - effect) ** 2) for name, own in found.items()})
    return pd.DataFrame(errors).agg(["mean", "sem"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    print(main().round(4))
