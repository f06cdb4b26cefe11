"""The tables of a paper, families and imputations on the command line, and failures after a fit."""

import io
import json

import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

import jaxic
from examples.lifetimes import lifetimes
from jaxic._cli import run as running
from jaxic._cli.main import main

FRAME, FORMULA = lifetimes(300, censored=True), "Surv(time, status) ~ a * old"
OPTIONS = {"treatment": "a", "confounders": "z"}


@pytest.fixture
def run(capsys, tmp_path):
    def run(flags, command="fit", frame=FRAME, formula=FORMULA):
        frame.to_csv(path := tmp_path / "people.csv", index=False)
        model = [formula, "--treatment", "a", "--confounders", "z"]
        code = main([command, str(path), *model, *flags.format(tmp_path).split()])
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("flags", "table"),
    [
        ("baseline", lambda fit: fit.baseline_table()),
        ("kaplan_meier --times 1,2", lambda fit: fit.kaplan_meier([1, 2])),
        (
            "survival --times 2 --by old --compare",
            lambda f: f.survival(times=[2], by="old", compare=True),
        ),
    ],
)
def test_tables_are_the_librarys(run, flags, table):
    code, out, err = run(f"--format csv --table {flags}")
    wanted = table(jaxic.fit(FORMULA, FRAME, **OPTIONS)).select_dtypes(float)
    assert (code, err) == (0, "")
    assert_allclose(pd.read_csv(io.StringIO(out))[wanted.columns], wanted, rtol=1e-8)


def test_the_times_asked_for_are_the_headline_and_thin_ones_are_named(run):
    _, out, err = run("--times 1,2")
    assert "Over time" in out and "Effects in the target" not in out and not err
    frame = FRAME.query("time < time.max()")
    for flags, count in ((f"--times 1,{frame['time'].nlargest(3).min()}", 3), ("", 1)):
        err = run(flags, frame=frame)[2]
        assert f"Few people are at risk at a reported time: {count} at " in err


@pytest.mark.long
def test_families_with_their_plot_and_bootstrap(run, tmp_path):
    flags = "--family weibull,exponential --bootstrap 5 --plot families={}/f.png --format json"
    code, out, _ = run(flags, "select")
    ranking = pd.DataFrame(json.loads(out)["ranking"])
    wanted = jaxic.select(FORMULA, FRAME, family=["weibull", "exponential"], **OPTIONS)
    assert_allclose(ranking["value"], wanted.table["value"])
    assert ranking["bootstrap_rate"].sum() == pytest.approx(1)
    assert code == 0 and (tmp_path / "f.png").exists()


def test_imputations(run):
    stack = pd.read_csv(ROOT / "tests" / "data" / "imputed.csv.gz").sample(frac=1, random_state=0)
    _, out, _ = run("--imputation .imp --criterion ipwic --format csv", "fit", stack, "y ~ a * v")
    wanted = jaxic.fit("y ~ a * v", stack, imputation=".imp", criterion="ipwic", **OPTIONS)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), wanted.to_frame())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--compare", "needs --by"),
        ("--bootstrap 9 --imputation old", "not for --imputation"),
        ("--plot families={}/f.png", "several in --family"),
        ("--reference 7", "7"),
        ("--times 1000", "1000"),
        ("--at 0,5", "5"),
    ],
)
def test_bad_flags_are_refused_before_the_fit(run, monkeypatch, flags, cause):
    monkeypatch.setattr(running, "select", lambda *_, **__: pytest.fail("It fitted."))
    code, out, err = run(flags, "select")
    assert (code, out) == (1, "") and cause in err


def test_a_later_failure_loses_no_finished_result(run, monkeypatch, tmp_path):
    def fail(*_, **__):
        raise jaxic.FitError("It broke.")

    monkeypatch.setattr(jaxic.Selection, "bootstrap", fail)
    flags = "--times 2 --bootstrap 9 --plot effects={0}/e.png --plot balance={0}/b.png --format "
    code, out, err = run(flags + "json", "select")
    assert code == 1 and "bootstrap: It broke." in err
    assert json.loads(out)["survival"] and "bootstrap" in json.loads(out)["failed"]
    assert [path.name for path in tmp_path.glob("*.png")] == ["b.png"]
    # The ordinary figures must not pass for the bootstrap's.
    code, out, err = run(flags + "csv --table survival --output {0}/s.csv", "select")
    assert (code, out) == (1, "") and "Over time" in err and not (tmp_path / "s.csv").exists()


def test_wide_data_have_a_table_of_periods(run):
    frame = FRAME.assign(later=FRAME["old"])
    flags = "--treatment a,later --confounders z;z --format csv --table periods"
    code, out, _ = run(flags, frame=frame, formula="u1 ~ a + later")
    assert code == 0 and pd.read_csv(io.StringIO(out))["n"].tolist() == [len(frame)]
