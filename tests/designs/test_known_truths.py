"""Each design recovers a causal truth that the unweighted answer misses."""

import functools

import numpy as np
import pytest
from cohorts import WIDE, at_the_end, cohort, quiet_fit, truth, widened
from helpers import warnings_ignored

import jaxic

PEOPLE = 10_000
# Each has a mean of its own for those who were never treated, and for those who always were.
FORMULAS = {"final": "y ~ I(cum(a) == 0) + I(cum(a) == 3)"}
BY_PERIOD = "y ~ C(10 * t + cum(a))"


@functools.cache
def never_and_always(kind):
    return np.array([truth(kind, lambda t, x, arm=arm: arm) for arm in (0, 1)])


def errors(result, kind):
    """In standard errors."""
    table = at_the_end(result)
    return np.abs(table["estimate"] - never_and_always(kind)) / table["std_error"]


CASES = [
    (kind, pattern, dropout)
    for kind in ("repeated", "final", "event")
    for pattern in ("fixed", "started", "switching")
    for dropout in (None, "before", "after")
    if (kind, dropout) != ("final", "after")  # nobody can leave after an outcome at the end
]


@pytest.mark.parametrize(("kind", "pattern", "dropout"), CASES)
def test_long_data(kind, pattern, dropout):
    rows = cohort(kind, pattern, dropout, PEOPLE)
    formula = "y ~ a" if (kind, pattern) == ("final", "fixed") else FORMULAS.get(kind, BY_PERIOD)
    options = {
        "family": "binomial" if kind == "event" else "gaussian",
        "dropout": dropout and "lost",
    }
    found = quiet_fit(formula, rows, **options)
    assert errors(found, kind).max() < 3.5
    assert errors(quiet_fit(formula, rows, confounders="1", **options), kind).max() > 5
    assert f"outcome_kind={kind!r}" in found.summary()
    assert f"pattern={pattern!r}" in found.summary()


@pytest.mark.parametrize("missing", [False, True])
def test_wide_data(missing):
    frame, rng = widened(cohort("final", n=3 * PEOPLE)), np.random.default_rng(1)
    if missing:  # by a confounder of the first treatment alone
        frame["y"] = frame["y"].mask(rng.logistic(size=len(frame)) < frame["x0"] - 1)

    def fit(**options):
        with warnings_ignored():
            return jaxic.fit("y ~ a0 + a1 + a2", frame, **WIDE | options)

    assert errors(fit(censoring=missing), "final").max() < 3.5
    unweighted = {"confounders": dict.fromkeys(WIDE["treatment"], "1")}
    assert errors(fit(**{} if missing else unweighted), "final").max() > 5


def test_competing_causes():
    rng, n, rows = np.random.default_rng(0), PEOPLE, []
    frame = cohort(pattern="fixed", n=n)
    frame["x"] = frame.groupby("person")["x"].transform("first")

    def hazards(x, a):
        return 0.25 / (1 + np.exp(-2 * x)), 0.05 + 0.15 * a

    relapse, death = hazards(frame["x"], frame["a"])
    draw = rng.random(len(frame))
    frame["y"] = np.select([draw < relapse, draw < relapse + death], ["relapse", "death"], "none")
    ended = 1 * (frame["y"] != "none")
    rows = frame[ended.groupby(frame["person"]).cumsum() == ended]
    relapse, death = hazards(rng.normal(size=(400_000, 1)), np.array([0, 1]))
    wanted = (relapse * (1 - (1 - relapse - death) ** 3) / (relapse + death)).mean(0)

    def misses(confounders):
        result = quiet_fit("y ~ a * C(t)", rows, family="multinomial", confounders=confounders)
        table = result.survival(times=[2]).query(
            "quantity == 'incidence' and category == 'relapse'"
        )
        assert np.allclose(at_the_end(result).groupby("arm")["estimate"].sum(), 1)
        return (np.abs(table["estimate"] - wanted) / table["std_error"]).max()

    assert misses("x") < 3.5 < 5 < misses("1")


@pytest.mark.parametrize("family", ["poisson", "cloglog"])
def test_hazards_with_an_offset_give_risks(family):
    """A Poisson row has the time until its event, and a binomial one the whole period."""
    frame, rng = cohort(pattern="fixed", n=PEOPLE), np.random.default_rng(0)
    frame["x"] = frame.groupby("person")["x"].transform("first")
    length = np.array([0.5, 1.0, 2.0])[frame["t"]]
    wait = rng.exponential(1 / (0.2 * np.exp(-0.5 * frame["a"])))
    frame["y"] = 1 * (wait < length)
    frame["log_years"] = np.log(np.minimum(wait, length) if family == "poisson" else length)
    rows = frame[frame["y"].groupby(frame["person"]).cumsum() == frame["y"]]
    table = at_the_end(quiet_fit("y ~ a", rows, confounders="x", family=family, offset="log_years"))
    wanted = 1 - np.exp(-3.5 * 0.2 * np.exp([0, -0.5]))
    assert (np.abs(table["estimate"] - wanted) < 3.5 * table["std_error"]).all()
    assert set(table["measure"]) == {"risk"}
