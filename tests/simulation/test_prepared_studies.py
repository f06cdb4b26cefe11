"""Studies of a prepared analysis: each replication is `select` on its sample."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from every_design import STUDIES
from helpers import ROOT, warnings_ignored
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxic
from examples.lifetimes import lifetimes

FIGURES = ["estimate", "std_error", "lower", "upper"]
OPTIONS = {"treatment": "a", "confounders": "z", "criterion": "ipwic"}


def trial(rng, effect=1.0, n=200):
    z, v = rng.normal(size=(2, int(n)))
    a = rng.random(int(n)) < 1 / (1 + np.exp(-0.5 * z))
    return pd.DataFrame({"y": effect * a + z + rng.normal(size=int(n)), "a": 1 * a, "z": z, "v": v})


def ready(formula="y ~ a * v", generate=trial, **options):
    return jaxic.prepare(formula, generate(np.random.default_rng(0)), **OPTIONS | options)


def run(generate=trial, model=None, **options):
    defaults = {"rng": "numpy", "replications": 6, "report": {"effects": {}}}
    return jaxic.simulate(generate, model or ready(), **defaults | options)


def assert_is_select(generate, formula, options, report, replications=2, criteria=None):
    with warnings_ignored():
        prepared = jaxic.prepare(formula, generate(np.random.default_rng(0)), **options)
        given = {"criteria": criteria, "replications": replications, "test_samples": 0}
        study = run(generate, prepared, report=report, **given)
        for label, values in study.value.items():
            changes = {"criterion": label} if criteria else {}
            for r in range(replications):
                frame = generate(np.random.default_rng([0, r]))
                wanted = jaxic.select(formula, frame, **options | changes)
                assert_allclose(np.sort(values[r]), wanted.table["value"], rtol=1e-8)
                tables = [getattr(wanted.best, name)(**own) for name, own in report.items()]
                found = study.reported.query("replication == @r and criterion == @label")
                assert_allclose(found[FIGURES], pd.concat(tables)[FIGURES], rtol=1e-8, atol=1e-8)


def test_a_replication_is_select_on_its_sample():
    def of_any_size(rng):
        return trial(rng, n=rng.choice([150, 200, 300]))

    criteria = ["ipwic", "dric", "qicw"]
    assert_is_select(of_any_size, "y ~ a * v", OPTIONS, {"effects": {}}, 5, criteria)


@pytest.mark.long
@pytest.mark.parametrize("design", STUDIES)
def test_every_design(design):
    study = STUDIES[design]
    report = {"effects": {"by": "old"} if "dose" not in design else {"at": [0, 1]}}
    if "times" in design:
        at = {"at": [0, 1]} if "dose" in design else {}
        report = {"survival": {"times": [1, 2], **at}, "restricted_mean": {"until": 2, **at}}
    assert_is_select(
        lambda rng: study.table(int(rng.integers(9))), study.formula, study.options, report
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {
            "family": jaxic.Hazard(
                lambda t, eta, log_k: jnp.exp(eta) * t ** jnp.exp(log_k), extra=0.0
            )
        },
        {"family": "lognormal", "small_sample": "loo", "censoring": True},
        {},
    ],
    ids=["a hazard of one's own", "leaving one out", "steps that each sample cuts"],
)
def test_lifetimes(options):
    def generate(rng):
        return lifetimes(200, int(rng.integers(99)), censored=True)

    report = {"survival": {"times": [2]}}
    assert_is_select(generate, "Surv(time, status) ~ a + old", OPTIONS | options, report)


@pytest.mark.long
def test_learners():
    learners = {"propensity": LogisticRegression(), "outcome_model": LinearRegression()}
    assert_is_select(
        trial, "y ~ a * v", OPTIONS | learners | {"criterion": "adric"}, {"effects": {}}
    )


@pytest.mark.long
def test_coverage_power_and_the_optimism():
    known = ready(family=jaxic.Gaussian(np.sqrt(2)))
    study = run(model=known, replications=300, grid={"effect": [0, 1]})
    table = study.effects(lambda effect: {"difference": effect}).query("quantity == 'difference'")
    assert (table["bias"].abs() < 4 * table["bias_se"]).all()
    assert_allclose(table["coverage"], 0.95, atol=4 * np.sqrt(0.05 * 0.95 / 300))
    assert_allclose(table["power"], [1 - table["coverage"].iloc[0], 1])
    each = study.table
    assert ((each["penalty"] - each["bias"]).abs() < 4 * each["bias_se"]).all()
    assert (study.summary()["excess_risk"] > 0).all()
    assert pickle.loads(pickle.dumps(study)).reported.equals(study.reported)


@pytest.mark.long
def test_the_optimism_of_a_baseline_in_listed_steps():
    generate, formula = (lambda rng: lifetimes(400, rng)), "Surv(time, status) ~ a + u1"
    study = run(generate, ready(formula, generate, periods=[0, 2, 5]), replications=200)
    assert ((study.table["penalty"] - study.table["bias"]).abs() < 4 * study.table["bias_se"]).all()
    with pytest.raises(jaxic.InputError, match="listed periods"):
        run(generate, ready(formula, generate), test_samples=1)


def test_samples_that_select_refuses_are_counted_by_cause():
    def unlucky(rng):
        frame = trial(rng).assign(site=np.resize([*"abc"], 200))
        return [frame.assign(a=0), frame[:0], frame.query("site != 'b'"), frame][rng.integers(4)]

    def kind(r):
        trial(rng := np.random.default_rng([0, r]))
        return rng.integers(4)

    model = jaxic.prepare(
        "y ~ a + site",
        unlucky(np.random.default_rng([0, [*map(kind, range(20))].index(3)])),
        **OPTIONS,
    )
    with pytest.warns(jaxic.JaxicWarning, match="`failures` gives their causes"):
        study = run(unlucky, model, replications=20)
    counts = np.bincount([*map(kind, range(20))])
    assert sorted(study.failures["count"]) == sorted(counts[:3])
    assert all(
        study.failures["cause"].str.contains(own).any() for own in ("no rows", "'b'", "Arm 1")
    )
    assert study.summary()["failed"].item() == study.effects({})["failed"][0] == counts[:3].sum()


def test_samples_that_lose_rows_are_counted_once_and_again_from_a_checkpoint(tmp_path):
    def incomplete(rng):
        return (frame := trial(rng)).assign(v=frame["v"].mask(frame["v"] > 2.6))

    gaps = [incomplete(np.random.default_rng([0, r]))["v"].isna().sum() for r in range(8)]
    assert 0 < np.count_nonzero(gaps) < 8
    wanted = f"In {np.count_nonzero(gaps)} of 8 .* first, {next(filter(None, gaps))} of 200 rows"
    for _ in range(2):
        with pytest.warns(jaxic.JaxicWarning, match=wanted) as caught:
            run(incomplete, replications=8, test_samples=0, checkpoint=tmp_path)
        assert len(caught) == 1


def test_a_truth_must_take_every_setting():
    study = run(grid={"effect": [1.0], "n": [200]}, test_samples=0)
    for method in (study.effects, study.estimates):
        with pytest.raises(jaxic.InputError, match=r"every setting .*'n'"):
            method(lambda effect: {"difference": effect})


def test_a_stored_checkpoint_opens_and_extends(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "checkpoint_format_4", tmp_path / "copy")
    with np.load(min(folder.glob("*.npz"))) as stored:
        values = stored["value"][:, 0]
    found = run(checkpoint=folder)
    assert_array_equal(found.value["ipwic"][: len(values)], values)
    pd.testing.assert_frame_equal(found.reported, run().reported, rtol=1e-9)


def test_a_generator_in_jax():
    def generate(key):
        z, v, noise, pull = jax.random.normal(key, (4, 200))
        return {"y": (a := 1.0 * (0.3 * z + pull > 0)) + z + noise, "a": a, "z": z, "v": v}

    found = run(generate, rng="jax", replications=30, test_samples=0).effects({"difference": 1})
    assert abs(found["bias"].iloc[-1]) < 4 * found["bias_se"].iloc[-1]


def test_checkpoints_chunks_and_executors_change_nothing(tmp_path):
    whole = run(replications=9)
    run(replications=4, checkpoint=tmp_path)
    assert json.loads((tmp_path / "study.json").read_text())["format"] == 4
    with ThreadPoolExecutor(2) as pool:
        resumed = run(replications=9, checkpoint=tmp_path, executor=pool, chunk_size=2)
    pd.testing.assert_frame_equal(resumed.reported, whole.reported, rtol=1e-9)
    pd.testing.assert_frame_equal(resumed.summary(), whole.summary(), rtol=1e-9)
    for changes in ({"report": {"effects": {"alpha": 0.1}}}, {"generate": lambda r: trial(r, 2)}):
        with pytest.raises(jaxic.InputError):
            run(replications=9, checkpoint=tmp_path, **changes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"generate": lambda rng: trial(rng).drop(columns="v")}, "lacks the columns 'v'"),
        ({"generate": lambda rng: np.zeros(3)}, "a frame or a dict"),
        ({"masks": [[1, 1, 1, 1]]}, "its own masks"),
        ({"statistic": lambda score, data: score.theta}, "report="),
        ({"report": ["effects"]}, "must map each method"),
        ({"report": {"efects": {}}}, "effects"),
        ({"report": {"effects": {"times": [1]}}}, "argument of effects"),
        ({"report": {"survival": {}}}, "surviv"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        run(**options)
