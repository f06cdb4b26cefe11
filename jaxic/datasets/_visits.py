"""A generated cohort, in which the effect of every regime is known."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def visits(
    n: int = 3000, periods: int = 8, seed: int = 0, start_below: float | None = None
) -> pd.DataFrame:
    """Generated patients, of whom some start a drug as their marker falls. No real person is in it.

    The drug raises the marker `cd4`, which protects until it reaches 400, but has a risk of its
    own. So it is best started neither at once nor never. A low marker also prompts dropout.

    Parameters
    ----------
    n
        The number of patients.
    periods
        The most visits that a patient has.
    seed
        Of the random numbers.
    start_below
        If given, everybody starts the drug once the marker falls below this and nobody drops out,
        which shows that regime's true outcome.

    Returns
    -------
    pandas.DataFrame
        A row for each `patient` and `visit`, with `age`, `cd4` and `drug`. `event` is 1 at the
        visit after which the patient fell ill, and `lost` at the last visit before dropout.
    """
    import numpy as np
    import pandas as pd

    rng, rows = np.random.default_rng(seed), []
    age, cd4 = rng.normal(45, 10, n).round(), rng.normal(480, 90, n)
    drug, present = np.zeros(n, bool), np.ones(n, bool)
    for visit in range(periods):
        cd4 = (cd4 + np.where(drug, 30, -40) + rng.normal(0, 35, n)).round()
        chosen = rng.logistic(size=n) < -0.9 - (cd4 - 400) / 200
        drug = drug | (chosen if start_below is None else cd4 < start_below)
        harm = np.maximum(400 - cd4, 0) / 110 + 0.7 * drug + (age - 45) / 40
        event = rng.logistic(size=n) < -4.2 + harm
        lost = (rng.logistic(size=n) < -3.2 - (cd4 - 400) / 250) & ~event
        lost &= start_below is None and visit < periods - 1
        flags = {"drug": 1 * drug, "event": 1 * event, "lost": 1 * lost}
        columns = {"patient": np.arange(n), "visit": visit, "age": age, "cd4": cd4}
        rows.append(pd.DataFrame(columns | flags)[present])
        present = present & ~event & ~lost
    return pd.concat(rows).sort_values(["patient", "visit"], ignore_index=True)
