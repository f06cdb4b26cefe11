"""Dates, durations and labels mean the same in every format and flag."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from cohorts import LONG, cohort
from follow_up import assert_same_rows, dated, fit, plain

import jaxic
from jaxic._cli import keywords
from jaxic._cli.arguments import parse
from jaxic._cli.main import main
from jaxic._cli.reading import read

PEOPLE, ROWS = dated(plain(200)).round(4), cohort("event", n=150).round(4)
FLAGS = ["--treatment", "a", "--confounders", "x"]
LONG_FLAGS = ["--id", LONG["id"], "--time", LONG["time"], "--family", "binomial"]
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def from_file(path, formula, *flags):
    frame = read(options := parse(["fit", str(path), formula, *FLAGS, *flags]))
    return fit(frame, formula, jaxic.prepare, **keywords.keywords(options, frame))


def assert_as_days(path, outcome, *flags, **options):
    expected = fit(PEOPLE, "Surv(days, d) ~ a", jaxic.prepare, **options)
    assert_same_rows(from_file(path, f"{outcome} ~ a", *flags), expected)


@pytest.mark.parametrize(
    ("kind", "layout", "origin", "per_day"),
    [
        ("dta", "%td", "1960", 1),
        ("dta", "%tdDD/NN/CCYY", "1960", 1),
        ("dta", "%tcDDmonCCYY_HH:MM", "1960", 86_400_000),
        ("xpt", "WORDDATE18.", "1960", 1),
        ("xpt", "MMDDYYS10.", "1960", 1),
        ("xpt", "DATEAMPM19.", "1960", 86_400),
        ("sav", "SDATE10", "1582-10-14", 86_400),
        ("sav", "MOYR8", "1582-10-14", 86_400),
    ],
)
def test_a_date_in_any_display_format(kind, layout, origin, per_day, tmp_path):
    days = PEOPLE[["came", "left"]].to_numpy("datetime64[D]") - np.datetime64(origin, "D")
    frame = PEOPLE[["x", "a", "d"]].copy()
    frame[["came", "left"]] = per_day * days.astype(float)
    formats = dict.fromkeys(["came", "left"], layout)
    WRITERS[kind](frame, str(path := tmp_path / f"people.{kind}"), variable_format=formats)
    assert_as_days(path, "Surv(came, left, d)")


def test_durations_as_text_in_sheets_and_in_flags(tmp_path):
    frame = PEOPLE[["x", "a", "d"]].assign(span=PEOPLE.left - PEOPLE.came)
    frame.to_csv(path := tmp_path / "people.csv", index=False)
    assert_as_days(path, "Surv(span, d)", "--periods", "50 days", periods=50)
    book = openpyxl.Workbook()
    book.active.append([*frame])
    for *others, span in frame.itertuples(index=False):
        book.active.append([*others, datetime.timedelta(span.days)])
    book.save(path := tmp_path / "people.xlsx")
    assert_as_days(path, "Surv(span, d)")


@pytest.mark.parametrize("event", ["d", "d == 1", "d != 'Alive'", "d.isin(['Dead'])"])
def test_a_labelled_indicator_by_code_or_by_label(event, tmp_path):
    labels = {"d": {0: "Alive", 1: "Dead"}}
    path = tmp_path / "people.dta"
    pyreadstat.write_dta(PEOPLE[["x", "a", "d", "days"]], str(path), variable_value_labels=labels)
    assert_as_days(path, f"Surv(days, {event})")


def test_a_labelled_indicator_in_a_rule(tmp_path):
    frame, labels = ROWS.assign(ill=1 * (ROWS.x > 0)), {"ill": {0: "No", 1: "Yes"}}
    pyreadstat.write_dta(frame, str(path := tmp_path / "rows.dta"), variable_value_labels=labels)
    by_label, by_code = (
        from_file(path, "y ~ regime", *LONG_FLAGS, "--regime", "never=0", "--regime", f"r={rule}")
        for rule in ("ill == 'Yes'", "ill == 1")
    )
    assert_same_rows(by_label, by_code)


def test_a_sheets_number_and_an_equal_text_are_two_people(tmp_path):
    names = np.array([1.1, "1.10", *range(10, 200)], object)[pd.factorize(ROWS[LONG["id"]])[0]]
    ROWS.assign(**{LONG["id"]: names}).to_excel(path := tmp_path / "rows.xlsx", index=False)
    assert len(np.unique(from_file(path, "y ~ a", *LONG_FLAGS).data.id)) == 150


@pytest.mark.parametrize("library", ["arrow", "polars"])
def test_ordered_visits_keep_their_order(library):
    names, time = ["screening", "week 2", "week 10", "end", "after"], LONG["time"]
    frame = ROWS.assign(**{time: pd.Categorical.from_codes(ROWS[time], names, ordered=True)})
    other = pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)
    if library == "polars":
        other = pl.from_pandas(frame).cast({time: pl.String}).cast({time: pl.Enum(names)})
    assert_same_rows(*(fit(own, "y ~ a", jaxic.prepare, **LONG) for own in (other, frame)))


def test_times_may_be_dates_on_the_command_line(tmp_path, capsys):
    dates = pd.Timestamp("2022-05-02") + pd.to_timedelta(7 * ROWS[LONG["time"]], "D")
    ROWS.assign(**{LONG["time"]: dates}).to_csv(path := tmp_path / "rows.csv", index=False)
    table = ["--format", "csv", "--table", "survival", "--times", "2022-05-09"]
    assert main(["fit", str(path), "y ~ a", *FLAGS, *LONG_FLAGS, *table]) == 0
    assert {*pd.read_csv(io.StringIO(capsys.readouterr().out)).time} == {"2022-05-09"}
