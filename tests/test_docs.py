"""The manual's code runs, and its links lead somewhere."""

import re
import shlex

import pytest
from helpers import ROOT

import jaxic
from jaxic._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    printed = capsys.readouterr().out
    assert printed
    if page.name == "README.md":
        assert printed.strip() == blocks(page, "text")[0].strip()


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
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_interface_page_lists_every_export():
    page = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in jaxic.__all__ if not re.search(rf"`{name}\b", page)] == []


def test_ci_runs_the_readmes_test_command():
    command = next(line for line in blocks(PAGES[0], "sh")[0].splitlines() if "pytest" in line)
    assert command.partition(" #")[0].strip() in (ROOT / ".ci" / "run").read_text()
