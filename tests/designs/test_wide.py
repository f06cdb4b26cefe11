"""Wide data have the guards of long data, and programs that do not grow with their treatments."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from cohorts import WIDE, cohort, widened
from helpers import assert_same_fit, said_by, warnings_ignored

import jaxic
from jaxic._criteria.nuisance import fit_nuisance

FRAME = widened(cohort(n=1500))
LEFT = FRAME.assign(**{name: FRAME[name].mask(FRAME["x0"] > 1) for name in ("x2", "a2", "y")})


def fit(formula="y ~ a0 + a1 + a2", frame=FRAME, **options):
    return jaxic.fit(formula, frame, **WIDE | options)


SAID = {
    "'x1', which only a later": lambda: fit("y ~ a0 + a1 + a2 + x1"),
    "nothing weights for them.*dropout=": lambda: fit(frame=LEFT, censoring="x0"),
    "numerator.*'a0', 'a1'": lambda: fit("y ~ a2", FRAME.eval("y = y + 3 * a1")),
    "'total' follows exactly": lambda: fit("y ~ a0 + total", FRAME.eval("total = a0 + a1 + a2")),
    r"Write C\(a2\)": lambda: fit(frame=FRAME.eval("a2 = a2 * (1 + old)")),
    "The treatment 'a1' is separated.*by 'rare'": lambda: fit(
        frame=FRAME.eval("rare = a1 * (x0 > 1.5)"),
        confounders=WIDE["confounders"] | {"a1": "x1 + rare"},
    ),
}


@pytest.mark.parametrize("message", SAID)
def test_the_cause_is_named(message):
    assert re.search(message, said_by(SAID[message]))


def test_the_default_censoring_model_has_every_confounder():
    frame = FRAME.assign(y=FRAME["y"].mask(np.arange(len(FRAME)) % 5 == 0))
    assert_same_fit(
        fit(frame=frame, censoring=True), fit(frame=frame, censoring="x0 + x1 + x2 + a0 + a1 + a2")
    )


def many(count):
    rng, names = np.random.default_rng(0), [f"a{k}" for k in range(count)]
    frame = pd.DataFrame(rng.integers(2, size=(400, count)), columns=names).assign(
        x=rng.normal(size=400)
    )
    frame["y"] = frame[names].sum(axis=1) + rng.normal(size=400)
    with warnings_ignored():
        return jaxic.fit(
            f"y ~ I({' + '.join(names)})",
            frame,
            treatment=names,
            confounders=dict.fromkeys(names, "x"),
        )


@pytest.mark.long
def test_the_program_does_not_grow_with_the_treatments(x64):
    def loops(result):
        analysis = result._analysis
        assert abs(result.params.iloc[1] - 1) < 4 * result.bse.iloc[1]
        return str(
            jax.make_jaxpr(fit_nuisance)(analysis.model, jax.device_put(analysis.units))
        ).count("while[")

    assert loops(many(15)) == loops(many(3))


def test_too_many_treatments_are_refused():
    with pytest.raises(jaxic.InputError, match=r"25 treatments.*long data"):
        many(25)
