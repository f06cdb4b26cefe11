"""Which summary of a treatment history drives the outcome? The candidates are not nested."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxic

METRICS = {
    "current": "drug",
    "lagged": "lag(drug)",
    "current and lagged": "drug + lag(drug)",
    "cumulative": "cum(drug)",  # the truth
    "ever": "I(cum(drug) > 0)",
}
EFFECT = -0.25  # of each period on the drug


def cohort(people: int = 1000, visits: int = 6, seed: int = 0) -> pd.DataFrame:
    """A marker prompts the drug, which lowers it. People with a high marker tend to leave."""
    rng = np.random.default_rng(seed)
    frailty, drug, total = rng.normal(size=people), np.zeros(people), np.zeros(people)
    present, periods = np.ones(people, bool), []
    for visit in range(visits):
        illness = 0.6 * frailty + 0.8 * rng.normal(size=people)
        marker = illness - 0.4 * drug
        drug = 1.0 * (rng.random(people) < expit(-0.5 + 0.6 * marker + 0.9 * drug))
        total = total + drug
        score = EFFECT * total + 0.7 * illness + 0.35 * frailty + 0.6 * rng.normal(size=people)
        lost = rng.random(people) < expit(-3 + 0.5 * marker - 0.5 * drug)
        columns = {"visit": visit, "marker": marker, "drug": drug, "score": score, "lost": lost}
        periods.append(pd.DataFrame(columns | {"person": np.arange(people)})[present])
        present &= ~lost
    return pd.concat(periods, ignore_index=True)


def main() -> jaxic.Selection:
    result = jaxic.select(
        "score ~ drug",
        cohort(),
        candidates=[f"score ~ {metric}" for metric in METRICS.values()],
        treatment="drug",
        confounders="marker + lag(drug) + visit",
        id="person",
        time="visit",
        dropout="lost",
    )
    print(result.summary())
    regimes = {"never": 0, "always": 1, "late": [0, 0, 0, 1, 1, 1]}
    print(result.best.effects(at=regimes).query("time == 5").to_string(index=False))
    return result


if __name__ == "__main__":
    main()
