"""Small jobs share programs, and their padding shows nowhere."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import as_frame, changed, study, warnings_ignored
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxic
from jaxic._runtime.work import Sizes, Work

USERS_PADDING = True


def test_an_edit_compiles_nothing(compiled):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2000, 24))).add_prefix("v")
    frame = frame.assign(t=rng.random(2000) < 0.5, y=rng.normal(size=2000))

    def analyse(call, rows, terms, confounders):
        formula = " + ".join(["y ~ t", *frame.columns[:terms]])
        with warnings_ignored():
            return call(formula, frame[:rows], treatment="t", confounders=[*frame][:confounders])

    analyse(jaxic.select, 300, 2, 1).best.effects()
    compiled.clear()
    analyse(jaxic.fit, 2000, 16, 24).effects()
    assert len(analyse(jaxic.select, 150, 9, 7).table) == 512
    assert analyse(jaxic.select, 999, 5, 20).best.nobs == 999
    assert compiled == []


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial", "censoring": True, "cluster": "id", "stabilize": True},
        {"family": jaxic.Gaussian("estimate"), "criterion": "ipwic", "target": "ATO"},
    ],
    ids=["censored", "extra parameter"],
)
def test_padding_changes_no_result(options, exact_shapes):
    frame = as_frame(study(lambda rng, eta: 1.0 * (rng.random(len(eta)) < expit(eta)), n=600))
    frame = frame.assign(id=np.arange(600) // 2, twin=2 * frame["a"])
    frame.loc[::9, "y"] = np.nan

    def results():
        with warnings_ignored():
            found = jaxic.select(
                "y ~ t * a + b + twin", frame, treatment="t", confounders="a + b", **options
            )
        best = found.best
        table = found.to_frame().sort_values("terms", ignore_index=True)
        return table, best.effects(), best.weights.to_frame(), best.diagnostics().balance

    padded = results()
    exact_shapes()
    for found, expected in zip(padded, results(), strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-8)
    assert set(padded[0]["status"]) == {"OK", "NOT_IDENTIFIED"}


@pytest.mark.long
def test_a_padded_bootstrap_is_the_exact_one(exact_shapes):
    options = {"treatment": "t", "confounders": "a + b", "criterion": "ipwic", "target": "ATO"}
    selection = jaxic.select("y ~ t * a + b", as_frame(study()), **options)
    padded = selection.bootstrap(5)
    exact_shapes()
    exact = selection.bootstrap(5)
    assert_allclose(padded.params, exact.params, atol=1e-10)
    assert_allclose(padded.effects()["estimate"], exact.effects()["estimate"], rtol=1e-9)


def test_a_result_keeps_no_padding():
    fit = jaxic.fit("y ~ t", as_frame(study()), treatment="t", confounders="a + b")
    assert len(pickle.dumps(fit)) < 50_000


def test_long_jobs_keep_their_shapes_and_many_candidates_are_rewritten():
    small = Work(Sizes(445, 12, 11, 11), arms=2, candidates=1024, tabulated=True)
    assert small.padded() == (2048, 20, 28, 44)
    assert not small.is_long
    for long in (
        small._replace(candidates=2**20),
        small._replace(sizes=Sizes(10**6, 12, 11, 11)),
        small._replace(sizes=Sizes(30_000, 12, 11, 11), tabulated=False, candidates=4096),
    ):
        assert long.padded() is None
        assert long.is_long == (long.candidates > 1024)


@pytest.mark.parametrize(
    "labels", [np.arange(700) % 3, np.arange(700) // 128, np.arange(700) % 350]
)
def test_clusters_may_span_row_blocks(labels):
    data, known = study(n=700, cluster=labels), jaxic.KnownPropensity(0.5)
    found = jaxic.score(jaxic.Model(jaxic.Poisson(), known), changed(data, y=abs(data.y) // 1),
                        [[1, 1, 1]], "ipwic")  # fmt: skip
    x = data.x[np.arange(700), data.treatment]
    options = {"groups": labels, "use_correction": False}
    peer = sm.Poisson(abs(data.y) // 1, x).fit(disp=False, cov_type="cluster", cov_kwds=options)
    assert_allclose(found.cov[0], peer.cov_params(), rtol=1e-6)
