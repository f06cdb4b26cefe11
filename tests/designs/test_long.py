"""Long data are read for what they mean, or the rows and a remedy are named."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cohorts import LONG, at_the_end, cohort, fit, quiet_fit
from helpers import assert_same_fit, said_by
from numpy.testing import assert_allclose

import jaxic
from jaxic._cli.main import main

EVENTS, VISITS = cohort("event", "fixed", n=600), cohort(n=600)
STARTED, LAST = cohort(pattern="started", n=600), EVENTS.groupby("person").tail(1)
RNG = np.random.default_rng(0)


def events(rows=EVENTS, formula="y ~ a", call=fit, **options):
    return call(formula, rows, **{"family": "binomial", "confounders": "x"} | options)


def after_the_event(y, people=None):
    """With a further row for those whose event came in the first period."""
    more = EVENTS.query("y == 1 and t == 0").iloc[:people]
    return pd.concat([EVENTS, more.assign(t=1, y=y)], ignore_index=True)


def whole_grid(y):
    grid = EVENTS.set_index(["person", "t"]).unstack().stack(future_stack=True).reset_index()
    return grid.assign(y=grid["y"].fillna(y)).ffill()


def with_one_changed(rows, condition, value):
    return rows.assign(a=rows["a"].mask(rows.index == rows.query(condition).index[0], value))


CROSSED = with_one_changed(EVENTS, "t == 2 and a == 0", 1)
STOPPED = with_one_changed(STARTED.assign(was=STARTED["a"].shift()), "t == 2 and was == 1", 0)
CAUSES = EVENTS.assign(y=EVENTS["y"] * (1 + EVENTS["person"] % 2))
IRREGULAR = EVENTS.assign(
    t=pd.Series(RNG.exponential(size=len(EVENTS))).groupby(EVENTS["person"]).cumsum()
)
ARMS = VISITS.assign(a=VISITS["a"] * RNG.integers(1, 3, len(VISITS)))
MANY_ENTER_TREATED = EVENTS.assign(
    a=EVENTS["a"].mask((EVENTS["t"] == 2) & (EVENTS["person"] % 4 == 0), 1)
)
SAID = {
    r"1 rows follow an event.*at t 1.*outcome_kind='event'": lambda: events(after_the_event(0, 1)),
    "carried forward.*outcome_kind": lambda: events(whole_grid(1)),
    "hardly ever happens again": lambda: events(whole_grid(0)),
    "follow an event.*dropped": lambda: events(after_the_event(np.nan)),
    "lack the outcome.*put 0": lambda: events(EVENTS.assign(y=EVENTS["y"].mask(EVENTS.index == 0))),
    "on last rows only.*put 0": lambda: events(EVENTS.assign(y=LAST["y"])),
    "y != 1 ~": lambda: events(EVENTS.eval("y = 1 - y")),
    "looks like an event.*multinomial": lambda: fit("y ~ a", CAUSES),
    "competing event.*abolished": lambda: events(CAUSES, "y == 1 ~ a"),
    "Every 1 in 'y' is in the last period": lambda: events(VISITS.eval("y = (y > 0) * (t == 2)")),
    "copied onto them": lambda: events(
        EVENTS.assign(y=EVENTS.groupby("person")["y"].transform("max"))
    ),
    "one row each.*index.repeat": lambda: events(LAST),
    "unequal length.*index.repeat": lambda: events(IRREGULAR),
    r"unequal length.*Add C\(t\)": lambda: events(EVENTS.eval("t = t**3")),
    "gives the rate at an offset": lambda: events(
        EVENTS.eval("o = sin(x)"), family="poisson", offset="o"
    ),
    "late entry": lambda: events(EVENTS.query("t > 0 or person % 2 == 0"), "y ~ a + t"),
    "Only 1 of 600 people change.*pattern='fixed'": lambda: events(CROSSED),
    "Only 1 of 600 people stop.*pattern='started'": lambda: fit("y ~ a", STOPPED, confounders="x"),
    r"first rows.*C\(t\)": lambda: events(MANY_ENTER_TREATED),
    r"straight line. Write C\(a\)": lambda: fit("y ~ a", ARMS),
    r"straight line. Write C\(lag\(a\)\)": lambda: fit("y ~ C(a) + lag(a)", ARMS),
    "untreated arm of 'a', which is taken to be 1": lambda: fit(
        "y ~ cum(a)", VISITS.eval("a = a + 1")
    ),
    "'both' follows exactly": lambda: events(EVENTS.eval("both = a * old"), "y ~ a + old + both"),
    "'total' follows exactly": lambda: fit(
        "y ~ a + total", VISITS.assign(total=VISITS.groupby("person")["a"].transform("sum"))
    ),
    r"cum\(x\) sums from": lambda: fit("y ~ a", VISITS, confounders="x + cum(x)"),
    r"numerator.*'lag\(a\)'": lambda: fit(
        "y ~ a",
        VISITS.assign(y=VISITS["y"] + 3 * VISITS.groupby("person")["a"].shift(fill_value=0)),
    ),
    "blank on 1 rows where follow-up ends early": lambda: fit(
        "y ~ a", VISITS.drop(2).assign(lost=lambda f: f["lost"].mask(f.index == 1)), dropout="lost"
    ),
}


@pytest.mark.parametrize("message", SAID)
def test_the_rows_and_the_remedy_are_named(message):
    assert re.search(message, said_by(SAID[message]))


@pytest.mark.parametrize("pattern", ["fixed", "started", "switching"])
@pytest.mark.parametrize("kind", ["repeated", "final", "event"])
def test_sound_data_draw_no_word(kind, pattern):
    rows, formula = (
        cohort(kind, pattern, "before", 600),
        "y ~ a" + " + lag(a)" * (pattern == "switching"),
    )
    options = {"confounders": "x + lag(a)" if pattern == "switching" else "x", "dropout": "lost"}
    assert not said_by(
        lambda: fit(formula, rows, family="binomial" if kind == "event" else "gaussian", **options)
    )


def test_the_keywords_settle_it():
    expected = events()
    for rows in (after_the_event(0, 1), after_the_event(np.nan), whole_grid(1), whole_grid(0)):
        assert_same_fit(events(rows, call=quiet_fit, outcome_kind="event"), expected)
    assert_same_fit(events(CROSSED, call=quiet_fit, pattern="fixed"), expected)
    assert_same_fit(quiet_fit("y ~ a", STOPPED, pattern="started"), quiet_fit("y ~ a", STARTED))
    copied = VISITS.assign(y=VISITS.groupby("person")["y"].transform("last"))
    assert_same_fit(
        quiet_fit("y ~ a", copied, outcome_kind="final"), quiet_fit("y ~ a", cohort("final", n=600))
    )
    assert set(events(outcome_kind="repeated").effects()["measure"]) == {"mean"}


def test_a_period_without_outcomes_adds_no_risk():
    rows = EVENTS.query("not (t == 0 and y == 1)").assign(y=lambda f: f["y"].mask(f["t"] == 0))
    result = events(rows)
    hazard = 1 / (1 + np.exp(-result.params["Intercept"]))
    assert at_the_end(result)["estimate"].iloc[0] == pytest.approx(1 - (1 - hazard) ** 2)


def test_late_entry_keeps_the_clock():
    result = events(EVENTS.query("t > 0 or person % 2 == 0"), "y ~ a + t", quiet_fit)
    hazards = 1 / (1 + np.exp(-result.params["Intercept"] - result.params["t"] * np.arange(3)))
    never = result.survival().query("quantity == 'survival' and arm == 'never'")
    assert_allclose(never["estimate"], np.cumprod(1 - hazards))


def test_the_summary_counts_and_labels():
    rows = cohort("event", "fixed", "after", 600)
    summary = " ".join(events(rows, dropout="lost").summary().split())
    counts = f"600 people, 3 periods, {rows['y'].sum():.0f} events, {rows['lost'].sum()} dropouts"
    assert counts in summary
    assert "the risk of y by t 2" in summary


@pytest.mark.long
def test_the_bootstrap_reaches_curves_and_the_command_line(tmp_path, capsys):
    ranking = events(
        formula="y ~ a + t", call=lambda *a, **k: fit(*a, jaxic.select, **k), keep="a + t"
    )
    resamples, expected = ranking.bootstrap(100), ranking.best.survival()
    assert_allclose(resamples.survival()["std_error"], expected["std_error"], rtol=0.25)
    assert_allclose(resamples.survival()["estimate"], expected["estimate"], atol=0.03)
    assert {line.get_drawstyle() for line in resamples.plot_survival().lines} == {"steps-post"}
    EVENTS.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = [f"--{name}={value}" for name, value in (LONG | {"confounders": "x"}).items()]
    flags += [
        "--family=binomial",
        "--keep=a + t",
        "--bootstrap=100",
        "--format=csv",
        "--pattern=fixed",
    ]
    tables = {
        "survival": resamples.survival(),
        "effects": resamples.effects(),
        "coefficients": resamples.to_frame(),
    }
    for name, table in tables.items():
        out = tmp_path / f"{name}.csv"
        assert (
            main(["select", str(path), "y ~ a + t", *flags, f"--table={name}", f"--output={out}"])
            == 0
        )
        assert_allclose(pd.read_csv(out)["lower"], table["lower"], rtol=1e-6)
    assert main(["select", str(path), "y ~ a + t", *flags, "--table=balance"]) == 0
    assert "--bootstrap does not change it" in capsys.readouterr().err


@pytest.mark.long
def test_one_long_history_does_not_multiply_the_memory_of_effects():
    rng, counts = np.random.default_rng(0), np.append(3000, np.full(499, 4))
    person = np.arange(500).repeat(counts)
    rows = pd.DataFrame({"person": person, "x": rng.normal(size=500)[person], "a": person % 2})
    rows = rows.assign(t=rows.groupby("person").cumcount(), y=rng.normal(size=len(rows)))
    result = quiet_fit("y ~ a + x", rows, confounders="x")
    tracemalloc.start()
    try:
        effect, peak = result.effects()["estimate"].iloc[-1], tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert effect == pytest.approx(result.params["a"])
    assert peak < 3000 * 500 * 2 * 8 * 3  # less than everyone's design rows in every period
