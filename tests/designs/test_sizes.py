"""Memory and work stay in proportion, and what cannot fit is refused before it is made."""

import os
import tracemalloc

import numpy as np
import pytest
from helpers import warnings_ignored

import jaxic
from examples.lifetimes import lifetimes
from jaxic._analysis import averages
from jaxic._designs.histories import follow_up


def fit(frame, **options):
    with warnings_ignored():
        return jaxic.fit(
            "Surv(time, status) ~ a + z", frame, treatment="a", confounders="z", **options
        )


def test_the_memory_of_a_curve_does_not_grow_with_its_times():
    found, peaks = fit(lifetimes(300)), []
    for count in (50, 500):
        tracemalloc.start()
        found.survival(times=np.linspace(0.1, 5, count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < max(2 * peaks[0], 2**27)


def test_one_stray_time_does_not_multiply_the_work_of_an_early_risk(monkeypatch):
    frame, lengths, scenarios_of = lifetimes(300), [], averages.Population.__init__
    frame.loc[frame["status"].idxmin(), "time"] = 999
    found = fit(frame, periods=1)

    def recording(self, analysis, columns, scenarios, *others):
        def x_of(places, length):
            lengths.append(length)
            return scenarios.x_of(places, length)

        scenarios_of(self, analysis, columns, scenarios._replace(x_of=x_of), *others)

    monkeypatch.setattr(averages.Population, "__init__", recording)
    found.survival(times=[3])
    assert max(lengths) <= 4


def test_rows_that_cannot_fit_in_memory_are_refused(monkeypatch):
    sysconf, pages = os.sysconf, 2**30 // os.sysconf("SC_PAGE_SIZE")
    monkeypatch.setattr(os, "sysconf", lambda k: pages if k == "SC_PHYS_PAGES" else sysconf(k))
    monkeypatch.setattr(follow_up, "_person_periods", lambda *_: pytest.fail("They were made."))
    with pytest.raises(jaxic.InputError, match=r"person-periods would take .* wider periods"):
        fit(lifetimes(300), periods=1e-4)
