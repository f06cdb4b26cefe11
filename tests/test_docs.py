"""The manual's links lead somewhere. `docs/refresh.py` runs its code."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python

import jaxic
from jaxic._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_stale_output_is_noticed_and_rewritten(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "```python\nprint(1 / 8)\n```\n\n```text\n0.250\n```\n"
    )
    with pytest.raises(AssertionError, match="now prints"):
        python("docs/refresh.py", "--check", page)
    python("docs/refresh.py", page)
    assert blocks(page, "text") == ["0.125\n"]


def test_the_command_line_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = shlex.split(blocks(ROOT / "docs" / "command-line.md", "sh")[0].replace("\\\n", ""))
    assert main([words[1], str(ROOT / words[2]), *words[3:]]) == 0
    assert (tmp_path / "ranking.csv").read_text().startswith("terms,n_params,value")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_reference_page_lists_every_export():
    page = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in jaxic.__all__ if not re.search(rf"jaxic\.{name}\b", page)] == []


def test_ci_runs_the_readmes_test_command():
    command = next(line for line in blocks(PAGES[0], "sh")[0].splitlines() if "pytest" in line)
    assert command.partition(" #")[0].strip() in (ROOT / ".ci" / "run").read_text()


def defined_in(page):
    exec(blocks(ROOT / "docs" / page, "python")[0], names := {})
    return names


@pytest.mark.long
def test_the_manuals_own_hazards_find_the_truth():
    names, rng = defined_in("times.md"), np.random.default_rng(0)
    z, n = rng.normal(size=4000), 4000
    a = 1 * (rng.logistic(size=n) < 0.5 * z)
    times = (rng.exponential(size=n) * np.exp(0.5 * a)) ** (1 / 1.5)

    def fit(times, family):
        frame = pd.DataFrame({"a": a, "z": z, "t": np.minimum(times, 8), "d": times < 8})
        return jaxic.fit("Surv(t, d) ~ a", frame, treatment="a", confounders="z", family=family)

    spline = fit(times, names["royston_parmar"](*np.log(np.quantile(times, [0, 0.5, 1]))))
    cured = fit(np.where(rng.random(n) < 0.3, np.inf, times), names["with_a_cure"])
    truths = ({"slope": 1.5, "bend": 0}, {"logit_cured": np.log(3 / 7), "log_shape": np.log(1.5)})
    for found, truth in zip((spline, cured), truths, strict=True):
        errors = found.params - pd.Series(truth | {"Intercept": 0, "a": -0.5})
        assert (errors.abs() < 3.5 * found.bse[errors.index]).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxic.JaxicWarning")
def test_the_tutorials_imputations_cover():
    names, count, found = defined_in("tutorials/missing-values.md"), 200, []
    for rng in map(np.random.default_rng, range(count)):
        people = names["cohort"](rng, 400)
        tables = [names["impute"](people, rng) for _ in range(5)]
        low, high = jaxic.fit("y ~ a", tables, **names["study"]).conf_int().loc["a"]
        found.append(low < 1 < high)
    assert np.mean(found) == pytest.approx(0.95, abs=3 * np.sqrt(0.05 * 0.95 / count))
