"""A truth is matched by name, and never by the order of a mapping."""

import pandas as pd
import pytest
from helpers import changed
from numpy.testing import assert_allclose
from tiny_study import generate, run

import jaxic


@pytest.fixture(scope="module")
def named():
    def log_f(theta, y, x):
        return -((y - theta["level"] - theta["effect"] * x[1]) ** 2) / 2

    likelihood = jaxic.Likelihood(log_f, init={"level": 0.0, "effect": 0.0})
    return run(model=jaxic.Model(likelihood, jaxic.KnownPropensity(0.5)), masks=[[1, 1]])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_names_are_matched_and_shown(named, kind):
    table = named.estimates(kind({"level": 0.0, "effect": 0.4})).reset_index()
    effect = table[table["parameter"] == "effect"]
    assert_allclose(effect["bias"].iloc[0], named.theta["ipwic"][:, 0].mean() - 0.4)


@pytest.mark.parametrize("truth", [[0.0, 0.4], {"slope": 0.4}])
def test_what_could_be_read_two_ways_is_refused(named, truth):
    with pytest.raises(jaxic.InputError, match="truth"):
        named.estimates(truth)


def test_a_truth_for_each_setting():
    study = run(lambda key, up: changed(d := generate(key), y=d.y + up), grid={"up": [5.0, 9.0]})
    by_setting = study.estimates({9.0: [9.0, 0.4], 5.0: [5.0, 0.4]})
    assert_allclose(by_setting["bias"], study.estimates(lambda up: [up, 0.4])["bias"])
