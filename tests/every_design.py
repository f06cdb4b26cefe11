"""A small study of each design: its formula, a function from a seed to a table, and its options."""

import functools
from typing import NamedTuple

import numpy as np
from cohorts import LONG, WIDE, cohort, widened
from helpers import confounded

import jaxic
from examples.lifetimes import clinic, lifetimes


class Study(NamedTuple):
    formula: str
    table: object
    options: dict

    def run(self, call=jaxic.fit, frame=None, formula=None, **changes):
        frame = self.table(0) if frame is None else frame
        return call(formula or self.formula, frame, **self.options | changes)


def _arms(seed):
    frame = confounded(220 + 10 * seed, seed)
    return frame.assign(a=frame["t"], x=frame["a"], old=frame["group"]).drop(columns="t")


def _dose(seed):
    frame = _arms(seed)
    return frame.assign(a=0.3 * frame["x"] + np.random.default_rng(seed).normal(size=len(frame)))


def _long(seed, **world):
    return cohort(n=75 + seed, seed=seed, **world)


def _people(seed, **world):
    return lifetimes(150 + seed, seed=seed, censored=True, **world).rename(columns={"z": "x"})


def _visits(seed):
    return clinic(150 + seed, seed=seed).rename(columns={"marker": "x"}).eval("old = id % 2")


ONCE = {"treatment": "a", "confounders": "x"}
STATIC = {"regimes": {"never": 0, "always": 1}}
RULES = {"regimes": {"never": 0, "if ill": "x > 0"}}
ADRIC = {"criterion": "adric"}
TIMED, START_STOP = "Surv(time, status) ~ a + old", ONCE | {"id": "id", "periods": 1}
_leaving = functools.partial(_long, dropout="after")
STUDIES = {
    "arms": Study("y ~ a + old", _arms, ONCE | {"criterion": "ipwic"}),
    "arms, augmented": Study("y ~ a + old", _arms, ONCE),
    "dose": Study("y ~ a + old", _dose, ONCE | {"propensity": "normal"}),
    "wide": Study("y ~ a0 + old", lambda seed: widened(cohort(n=200 + seed, seed=seed)), WIDE),
    "history": Study("y ~ a + old", _leaving, LONG | {"dropout": "lost"}),
    "regimes": Study("y ~ regime + old", _leaving, LONG | RULES | {"dropout": "lost"}),
    "regimes, augmented": Study("y ~ regime + old", _long, LONG | RULES | ADRIC),
    "times": Study(TIMED, _people, ONCE | {"censoring": True}),
    "times, a distribution": Study(TIMED, _people, ONCE | {"family": "weibull"}),
    "times, augmented": Study(TIMED, _people, ONCE | ADRIC | {"periods": 1}),
    "times, dose": Study(
        TIMED, lambda s: _people(s).eval("a = u1"), ONCE | {"propensity": "normal"}
    ),
    "times, history": Study("Surv(start, stop, status) ~ a + old", _visits, START_STOP),
    "times, regimes": Study(TIMED, _people, ONCE | STATIC | {"periods": 1}),
}
