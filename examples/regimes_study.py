"""IPWIC and ADRIC for regimes: `python -m examples.regimes_study [SAMPLES]`."""

import sys
import warnings

import numpy as np
import pandas as pd
from formulaic import model_matrix

import jaxic

PEOPLE, VISITS = 500, 4
REGIMES = {"never": 0, "always": 1}
TRUE = "regime + t + regime:t + old"
LARGEST = f"{TRUE} + u + regime:old + regime:u"
EFFECT = "regime[T.always]"  # at the middle of follow-up
# The strength of confounding, and the two nuisance models.
RIGHT = "x + old + lag(a)"
DESIGNS = {
    "both right": (0.6, RIGHT, RIGHT),
    "strong confounding": (1.4, RIGHT, RIGHT),
    "treatment model wrong": (0.6, "old + lag(a)", RIGHT),
    "regressions wrong": (0.6, RIGHT, "old"),
}


def cohort(n: int, seed: int, strength: float = 0.0, arm: int | None = None) -> pd.DataFrame:
    """Illness `x` prompts the treatment, which lowers later illness. `u` is noise."""
    rng, rows = np.random.default_rng(seed), []
    old, (u, x), a = rng.integers(2, size=n), rng.normal(size=(2, n)), np.zeros(n)
    for t in np.arange(VISITS) - (VISITS - 1) / 2:
        x = 0.6 * x - 0.4 * a + 0.8 * rng.normal(size=n)
        chosen = rng.logistic(size=n) < strength * x + 1.5 * a - 0.7
        a = 1.0 * chosen if arm is None else np.full(n, arm)
        y = x - 0.5 * a + 0.3 * old + 0.5 * rng.normal(size=n)
        rows.append(
            pd.DataFrame({"id": range(n), "t": t, "old": old, "u": u, "x": x, "a": a, "y": y})
        )
    return pd.concat(rows, ignore_index=True)


def columns(rows: pd.DataFrame, regime: object) -> pd.DataFrame:
    return pd.DataFrame(
        model_matrix(LARGEST, rows.assign(regime=pd.Categorical(regime, [*REGIMES])))
    )


def population() -> tuple[pd.Series, pd.DataFrame]:
    """The true coefficients, and the matrix G for which a person's excess risk is d' G d."""
    n = 200_000
    rows = pd.concat([cohort(n, 10**6, arm=arm) for arm in REGIMES.values()], ignore_index=True)
    x = columns(rows, np.repeat([*REGIMES], n * VISITS))
    return pd.Series(np.linalg.solve(x.T @ x, x.T @ rows["y"]), x.columns), x.T @ x / n


def one_sample(
    design: str, criterion: str, seed: int, truth: pd.Series, gram: pd.DataFrame
) -> dict:
    strength, confounders, outcome = DESIGNS[design]
    rows = cohort(PEOPLE, seed, strength)
    options = {"treatment": "a", "confounders": confounders, "id": "id", "time": "t"}
    options |= {"regimes": REGIMES, "family": jaxic.Gaussian(1.0), "criterion": criterion}
    options |= {"outcome_model": outcome} if criterion == "adric" else {}
    fit = jaxic.fit(f"y ~ {TRUE}", rows, **options)
    best = jaxic.select(f"y ~ {LARGEST}", rows, **options).best
    error, chosen = (each.params.reindex(truth.index, fill_value=0) - truth for each in (fit, best))
    # The loss is quadratic, so it falls by d' J d on the sample, and rises by N d' G d on new
    # people.
    fall = rise = PEOPLE * error @ gram @ error
    if criterion == "ipwic":
        row, regime = (fit.weights.index.get_level_values(k) for k in (0, 1))
        fall = fit.weights.to_numpy() @ (columns(rows.loc[row].reset_index(), regime) @ error) ** 2
    found = {"bias": error[EFFECT], "se": fit.bse[EFFECT], "penalty": fit.score.penalty}
    found["covered"] = abs(error[EFFECT]) < 1.96 * fit.bse[EFFECT]
    return found | {"true bias": fall + rise, "risk": 100 * chosen @ gram @ chosen}


def main(samples: int) -> None:
    known = population()
    for design in DESIGNS:
        for criterion in ("ipwic", "adric")[design == "regressions wrong" :]:
            each = [one_sample(design, criterion, seed, *known) for seed in range(samples)]
            found = pd.DataFrame(each, dtype=float)
            figures = [f"{k} {found[k].mean():.3f} ± {found[k].sem():.3f}" for k in found]
            print(
                design, criterion, *figures, f"sd {found['bias'].std():.3f}", sep="; ", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    main(int((*sys.argv[1:], 200)[0]))
