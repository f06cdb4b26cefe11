"""Times to an event in the shapes that real tables have, and curves to hold them against."""

import jax
import numpy as np
import pandas as pd
from helpers import said_by, warnings_ignored
from scipy.special import expit

import jaxic

ONCE = {"treatment": "a", "confounders": "x"}
BY_ROWS = {"id": "person", "periods": 1}


def entrants(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"person": range(n), "x": x, "a": rng.binomial(1, expit(0.5 * x))}), rng


def until(frame, event_time, end):
    return frame.assign(t=np.minimum(event_time, end), d=(event_time <= end).astype(int))


def plain(n=1500, seed=0, mean=5.0, end=5):
    frame, rng = entrants(n, seed)
    return until(frame, rng.exponential(mean * np.exp(0.5 * frame.a - 0.4 * frame.x)), end)


def dated(frame, zone=None):
    """With `came` and `left`, and their difference as `days`. Each is at local midnight."""
    days = np.ceil(100 * frame.t)
    came = pd.Timestamp("2018-03-01") + pd.to_timedelta(frame.person * 7 % 700, "D")
    left = came + pd.to_timedelta(days, "D")
    return frame.assign(days=days, came=came.dt.tz_localize(zone), left=left.dt.tz_localize(zone))


def cut_at(frame, cuts, **onsets):
    """Start-stop rows, cut at the (people, k) `cuts` and where each of `onsets` turns to 1."""
    edges = np.column_stack([np.zeros(len(frame)), frame.t, cuts, *onsets.values()])
    edges = np.sort(np.minimum(edges, frame.t.to_numpy()[:, None]))
    who, k = np.nonzero(np.diff(edges))
    rows = frame.iloc[who].assign(start=edges[who, k], stop=edges[who, k + 1])
    rows = rows.assign(**{name: 1 * (at[who] <= rows.start) for name, at in onsets.items()})
    return rows.assign(d=rows.d * (rows.stop == rows.t)).drop(columns="t").reset_index(drop=True)


def yearly(frame):
    return cut_at(frame, np.tile(np.arange(1.0, frame.t.max()), (len(frame), 1)))


def fit(frame, formula="Surv(t, d) ~ a", call=jaxic.fit, **options):
    with warnings_ignored():
        return call(formula, frame, **ONCE | options)


def said(frame, formula="Surv(t, d) ~ a", call=jaxic.prepare, **options):
    return said_by(lambda: call(formula, frame, **ONCE | options))


def assert_same_rows(found, expected):
    """Two prepared analyses have the same arrays, so every result is the same."""
    pairs = zip(jax.tree.leaves(found.data), jax.tree.leaves(expected.data), strict=True)
    for own, other in pairs:
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-9)


def risks(result, times):
    """(times, arms)."""
    table = result.survival(times=times)
    table = table[table.reference.isna()]
    risk = np.where(table.quantity == "survival", 1 - table.estimate, table.estimate)
    return risk.reshape(len(times), -1)


def aalen_johansen(frame, weights, times):
    """The risk of d == 1, (times, arms), by the definition."""
    found = np.zeros((len(times), 2))
    for arm, own in frame.assign(w=weights, entry=frame.get("entry", 0)).groupby("a"):
        (entry, t, d, w), free = own[["entry", "t", "d", "w"]].to_numpy().T, 1.0
        for at in np.unique(t[d > 0]):
            shares = w * (t == at) / w[(entry < at) & (at <= t)].sum()
            found[:, arm] += free * shares[d == 1].sum() * (at <= np.asarray(times))
            free *= 1 - shares[d > 0].sum()
    return found
