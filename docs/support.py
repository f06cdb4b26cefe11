"""The README's table of what each design takes, from asking jaxic to prepare each combination."""

import warnings

import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxic

ROWS = jaxic.datasets.visits(500, 4).eval("a = drug\nx = cd4 / 100\ny = x - a + age / 10")
ROWS = ROWS.eval("start = visit\nstop = visit + 1 - event * (1 + patient % 9) / 10")
FIRST = ROWS.query("visit == 0")
WIDE = ROWS.query("visit < 2").pivot(index="patient", columns="visit").dropna()
WIDE.columns = [f"{name}{visit}" for name, visit in WIDE.columns]
PEOPLE = FIRST.assign(**ROWS.groupby("patient")[["stop", "event"]].transform("last"))
LONG = {"id": "patient", "time": "visit"}
DESIGNS = {
    "arms": ("y ~ a", FIRST, {}),
    "a dose": ("y ~ age", FIRST, {"treatment": "age", "propensity": "normal"}),
    "a history, wide": (
        "y1 ~ a0 + a1",
        WIDE.assign(a1=WIDE.index % 2),
        {"treatment": ["a0", "a1"], "confounders": {"a0": "x0", "a1": "x1"}},
    ),
    "a history, long": ("y ~ a", ROWS, LONG),
    "regimes": ("y ~ regime", ROWS, LONG | {"regimes": {"never": 0, "low": "cum(x < 4) > 0"}}),
    "`Surv`, fixed arms": ("Surv(stop, event) ~ a", PEOPLE, {}),
    "`Surv`, a history": ("Surv(start, stop, event) ~ a", ROWS, {"id": "patient", "periods": 1}),
}
OPTIONS = {
    "IPWIC": {"criterion": "ipwic"},
    "DRIC": {"criterion": "dric"},
    "ADRIC": {"criterion": "adric"},
    "learners": {"propensity": LogisticRegression(), "outcome_model": LinearRegression()},
    "ATT": {"target": "ATT"},
    "leave-one-out": {"small_sample": "loo"},
}


def row(formula: str, frame: object, given: dict) -> dict[str, bool]:
    def prepared(table: object = frame, **changes: object) -> jaxic.Prepared:
        given_too = {"treatment": "a", "confounders": "x"} | given | changes
        return jaxic.prepare(formula, table, **given_too)

    def accepts(call: object, *arguments: object, **changes: object) -> bool:
        try:
            call(*arguments, **changes)
        except jaxic.InputError:
            return False
        return True

    own = jaxic.Family(lambda y, eta: -((y - eta) ** 2) / 2)
    if formula.startswith("Surv"):
        own = jaxic.Hazard(lambda t, eta: t * jnp.exp(eta))
    resampled = {"rng": "numpy", "replications": 1, "test_samples": 0}
    return {
        "own likelihood": accepts(prepared, family=own),
        "batches": len(prepared().masks) > 0,
        "simulation": accepts(
            jaxic.simulate, lambda rng: _jittered(frame, rng), prepared(), **resampled
        ),
        **{name: accepts(prepared, **changes) for name, changes in OPTIONS.items()},
        "imputations": accepts(prepared, [frame, frame]),
    }


def _jittered(frame: object, rng: np.random.Generator) -> object:
    name = "x" if "x" in frame else "x0"
    return frame.assign(**{name: frame[name] + 0.01 * rng.normal(size=len(frame))})


def table() -> str:
    with warnings.catch_warnings(action="ignore"):
        rows = {name: row(*design) for name, design in DESIGNS.items()}
    names = [*rows["arms"]]
    lines = [["Design", *names], ["---", *[":-:"] * len(names)]]
    lines += [[name, *("yes" if own[k] else "no" for k in names)] for name, own in rows.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
