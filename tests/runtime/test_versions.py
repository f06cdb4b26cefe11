"""On a JAX that is later than any tested, jaxic reads no trace, and gives the same results."""

import os
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_fit, assert_same_scores, confounded, ipw, python, study

import jaxic
from jaxic._engine import structure
from jaxic._runtime import dataflow, fingerprint, versions


@pytest.fixture
def untested(monkeypatch):
    """Call it, and whatever then reads a step of a trace fails."""

    def begin():
        monkeypatch.setattr(versions, "FIRST_UNTESTED_JAX", (0, 1))
        for module, name in [(structure, "_propagate"), (dataflow, "_follow")]:
            monkeypatch.setattr(module, name, None)
        monkeypatch.setattr(dataflow, "jaxprs_in_params", None)
        monkeypatch.setattr(fingerprint, "_primitives_of_jax", None)

    return begin


def stored():
    return {*Path(os.environ["JAXIC_CACHE_DIR"]).glob("*.program")}


def test_a_users_function_is_compiled_afresh_and_never_stored(untested, monkeypatch, tmp_path):
    scale = [1.0]
    model = jaxic.Model(jaxic.Family(lambda y, eta: -((y - eta) ** 2) / (2 * scale[0])))
    expected = jaxic.score(model, study(), np.tri(3), "ipwic")
    untested()
    monkeypatch.setenv("JAXIC_CACHE_DIR", str(tmp_path))
    assert_same_scores(jaxic.score(model, study(), np.tri(3), "ipwic"), expected)
    scale[0] = 2.0
    halved = jaxic.score(model, study(), np.tri(3), "ipwic")
    np.testing.assert_allclose(halved.value, expected.value / 2)
    assert not stored()


def logistic(y, eta):  # a lambda could not be pickled
    return y * eta - jnp.logaddexp(0, eta)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t + a", {"criterion": "adric"}),
        ("abs(y) ~ t + a", {"criterion": "adric", "family": "quasi_poisson"}),
        ("y ~ t", {"criterion": "adric", "outcome_model": jaxic.KnownOutcome({0: "a", 1: "b"})}),
        (
            "event ~ t + a",
            {
                "criterion": "dric",
                "family": jaxic.Family(logistic),
            },
        ),
    ],
    ids=["gaussian", "quasi", "known", "own"],
)
def test_the_general_path_serves(formula, options, untested):
    expected = ipw(formula, confounded(), **options)
    effects = expected.effects()["estimate"]
    untested()
    found = pickle.loads(pickle.dumps(ipw(formula, confounded(), **options)))
    assert_same_fit(found, expected, 1e-6)
    np.testing.assert_allclose(found.effects()["estimate"], effects, rtol=1e-6)


@pytest.mark.long
def test_a_kink_is_still_found(untested):
    untested()
    family = jaxic.Family(lambda y, eta: -jnp.minimum((y - eta) ** 2, 1.0))
    with pytest.raises(jaxic.FitError, match="smooth"):
        ipw("y ~ t", confounded(), family=family)


def test_a_users_own_jit_is_right_over_many_rows():
    """JAX 0.10.2 miscomputes some small products over more than 16,384 rows.

    A user's `jit` has none of jaxic's compiler options, so it runs in a process without any.
    """
    assert python(ROOT / "tests" / "many_rows.py", flags="").split() == ["ok"] * 2
