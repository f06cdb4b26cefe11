"""Data that several test files share. Shared shapes also share compiled programs."""

import dataclasses
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxic

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
EXPOSURES = json.loads((ROOT / "tests" / "reference_exposures.json").read_text())["fits"]
COVARIATES = "age + educ + black + hisp + marr + nodegree + re74 + re75 + u74 + u75"
NHEFS_CONFOUNDERS = next(fit["confounders"] for fit in REFERENCE["fits"] if fit["data"] == "nhefs")


def check_reference_fit(entry, frame):
    options = {k: v for k, v in entry.items() if k not in ("data", "formula", "expected")}
    if "scale" in options:
        options["family"] = jaxic.Gaussian(scale=options.pop("scale"))
    if options.pop("balance", False):
        options["propensity"] = "balance"
    if options.pop("observed", False):
        options["risk"] = "observed"
    fit, expected = jaxic.fit(entry["formula"], frame, **options), entry["expected"]
    params, bse = pd.Series(expected["params"]), pd.Series(expected["bse"])
    assert list(fit.params.index) == list(params.index)
    assert_allclose((fit.params - params) / bse, 0, atol=1e-6)
    assert_allclose(fit.bse, bse, rtol=1e-6)
    assert_allclose(fit.score.penalty, expected["penalty"], rtol=1e-6)
    if expected["loss"] is not None:
        assert_allclose(fit.score.loss, expected["loss"], rtol=1e-6)
    return fit


def study(draw=None, n=120, arms=2, seed=0, **extra):
    """Confounded data with x(h) = (1, h, z1). `draw(rng, eta)` gives the outcome."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 2))
    e = softmax(np.outer(z @ [0.5, -0.3], np.linspace(0, 1, arms)), axis=1)
    arm = (rng.random((n, 1)) > e.cumsum(1)).sum(1)
    eta = 0.2 + 0.4 * arm + z @ [0.4, 0.3]
    y = eta + rng.normal(size=n) if draw is None else draw(rng, eta)
    x = np.stack([np.column_stack([np.ones(n), np.full(n, h), z[:, 0]]) for h in range(arms)], 1)
    return jaxic.Data(y, arm, x, z, **extra)


def as_frame(data):
    return pd.DataFrame({"y": data.y, "t": data.treatment, "a": data.z[:, 0], "b": data.z[:, 1]})


def changed(data, **changes):
    return dataclasses.replace(data, **changes)


def assert_same_scores(found, expected, rtol=1e-8):
    assert np.all(np.asarray(found.status) == 0)
    for name in ("loss", "penalty"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, err_msg=name)


def warnings_ignored():
    """For random samples, a few of which rightly draw a warning."""
    return warnings.catch_warnings(action="ignore", category=jaxic.JaxicWarning)


def python(*arguments, flags=None, timeout=300, cwd=ROOT):
    """Run Python in a new process, and return what it printed."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    if flags is not None:
        environment["XLA_FLAGS"] = flags
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True, text=True, timeout=timeout, env=environment, cwd=cwd, check=False,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout


def confounded(n=250, seed=0):
    """A frame with a 0/1 arm `t`, confounders `a` and `b`, and outcomes `y` and `event`."""
    frame, rng = as_frame(study(n=n, seed=seed)), np.random.default_rng(seed + 1)
    return frame.assign(event=1 * (frame["y"] > 0.8), group=rng.integers(2, size=n))


def ipw(formula, frame, call=jaxic.fit, **options):
    options = {"treatment": "t", "confounders": "a + b", "criterion": "ipwic"} | options
    return call(formula, frame, **options)


def assert_same_fit(found, expected, rtol=1e-8):
    assert_allclose(found.score[:3], expected.score[:3], rtol=rtol)
    assert_allclose(found.params, expected.params, rtol=rtol)
    assert_allclose(found.bse, expected.bse, rtol=rtol)


def said_by(call):
    """The text of its warnings, and of any refusal."""
    refusal = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call()
        except jaxic.JaxicError as error:
            refusal = [str(error)]
    own = [str(each.message) for each in caught if each.category is jaxic.JaxicWarning]
    return " ".join(own + refusal)


def history_references(timed):
    fits = json.loads((ROOT / "tests" / "reference_histories.json").read_text())["fits"]
    return [entry for entry in fits if entry["formula"].startswith("Surv") == timed]


def check_history_reference(entry):
    options = {k: v for k, v in entry.items() if k not in ("data", "formula", "expected")}
    if "scale" in options:
        options["family"] = jaxic.Gaussian(options.pop("scale"))
    if "regimes" in options:
        options["regimes"] = dict(options["regimes"])
    frame = pd.read_csv(ROOT / "tests" / "data" / f"{entry['data']}.csv.gz")
    with warnings_ignored():
        fit, expected = jaxic.fit(entry["formula"], frame, **options), entry["expected"]
    params, bse = pd.Series(expected["params"]), pd.Series(expected["bse"])
    assert_allclose((fit.params[params.index] - params) / bse, 0, atol=1e-6)
    assert_allclose(fit.bse[bse.index], bse, rtol=1e-6)
    assert_allclose(fit.score.penalty, expected["penalty"], rtol=1e-6)
    if expected["loss"] is not None:
        assert_allclose(fit.score.loss, expected["loss"], rtol=1e-6)
