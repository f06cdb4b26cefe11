"""Generated cohorts in which the treatment and its confounder feed back on each other."""

import numpy as np
import pandas as pd
from helpers import warnings_ignored
from scipy.special import expit

import jaxic

PERIODS = 3
LONG = {"treatment": "a", "confounders": "x + lag(a)", "id": "person", "time": "t"}


def cohort(kind="repeated", pattern="switching", dropout=None, n=300, seed=0, regime=None):
    """Illness prompts treatment, dropout and the outcome. Treatment lowers later illness.

    `dropout` is None, or "before" or "after" the period's outcome. With `regime`, a function of the
    period and the illness, everybody follows it.
    """
    rng, rows = np.random.default_rng(seed), []
    old, x, a = rng.integers(2, size=n), rng.normal(size=n), np.zeros(n)
    present = np.ones(n, bool)
    for t in range(PERIODS):
        x = 0.6 * x - 0.4 * a + 0.8 * rng.normal(size=n)
        chosen = 1.0 * (rng.logistic(size=n) < 0.6 * x + 0.7 * a - 0.4)
        later = {"fixed": a, "started": np.maximum(a, chosen), "switching": chosen}[pattern]
        a = np.broadcast_to(regime(t, x), n) * 1.0 if regime else later if t else chosen
        y = x - 0.5 * a + 0.3 * old + 0.5 * rng.normal(size=n)
        if kind == "event":
            y = 1.0 * (rng.random(n) < expit(-1.7 + 1.2 * x - 0.5 * a + 0.3 * old))
        ends = (y == 1) & (kind == "event")
        lost = (rng.logistic(size=n) < -1.8 + 0.7 * x - 0.3 * a) & (dropout is not None)
        lost &= (dropout == "before") | (~ends & (t < PERIODS - 1))
        is_blank = (lost & (dropout == "before")) | (kind == "final" and t < PERIODS - 1)
        columns = {"t": t, "old": old, "x": x, "a": a, "y": np.where(is_blank, np.nan, y)}
        rows.append(pd.DataFrame({"person": range(n), **columns, "lost": 1 * lost})[present])
        present = present & ~lost & ~ends
    return pd.concat(rows).sort_values(["person", "t"]).reset_index(drop=True)


def truth(kind, regime):
    """The risk by the end, or the last period's mean, had everybody followed the regime."""
    rows = cohort(kind, n=400_000, seed=99, regime=regime)
    if kind == "event":
        return rows.groupby("person")["y"].max().mean()
    return rows.query("t == t.max()")["y"].mean()


def widened(rows):
    """A row for each person, with the last period's outcome."""
    frame = rows.pivot(index="person", columns="t", values=["x", "a", "y"])
    frame.columns = [f"{name}{t}" for name, t in frame.columns]
    return frame.assign(y=frame[f"y{PERIODS - 1}"], old=rows.groupby("person")["old"].first())


WIDE = {
    "treatment": ["a0", "a1", "a2"],
    "confounders": {"a0": "x0", "a1": "x1 + a0", "a2": "x2 + a1"},
}


def fit(formula, frame, call=jaxic.fit, **options):
    return call(formula, frame, **LONG | options)


def quiet_fit(*args, **options):
    with warnings_ignored():
        return fit(*args, **options)


def at_the_end(result, quantity="mean", **options):
    """The rows of `effects` for the last period."""
    with warnings_ignored():
        table = result.effects(**options).query("quantity == @quantity")
    return table[table["time"] == table["time"].iloc[-1]] if "time" in table else table
