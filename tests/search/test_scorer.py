"""Candidates in chunks."""

import numpy as np
import tiny_study
from helpers import study
from numpy.testing import assert_allclose

from jaxic._base.method import checked_method
from jaxic._models.binding import bind
from jaxic._search.job import job_for
from jaxic._search.preparation import fit_shared
from jaxic._search.scorer import Scorer


def test_the_best_solution_is_kept_and_any_other_is_found_again(x64, monkeypatch):
    method, masks = checked_method("ipwic"), np.array([*np.ndindex(2, 2, 2)], bool)[1:]
    job = job_for(*bind(tiny_study.MODEL, study(), method), method, len(masks))
    scorer = Scorer(fit_shared(job), ("value", "theta", "status", "solution"), 7, chunk_size=2)
    score = scorer.scores(masks)
    for mask, theta in zip(masks, score.theta, strict=True):
        assert_allclose(job.narrowed(scorer.solution(mask).theta), theta, atol=1e-12)

    monkeypatch.setattr(scorer, "_run", None)
    best = score.value.argmin()
    assert_allclose(job.narrowed(scorer.solution(masks[best]).theta), score.theta[best], atol=1e-12)
