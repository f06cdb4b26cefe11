"""An analysis apart from its table: `prepare`, and `read` for any other."""

import pickle

import jax
import numpy as np
import pytest
from every_design import STUDIES
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxic

pytestmark = pytest.mark.filterwarnings("ignore::jaxic.JaxicWarning")


def values(study, frame, **options):
    return np.sort(study.run(jaxic.select, frame, **options).table["value"])


@pytest.mark.parametrize("name", STUDIES)
def test_score_gives_the_values_of_select_on_any_table(name):
    study = STUDIES[name]
    ready, other = study.run(jaxic.prepare), study.table(1)
    found = jaxic.score(ready.model, ready.data, ready.masks)
    assert_allclose(np.sort(found.value), values(study, None), rtol=1e-9)
    assert found.theta.shape == (len(ready.formulas), len(ready.names))
    assert ready.formulas[found.value.argmin()] == study.run(jaxic.select).best.formula

    ready = pickle.loads(pickle.dumps(ready))
    found = jaxic.score(ready.model, ready.read(other), ready.masks)
    assert_allclose(np.sort(found.value), values(study, other), rtol=1e-9)


@pytest.mark.parametrize("name", STUDIES)
def test_the_model_holds_no_row(name):
    model = STUDIES[name].run(jaxic.prepare).model
    assert max(map(np.size, jax.tree.leaves(model)), default=0) < 30


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_the_pure_criteria_under_jit_and_vmap(name, x64):
    study = STUDIES[name]
    ready = study.run(jaxic.prepare)
    criterion = getattr(jaxic, study.run().criterion)
    each = jax.jit(jax.vmap(criterion, (None, None, 0)))(ready.model, ready.data, ready.masks)
    assert_allclose(np.sort(each.value), values(study, None), rtol=1e-8)


def test_knots_and_centres_are_those_of_the_first_table():
    study = STUDIES["arms"]
    first, other = study.table(0), study.table(1)
    ready = study.run(jaxic.prepare, formula="y ~ a + center(b)")
    assert_allclose(ready.read(other).x[:, 0, 2], other["b"] - first["b"].mean())


@pytest.mark.parametrize("name", ["history", "times"])
def test_a_table_in_which_nobody_leaves(name):
    study, other = STUDIES[name], STUDIES[name].table(1)
    other = other.assign(lost=0) if name == "history" else other.query("status == 1 or time == 5")
    ready = study.run(jaxic.prepare)
    found = jaxic.score(ready.model, ready.read(other), ready.masks)
    assert_allclose(np.sort(found.value), values(study, other), rtol=1e-9)


def test_learners_are_fitted_again_and_serve_adric_alone():
    study = STUDIES["arms, augmented"]
    learners = {"propensity": LogisticRegression(), "outcome_model": LinearRegression()}
    ready, other = study.run(jaxic.prepare, **learners), study.table(1)
    found = jaxic.score(ready.model, ready.read(other), ready.masks)
    assert_allclose(np.sort(found.value), values(study, other, **learners), rtol=1e-9)
    with pytest.raises(jaxic.InputError, match="a learner's errors would bias"):
        jaxic.score(ready.model, ready.data, ready.masks, "ipwic")


@pytest.mark.parametrize(
    ("name", "options", "change", "cause"),
    [
        ("arms", {"formula": "y ~ a + C(old)"}, "old = old * 2", "never saw 2 in column 'old'"),
        ("arms", {}, "a = a + old", "never saw 2 in column 'a'"),
        ("arms", {"censoring": True}, "y = y.where(y < 2)", "no censoring model"),
        ("arms", {"propensity": jaxic.KnownPropensity(np.full(220, 0.5))}, "y = y", "in columns"),
        ("history", {"frame": STUDIES["history"].table(0).eval("lost = 0")}, "y = y", "dropout"),
        (
            "history",
            {"frame": STUDIES["history"].table(0).eval("a = person % 2")},
            "y = y",
            "break pattern='fixed'",
        ),
    ],
)
def test_what_the_first_table_lacked_is_refused(name, options, change, cause):
    ready = STUDIES[name].run(jaxic.prepare, **options)
    with pytest.raises(jaxic.InputError, match=cause):
        ready.read(STUDIES[name].table(1).eval(change))


def test_a_prepared_model_refuses_other_data():
    ready = STUDIES["history"].run(jaxic.prepare)
    plain = jaxic.Data(ready.data.y, ready.data.treatment, ready.data.x)
    with pytest.raises(jaxic.InputError, match="needs its own data"):
        jaxic.score(ready.model, plain, ready.masks)
