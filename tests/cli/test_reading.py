"""One table gives one result from every format, whatever else the file holds."""

import gzip
import os

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cohorts import cohort
from helpers import confounded, ipw, python
from numpy.testing import assert_allclose

import jaxic
from jaxic._cli.arguments import parse
from jaxic._cli.reading import read

TABLE = confounded(120).round(3)
ROW = np.arange(len(TABLE))


def write_as_r_does(frame, path):
    frame.rename(index=lambda k: str(k + 1)).to_csv(path, sep=" ", index_label=False, quoting=2)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt": write_as_r_does,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path, **labels: pyreadstat.write_dta(frame, str(path), **labels),
    "sav": lambda frame, path, **labels: pyreadstat.write_sav(frame, str(path), **labels),
}


@pytest.fixture
def saved(tmp_path):
    def saved(frame, kind, formula, *flags, **labels):
        WRITERS[kind](frame, path := tmp_path / f"table.{kind}", **labels)
        return read(
            parse(["fit", str(path), formula, "--treatment", "t", "--confounders", "a + b", *flags])
        )

    return saved


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_one_result(saved, kind):
    days = pd.Timestamp("2020-01-30") + pd.to_timedelta(ROW % 3, "D")
    frame = TABLE.assign(day=days, answers=np.array(["1,2", "3", "2,4"])[ROW % 3])
    found = saved(frame, kind, formula := "y ~ t + C(day)")
    assert_allclose(ipw(formula, found).params, ipw(formula, frame).params, rtol=1e-10)
    with pytest.raises(jaxic.InputError, match=r"C\(day\)"):
        ipw("y ~ t + day", saved(frame, kind, "y ~ t + day"))


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_make_a_factor_but_leave_an_outcome_its_codes(saved, kind):
    frame = TABLE.assign(y=1.0 + ROW % 3, area=1.0 + ROW // 40)
    labels = {"y": {1: "poor", 2: "fair", 3: "good"}, "area": {1: "other", 2: "south", 3: "other"}}
    found = ipw("y ~ t + area", saved(frame, kind, "y ~ t + area", variable_value_labels=labels))
    assert_allclose(found.score.value, ipw("y ~ t + C(area)", frame).score.value, rtol=1e-10)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    "codes",
    [pd.array([None, *(10**17 + ROW[1:] // 2)], "Int64"), [f"1.{k // 2 + 1}" for k in ROW]],
    ids=["long", "trailing zeros"],
)
def test_identifiers_keep_every_digit(saved, kind, codes):
    assert (
        saved(TABLE.assign(home=codes), kind, "y ~ t", "--cluster", "home")["home"].nunique() == 60
    )


def test_an_unused_date_that_is_out_of_range_stops_nothing(saved):
    assert (
        len(saved(TABLE.assign(end=99999999), "dta", "y ~ t", variable_format={"end": "%td"}))
        == 120
    )


def test_a_decimal_mark_applies_only_to_a_sheets_text(saved):
    found = saved(TABLE.assign(a="1,5"), "xlsx", "y ~ t", "--decimal", ",")
    assert_allclose(found[["y", "a"]].astype(float), TABLE[["y"]].assign(a=1.5))


def test_an_unsupported_binary_file_is_called_that(tmp_path):
    (path := tmp_path / "a.rds").write_bytes(gzip.compress(b"X\n\0\0\0\2" + ROW.tobytes()))
    with pytest.raises(jaxic.InputError, match="R") as refusal:
        read(parse(["fit", str(path), "y ~ t", "--treatment", "t"]))
    assert "--encoding" not in str(refusal.value)


@pytest.mark.skipif(not os.path.exists("/dev/stdout"), reason="needs /dev/stdout")
def test_output_to_a_pipe_and_to_an_appended_file(tmp_path):
    write = (
        "from jaxic._base.files import Path, write_atomically as w; w(Path('/dev/stdout'), b'new')"
    )
    assert python("-c", write) == "new"
    (log := tmp_path / "log").write_text("old ")
    python(
        "-c", f"import os; os.dup2(os.open({str(log)!r}, os.O_WRONLY | os.O_APPEND), 1); {write}"
    )
    assert log.read_text() == "old new"


@pytest.mark.parametrize(
    "terms", ["I(area >= 2)", "I(area == 3) + np.log(area)", "I(t * area)", "I(area.isin([1, 3]))"]
)
def test_arithmetic_on_a_labelled_column_keeps_its_codes(saved, terms):
    frame, formula = TABLE.assign(area=1.0 + ROW % 3), f"y ~ t + {terms}"
    labels = {"area": {1: "west", 2: "south", 3: "east"}, "t": {0: "usual care", 1: "drug"}}
    found = ipw(formula, saved(frame, "sav", formula, variable_value_labels=labels))
    assert_allclose(found.params, ipw(formula, frame).params, rtol=1e-9)


def test_a_labelled_column_can_be_compared_with_a_label(saved):
    frame, formula = TABLE.assign(area=1.0 + ROW % 3), "y ~ t + I(area == 'south')"
    labels = {"area": {1: "west", 2: "south", 3: "east"}}
    found = ipw(formula, saved(frame, "dta", formula, variable_value_labels=labels))
    assert_allclose(found.params, ipw("y ~ t + I(area == 2)", frame).params, rtol=1e-9)


VISITS = cohort().rename(columns={"person": "id"})
LONG = {"treatment": "a", "confounders": "x", "id": "id", "time": "t", "criterion": "ipwic"}


def from_long_file(frame, kind, tmp_path, formula="y ~ cum(a)", **labels):
    WRITERS[kind](frame, path := tmp_path / f"long.{kind}", **labels)
    flags = [f"--{name}={value}" for name, value in LONG.items()]
    return jaxic.fit(formula, read(parse(["fit", str(path), formula, *flags])), **LONG).params


@pytest.mark.filterwarnings("ignore::jaxic.JaxicWarning")
@pytest.mark.parametrize("layout", ["%m.%Y", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%Y-%m", "%d%b%Y"])
def test_dates_and_padded_ids_in_a_long_file(layout, tmp_path):
    months = pd.date_range("2020-11-01", periods=VISITS["t"].max() + 1, freq="MS") + pd.Timedelta(
        "14D"
    )
    # 7, 07 and 007 are three people.
    ids = [str(k // 3).zfill(len(str(k // 3)) + k % 3) for k in VISITS["id"]]
    frame = VISITS.assign(t=months.strftime(layout)[VISITS["t"]], id=ids)
    expected = jaxic.fit("y ~ cum(a)", VISITS, **LONG).params
    assert_allclose(from_long_file(frame, "csv", tmp_path), expected, rtol=1e-8)


def test_an_ambiguous_layout_of_dates_is_refused(tmp_path):
    days = np.array(
        ["01/02/2020", "03/01/2020", "02/04/2020", "05/05/2020", "06/06/2020", "07/07/2020"]
    )
    with pytest.raises(jaxic.InputError, match="day"):
        from_long_file(VISITS.assign(t=days[VISITS["t"]]), "csv", tmp_path)


@pytest.mark.filterwarnings("ignore::jaxic.JaxicWarning")
def test_running_terms_of_a_labelled_treatment(tmp_path):
    formula, labels = "y ~ cum(a) + I(a * lag(a))", {"a": {0: "usual care", 1: "drug"}}
    found = from_long_file(VISITS, "sav", tmp_path, formula, variable_value_labels=labels)
    assert_allclose(found, jaxic.fit(formula, VISITS, **LONG).params, rtol=1e-8)
