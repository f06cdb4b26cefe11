"""The `jaxic` command, on files as people save them."""

import csv
import gzip
import io
import json
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import as_frame, python, study
from numpy.testing import assert_allclose

import jaxic
from jaxic._cli.main import main

FRAME = as_frame(study()).round(4).rename(columns={"b": "âge réel"})
CLEAN = FRAME.to_csv(index=False)
MODEL = ["y ~ t + a", "--treatment", "t", "--confounders", "a + `âge réel`", "--criterion", "ipwic"]


@pytest.fixture(scope="module")
def expected():
    return jaxic.fit(
        "y ~ t + a", FRAME, treatment="t", confounders=["a", "âge réel"], criterion="ipwic"
    )


@pytest.fixture
def run(capsys, tmp_path):
    def run(content, *flags, command="fit", name="data.csv", model=MODEL):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            code = main([command, str(path), *model, *map(str, flags)])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(book, sheet_name="about")
        FRAME.to_excel(book, sheet_name="data", index=False, startrow=2)
        book.sheets["data"]["A1"] = "A title"


TEXTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decomposed accents": CLEAN.replace("â", "a\u0302"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and blanks": "Study, wave 2,,\n\n"
    + CLEAN.replace("\n", "\n\n").replace(",", " , ")
    + ",,,\n",
    "missing codes": CLEAN + "NA,1,1,1\n1,.,1,1\n1,1,,1\n",
    "row names": FRAME.to_csv(quoting=csv.QUOTE_ALL),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}
BINARY = {"data.xlsx": workbook, "data.parquet": FRAME.to_parquet}


@pytest.mark.parametrize("kind", [*TEXTS, *BINARY])
def test_every_form_gives_the_clean_result(run, expected, kind):
    name = kind if kind in BINARY else "data.csv"
    code, out, err = run((TEXTS | BINARY)[kind], "--format", "json", name=name)
    assert code == 0, err
    found = json.loads(out)
    assert found["score"]["value"] == pytest.approx(expected.score.value, rel=1e-12)
    assert found["rows_dropped"] == 3 * (kind == "missing codes")
    assert bool(err) == (kind in ("windows", "missing codes"))


@pytest.mark.parametrize("name", ["data.dta", "data.xpt"])
def test_stata_and_sas(run, expected, name):
    def write(path):
        frame = FRAME.rename(columns={"âge réel": "b"})
        if name.endswith("xpt"):
            return pyreadstat.write_xport(frame, str(path))
        return frame.to_stata(path, write_index=False, value_labels={"t": {0: "usual", 1: "new"}})

    model = [word.replace("`âge réel`", "b") for word in MODEL]
    code, out, err = run(write, "--format", "csv", name=name, model=model)
    assert code == 0, err
    assert_allclose(pd.read_csv(io.StringIO(out))["estimate"], expected.params, rtol=1e-10)
    assert ("t[T.new]" in out) == name.endswith("dta")


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CLEAN + "1,1,unknown,1\n", [], "'a' holds numbers and also 'unknown'"),
        (CLEAN + "Source: a survey\n", [], "Line 122 has 1 fields"),
        (CLEAN + "1,1,1,5,2\n", [], "Line 122 has 5 fields"),
        ("y;t;a;âge réel\n1,234;1;2;3\n", [], "'1,234' could hold a decimal mark"),
        (CLEAN + '1,1,1,"1\n2,1,2,2\n', [], "check its quotes"),
        ("", [], "empty"),
        (b"PK\3\4\0\0\1" + b"\1" * 50, [], "not text"),
        (CLEAN.replace("t,", "T,", 1), [], "Did you mean 'T'"),
        (CLEAN, ["--sheet", "one"], "does not apply"),
        (CLEAN, ["--famly", "poisson"], "Did you mean '--family'"),
        (CLEAN, ["--family", "poison"], "Did you mean 'poisson'"),
        (CLEAN, ["--power", "0.3"], "needs --robust"),
        (CLEAN, ["--plot", "ranking=r.png"], "Only jaxic select"),
        (CLEAN, ["--target", "0=1,2=1"], "Unknown arm"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_an_error_names_its_cause_and_leaves_the_output_whole(
    run, tmp_path, content, flags, message
):
    (tmp_path / "out").write_text("earlier result")
    code, out, err = run(content, "--output", tmp_path / "out", *flags)
    assert code != 0
    assert message in err
    assert "Traceback" not in err
    assert (out, (tmp_path / "out").read_text()) == ("", "earlier result")


def test_the_input_is_never_overwritten(run, tmp_path):
    code, _, err = run(CLEAN, "--output", tmp_path / "data.csv")
    assert (code, "would replace the input" in err) == (1, True)


def test_a_missing_reader_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "pip install pyreadstat" in run(b"", name="data.sas7bdat")[2]


def test_select_with_plots(run, tmp_path):
    plots = [f"--plot={kind}={tmp_path / kind}.png" for kind in ("ranking", "overlap", "effects")]
    code, out, err = run(CLEAN, "--target", "0=0,1=1", *plots, command="select")
    assert (code, err) == (0, "")
    assert "IPWIC ranking of 2 candidates" in out
    assert (tmp_path / "ranking.png").read_bytes().startswith(b"\x89PNG")


def test_labels_cannot_become_spreadsheet_formulas(run):
    labelled = FRAME.assign(t=np.where(FRAME["t"], "=1+1", "@home"), y=FRAME["y"] - 9)
    out = run(labelled.to_csv(index=False), "--format", "csv", "--table", "effects")[1]
    table = pd.read_csv(io.StringIO(out))
    assert set(table["arm"]) == {"'=1+1", "'@home"}
    assert table["estimate"][0] < 0


def test_help_imports_no_jax():
    code = """
import contextlib, sys
from jaxic._cli.main import main
with contextlib.suppress(SystemExit):
    main(["select", "--help"])
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
"""
    assert "--confounders" in python("-c", code)
