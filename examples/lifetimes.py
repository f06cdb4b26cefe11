"""Generated times to an event, whose true curves are known."""

import numpy as np
import pandas as pd

END = 5.0


def lifetimes(n, seed=0, arm=None, censored=False, competing=False, late=False, effect=-0.5):
    """Frailty `z` prompts the drug `a`, the event and censoring. With `arm`, everybody gets that.

    `status` is 1 for the event and 2 for the competing one. The columns `u1` to `u3` are noise.
    """
    rng = np.random.default_rng(seed)
    z, old = rng.normal(size=n), rng.integers(2, size=n)
    chosen = rng.logistic(size=n) < 0.7 * z + 0.3 * old - 0.2
    a = 1 * chosen if arm is None else np.full(n, arm)
    times = [
        np.minimum(END, rng.exponential(4 * np.exp(-0.8 * z)) if censored else np.full(n, END)),
        (rng.exponential(size=n) * 8 * np.exp(-0.6 * z - 0.4 * old - effect * a)) ** (1 / 1.2),
        rng.exponential(10 * np.exp(-0.5 * z)) if competing else np.full(n, np.inf),
    ]
    # The entry depends on nothing, so that those at risk are like everybody who lives so long.
    entry = rng.uniform(0, 2, n) * (rng.random(n) < 0.5) * late
    noise = {f"u{k}": rng.normal(size=n) for k in (1, 2, 3)}
    people = {"z": z, "old": old, "a": a, "entry": entry, "time": np.min(times, axis=0)}
    frame = pd.DataFrame(people | {"status": np.argmin(times, axis=0)} | noise)
    return frame[frame["time"] > entry].reset_index(drop=True)


def true_risk(arm, times, **options):
    """The chance of the event by each time, had everybody been in that arm."""
    people = lifetimes(500_000, 99, arm, **options)
    return np.array([((people["time"] <= t) & (people["status"] == 1)).mean() for t in times])


def clinic(n, seed=0, effect=0.0):
    """Start-stop rows. At irregular visits, a high `marker` prompts the drug, for good."""
    rng, rows = np.random.default_rng(seed), []
    start, marker, a, present = np.zeros(n), rng.normal(size=n), np.zeros(n), np.ones(n, bool)
    while present.any():
        a = np.maximum(a, rng.logistic(size=n) < marker - 2)
        visit = np.minimum(start + rng.uniform(0.3, 1.0, n), END)
        event = start + rng.exponential(10 * np.exp(-0.7 * marker - effect * a))
        row = {"id": np.arange(n), "start": start, "stop": np.minimum(visit, event), "a": a}
        rows.append(pd.DataFrame(row | {"marker": marker, "status": 1 * (event < visit)})[present])
        present = present & (event >= visit) & (visit < END)
        start, marker = visit, 0.9 * marker + 0.4 * rng.normal(size=n)
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)
