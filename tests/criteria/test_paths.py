"""Each quicker path gives what the general computation gives."""

import numpy as np
import pytest
from helpers import assert_same_scores, study
from numpy.testing import assert_allclose

import jaxic
from benchmarks.switches import without
from jaxic._criteria.paths import Path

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


@pytest.mark.long
@pytest.mark.parametrize("path", dict.fromkeys([*Path, *CASES]))
def test_against_the_general_path(path, compiled):
    family, draw, options = CASES[path]
    given = (jaxic.Model(family, outcome="regression"), study(draw), np.tri(3))
    quick = jaxic.score(*given, **options)
    compiled.clear()
    with without(path):
        general = jaxic.score(*given, **options)
    assert "score_chunk" in compiled
    assert_same_scores(quick, general, 1e-7)
    assert_allclose(quick.cov, general.cov, rtol=1e-6, atol=1e-12)
