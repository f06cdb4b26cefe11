"""The manual's links lead somewhere. `docs/refresh.py` runs its code."""

import re
import shlex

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
