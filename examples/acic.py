"""Choosing effect modifiers on ten settings of the 2016 Atlantic Causal Inference Conference.

python -m examples.acic [FOLDER]

The data are by Dorie, Hill, Shalit, Scott and Cervone. FOLDER holds x.csv and zymu_1.csv to
zymu_10.csv, by default those of the `causallib` package. The figure is the root mean square
distance from the chosen model's effects to the best linear ones in all eight modifiers.
"""

import importlib.util
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge

import jaxic

BOOSTING = {"learning_rate": 0.1, "max_depth": 3, "early_stopping": True, "random_state": 0}
N_MODIFIERS, TRUNCATE = 8, 0.02


def covariates(folder: Path) -> tuple[pd.DataFrame, list[str]]:
    """All of them, standardised. The modifiers are the first that take many values."""
    x = pd.read_csv(folder / "x.csv")
    modifiers = [name for name in x.select_dtypes("number") if x[name].nunique() > 10]
    x = pd.get_dummies(x, drop_first=True).astype(float)
    return (x - x.mean()) / x.std(), modifiers[:N_MODIFIERS]


def by_adric(frame: pd.DataFrame, confounders: list[str], modifiers: list[str], **models):
    main = " + ".join(modifiers)
    result = jaxic.select(
        f"y ~ t * ({main})", frame, keep=f"t + {main}", treatment="t", confounders=confounders,
        criterion="adric", truncate=TRUNCATE, **models,
    )  # fmt: skip
    means = result.best.predict().to_numpy()
    return means[:, 1] - means[:, 0]


def by_r_loss(frame: pd.DataFrame, confounders: list[str], modifiers: list[str]) -> np.ndarray:
    """Linear R-learners, chosen by the five-fold R-loss on RScorer's residuals."""
    from econml.score import RScorer

    scorer = RScorer(
        model_y=HistGradientBoostingRegressor(**BOOSTING),
        model_t=HistGradientBoostingClassifier(**BOOSTING),
        discrete_treatment=True, cv=5, random_state=0,
    ).fit(frame["y"], frame["t"], X=frame[confounders].to_numpy())  # fmt: skip
    y, t = (np.ravel(part) for part in scorer.lineardml_.residuals_[:2])
    design = np.column_stack([np.ones(len(frame)), frame[modifiers]])
    folds = np.random.default_rng(0).permutation(len(frame)) % 5

    def effects(subset: tuple[bool, ...], rows: np.ndarray) -> np.ndarray:
        columns = design[:, [True, *subset]]
        return columns @ np.linalg.lstsq(columns[rows] * t[rows, None], y[rows])[0]

    def loss(subset: tuple[bool, ...]) -> float:
        return sum(np.sum((y - t * effects(subset, folds != k))[folds == k] ** 2) for k in range(5))

    return effects(
        min(itertools.product([False, True], repeat=len(modifiers)), key=loss), folds >= 0
    )


def distances(folder: Path, setting: int) -> dict[str, float]:
    x, modifiers = covariates(folder)
    truth = pd.read_csv(folder / f"zymu_{setting}.csv")
    frame = x.assign(t=truth["z"], y=truth["y1"].where(truth["z"] == 1, truth["y0"]))
    design = np.column_stack([np.ones(len(x)), x[modifiers]])
    best = design @ np.linalg.lstsq(design, truth["mu1"] - truth["mu0"])[0]
    given = (frame, list(x.columns), modifiers)
    # The built-in logit is separated by rare levels here, so the linear model has a ridge penalty.
    linear = {"propensity": LogisticRegression(max_iter=1000), "outcome_model": Ridge()}
    found = {"ADRIC, linear": by_adric(*given, **linear)}
    found["ADRIC, boosted"] = by_adric(
        *given,
        propensity=HistGradientBoostingClassifier(**BOOSTING),
        outcome_model=HistGradientBoostingRegressor(**BOOSTING),
    )
    if importlib.util.find_spec("econml"):
        found["R-loss, boosted"] = by_r_loss(*given)
    return {name: np.sqrt(np.mean((effects - best) ** 2)) for name, effects in found.items()}


def packaged() -> Path:
    if (package := importlib.util.find_spec("causallib")) is None:
        sys.exit("Install causallib, or name a folder that holds the data.")
    return Path(package.origin).parent / "datasets" / "data" / "acic_challenge_2016"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)  # overlap is poor in several settings
    data = Path(sys.argv[1]) if sys.argv[1:] else packaged()
    table = pd.DataFrame({k: distances(data, k) for k in range(1, 11)}).T
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(2).to_string())
