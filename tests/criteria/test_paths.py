"""Each quicker path gives what the general computation gives."""

import pkgutil
from unittest import mock

import numpy as np
import pytest
from every_design import STUDIES
from helpers import assert_same_scores, study, warnings_ignored
from numpy.testing import assert_allclose

import jaxic
from benchmarks.switches import without
from jaxic._criteria import candidate
from jaxic._criteria.paths import Path
from jaxic._likelihoods.quadrature import SharedNodes
from jaxic._runtime import rewriter, work

LINEAR = (jaxic.Gaussian(1.0), None, {})
COUNTS = (jaxic.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta)), {})
COSTS = (jaxic.Gamma(), lambda rng, eta: rng.gamma(4, np.exp(eta) / 4), {})
VISITS = (jaxic.NegativeBinomial(), lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)), {})
CASES = {
    Path.ONE_STEP: LINEAR,
    Path.TABLES: LINEAR,
    Path.INDICES: (*COUNTS[:2], {"small_sample": "loo"}),
    Path.MOMENTS: (jaxic.Gaussian("estimate"), None, {}),
    Path.LINKS: COSTS,
    Path.SHARED_NODES: VISITS,
    "shared products": COUNTS,
    "low-rank step": (*COUNTS[:2], {"small_sample": "loo"}),
}


# A function that is called only as that path is traced.
CODE = {
    Path.ONE_STEP: "jaxic._criteria.problem.quadratic_step",
    Path.TABLES: "jaxic._criteria.candidate.looked_up",
    Path.INDICES: "jaxic._criteria.index._local",
    Path.MOMENTS: "jaxic._criteria.paths.ByMoments",
    Path.LINKS: "jaxic._criteria.paths.through_links",
    Path.SHARED_NODES: "jaxic._likelihoods.quadrature.rule",
    "shared products": "jaxic._criteria.index.shared_product",
    "low-rank step": "jaxic._criteria.index.solve_near_identity",
}


def scored(path, switched_off):
    """The scores, and whether the path was taken. Each name switched off has its own programs."""
    family, draw, options = CASES[path]
    given = (jaxic.Model(family, outcome="regression"), study(draw), np.tri(3))
    spy = mock.patch(CODE[path], side_effect=pkgutil.resolve_name(CODE[path]))
    with spy as called, without(switched_off):
        found = jaxic.score(*given, **options)
    if path == Path.SHARED_NODES:
        return found, any(isinstance(call.args[2], SharedNodes) for call in called.call_args_list)
    return found, called.called


@pytest.mark.long
@pytest.mark.parametrize("path", dict.fromkeys([*Path, *CASES]))
def test_against_the_general_path(path):
    (quick, is_taken), (general, is_still_taken) = scored(path, f"not {path}"), scored(path, path)
    assert (is_taken, is_still_taken) == (True, False)
    assert_same_scores(quick, general, 1e-7)
    assert_allclose(quick.cov, general.cov, rtol=1e-6, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("design", ["regimes", "times, a distribution"])
def test_a_long_search_over_people_scores_as_a_short_one(design, monkeypatch, exact_shapes):
    """It has exact shapes and deeper blocks, and is rewritten."""
    with warnings_ignored():
        ready = STUDIES[design].run(jaxic.prepare)
    short = jaxic.score(ready.model, ready.data, ready.masks)
    exact_shapes()
    monkeypatch.setattr(work, "_LONG_BATCH", 0)
    with mock.patch.object(rewriter, "applied", side_effect=rewriter.applied) as applied:
        long = jaxic.score(ready.model, ready.data, ready.masks)
    assert applied.called == rewriter.usable()
    assert_same_scores(long, short, 1e-9)
    assert_allclose(long.cov, short.cov, rtol=1e-8, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("design", ["history", "regimes", "times", "times, a distribution"])
def test_sums_over_people_against_the_general_path(design):
    with warnings_ignored():
        ready = STUDIES[design].run(jaxic.prepare)
    found = []
    for switched_off in ("not clusters", Path.INDICES):
        spy = mock.patch.object(candidate, "cluster_sums", side_effect=candidate.cluster_sums)
        with spy as called, without(Path.TABLES, switched_off):
            found.append(jaxic.score(ready.model, ready.data, ready.masks))
        assert called.called == (switched_off != Path.INDICES)
    assert_same_scores(*found, 1e-7)
    assert_allclose(found[0].cov, found[1].cov, rtol=1e-6, atol=1e-12)
