"""The command line reports times to an event, and regimes, as the library does."""

import json

import pytest
from helpers import warnings_ignored
from numpy.testing import assert_allclose

import jaxic
from examples.lifetimes import lifetimes
from jaxic._cli.main import main


def reported(frame, tmp_path, capsys, *words):
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    assert main([words[0], str(path), *words[1:], "--format=json"]) == 0
    return json.loads(capsys.readouterr().out)


def estimates(rows):
    return [row["estimate"] for row in rows]


@pytest.mark.long
def test_a_time_to_an_event(tmp_path, capsys):
    frame = lifetimes(500, censored=True, competing=True)
    formula = "Surv(time, status == 1, competing=status == 2) ~ a + old"
    flags = (
        "--treatment=a --confounders=z --censoring --periods=0,1,2,5 --times=1,3 "
        "--restricted-mean=4"
    )
    plot = ["--kaplan-meier", f"--plot=survival={tmp_path / 'curves.png'}", "--bootstrap=5"]
    found = reported(frame, tmp_path, capsys, "select", formula, *flags.split(), *plot)
    options = {"treatment": "a", "confounders": "z", "censoring": True, "periods": [0, 1, 2, 5]}
    best = jaxic.select(formula, frame, **options).best
    assert_allclose(estimates(found["survival"]), best.survival(times=[1, 3])["estimate"])
    assert_allclose(estimates(found["restricted_mean"]), best.restricted_mean(4)["estimate"])
    assert len(found["bootstrap_restricted_mean"]) == 3
    assert (tmp_path / "curves.png").stat().st_size


def test_regimes(tmp_path, capsys):
    frame, rules = jaxic.datasets.visits(600, 3), {0: 0, 400: "cum(cd4 <= 400) > 0", 900: [1, 1, 1]}
    options = {
        "treatment": "drug",
        "confounders": "cd4",
        "id": "patient",
        "time": "visit",
        "family": "binomial",
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += [
        "--regime=0=0",
        "--regime=400=cum(cd4 <= 400) > 0",
        "--regime=900=1,1,1",
        "--reference=400",
    ]
    found = reported(frame, tmp_path, capsys, "fit", "event ~ regime + visit", *flags)
    with warnings_ignored():
        expected = jaxic.fit("event ~ regime + visit", frame, regimes=rules, **options)
    assert_allclose(estimates(found["effects"]), expected.effects(reference=400)["estimate"])
    assert len(found["periods"]) == 9
