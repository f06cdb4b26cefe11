"""Doses and treatment histories."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import EXPOSURES, ROOT, assert_same_fit, check_reference_fit, said_by, warnings_ignored
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from oracle import check_by_refitting, jacobian
from scipy import stats

import jaxic
from examples import exposure_metrics, exposures, nhefs_survival
from jaxic._cli.main import main

COHORT = pd.read_csv(ROOT / "tests" / "cohort.csv")
LONG = {"treatment": "a", "confounders": "marker + lag(a)", "id": "id", "time": "time"}
pytestmark = pytest.mark.filterwarnings("ignore:Three of")


def fit(frame=COHORT, formula="y ~ a + lag(a)", call=jaxic.fit, **options):
    return call(formula, frame, **LONG | {"dropout": "lost"} | options)


@pytest.mark.parametrize(
    "entry",
    [e for e in EXPOSURES if e["data"] not in ("msmdata", "haartdat", "nhefs_months")],
    ids=lambda entry: f"{entry['data']}-{entry.get('criterion')}-{entry.get('small_sample')}",
)
@pytest.mark.filterwarnings("ignore:Given the confounders, the dose")  # its spread is unequal
def test_reference(entry):
    name = entry["data"]
    check_reference_fit(
        entry, COHORT if name == "cohort" else getattr(jaxic.datasets, name)().dropna()
    )


def test_program_17_3_of_what_if():
    months = jaxic.datasets.nhefs_months()
    found = check_reference_fit(next(e for e in EXPOSURES if e["data"] == "nhefs_months"), months)
    assert found.formula == nhefs_survival.BOOK
    table = found.survival().query("time == 119")
    assert_allclose(table["estimate"][:2], [0.804652, 0.806667], atol=5e-7)
    assert_allclose(table["estimate"][2:], [-0.002015, 0.193333 / 0.195348], atol=5e-6)
    assert len(found.plot_survival().lines) >= 2


def visits(people=60, **changes):
    frame = exposure_metrics.cohort(people * 2, 3).rename(columns={"drug": "a", "score": "y"})
    frame = frame.rename(columns={"person": "id", "visit": "time"})
    return frame.assign(site=frame["id"] % 6, old=frame["id"] % 5 < 2).assign(**changes)


def wide():
    frame = visits(100).pivot(index="id", columns="time", values=["a", "marker", "y"]).dropna()
    frame.columns = [f"{name}{time}" for name, time in frame.columns]
    return frame.assign(site=np.arange(len(frame)) % 6, y=frame["y2"])


def within(frame, name, how):
    return frame.groupby("id")[name].transform(how)


def noise(frame):
    return np.random.default_rng(0).normal(size=len(frame))


WIDE = {"treatment": ["a0", "a1"], "confounders": {"a0": "marker0", "a1": "marker1 + a0"}}
POINT = {"id": None, "time": None, "dropout": None}
MARKER = {"confounders": "marker"}
DESIGNS = {
    "switching, lost after the outcome": (visits(), "y ~ a + cum(a)", {}),
    "lost before it": (visits(y=lambda f: f["y"].mask(f["lost"])), "y ~ a + cum(a)", {}),
    "truncated": (visits(), "y ~ a + old", {"truncate": 0.05, "stabilize": "old + lag(a)"}),
    "started once": (visits(a=lambda f: within(f, "a", "cummax")), "y ~ a", MARKER),
    "fixed": (visits(a=lambda f: within(f, "a", "first")), "y ~ a * time", MARKER),
    "three arms": (
        visits(a=lambda f: f["a"] * (1 + (noise(f) > 0))), "y ~ C(a)", {"dropout": None},
    ),
    "a dose over time": (
        visits(a=lambda f: f["a"] + noise(f)), "y ~ cum(a)",
        {"propensity": "normal", "small_sample": False},
    ),
    "wide": (wide(), "y ~ a0 + a1", POINT | WIDE),
}  # fmt: skip


@pytest.mark.parametrize("name", DESIGNS)
def test_against_refits_under_perturbed_case_weights(name):
    frame, formula, options = DESIGNS[name]
    options = options | {"cluster": "site", "weights": "w", "family": jaxic.Gaussian(1.0)}

    def refit(change):
        with warnings_ignored():
            return fit(frame.assign(w=1 + change[frame["site"]]), formula, **options)

    def estimates(change):
        found = refit(change)
        return np.append(found.params, found.effects()["estimate"])

    found = refit(np.zeros(6))
    influence, p = jacobian(estimates, np.zeros(6), 1e-5), len(found.params)
    errors = np.append(found.bse, found.effects()["std_error"])
    assert_allclose(errors, np.linalg.norm(influence, axis=1), rtol=1e-5, atol=1e-9)
    # The loss's slope along a site's influence is that of its predictions.
    x = design_of(frame, found.params.index)
    scored = frame["y"].notna().to_numpy()
    slopes = (x.T * (found.weights * (frame["y"] - x @ found.params)).to_numpy())[:, scored]
    penalty = 2 * np.sum(slopes * influence[:p, frame["site"][scored]])
    assert_allclose(found.score.penalty, penalty, rtol=1e-5)


def design_of(frame, names):
    def column(name):
        if name.startswith("C(a)"):
            return frame["a"] == float(name[7:-1])
        if name == "cum(a)":
            return within(frame, "a", "cumsum")
        return frame.assign(Intercept=1).eval(name.replace(":", "*").partition("[")[0])

    return np.column_stack([column(name) for name in names]).astype(float)


@pytest.mark.long
def test_a_users_densities_under_jit_and_vmap(x64):
    def normal(alpha, a, z):
        return norm.logpdf(a, z[: len(alpha) - 1] @ alpha[1:], jax.numpy.exp(alpha[0]))

    denominator, numerator = (jaxic.Density(normal, np.zeros(size)) for size in (3, 2))
    model = jaxic.Model(jaxic.Gaussian(scale=1.0), denominator, stabilize=numerator)
    x, a, y = exposures.dose(np.random.default_rng(0), 120, 0.9).to_numpy().T
    z = np.vander(x, 2, increasing=True)
    left = a - z @ np.linalg.lstsq(z, a)[0]
    w = stats.norm.pdf(a, a.mean(), a.std()) / stats.norm.pdf(left, 0, left.std())
    data = jaxic.Data(y, a, np.vander(a, 3, increasing=True), z, cluster=np.arange(120) // 15)
    check_by_refitting(
        model, data, "ipwic", lambda t: w * stats.norm.logpdf(data.y, data.x @ t), p=3
    )
    masks = np.tri(3, dtype=bool)
    values = jax.jit(jax.vmap(lambda mask: jaxic.ipwic(model, data, mask).value))(masks)
    assert_allclose(values, jaxic.score(model, data, masks, "ipwic").value, rtol=1e-10)


def test_row_order_and_dates_change_nothing(compiled):
    expected = fit()
    compiled.clear()
    shuffled = COHORT.sample(frac=1, random_state=0)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * shuffled["time"], "D")
    found = fit(shuffled.assign(time=days, id="p" + shuffled["id"].astype(str)))
    assert_same_fit(found, expected)
    assert_allclose(found.weights.sort_index(), expected.weights)
    fit(COHORT.query("id > 50"), "y ~ a + cum(a) + time")
    assert not compiled


def test_regimes_and_diagnostics_by_period():
    found = fit(formula="y ~ a + lag(a) + cum(a)")
    table = found.effects(at={"never": 0, "late": [0, 0, 1, 1]}).query("quantity == 'difference'")
    rows = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 1], [0, 1, 1, 2]])
    assert_allclose(table["estimate"], rows @ found.params, atol=1e-12)
    assert_allclose(
        table["std_error"] ** 2, np.diag(rows @ found.cov_params() @ rows.T), atol=1e-12
    )
    periods = found.diagnostics().periods
    assert list(periods["n"]) == list(COHORT.groupby("time").size())
    assert_allclose(periods["mean"], 1, atol=0.1)
    for plot in (found.plot_weights, found.plot_balance, found.plot_effects):
        assert plot().has_data()


@pytest.mark.long
def test_selection_and_the_bootstrap_by_person():
    result = exposure_metrics.main()
    assert result.best.formula == "score ~ cum(drug)"
    assert abs(result.best.params.iloc[1] - exposure_metrics.EFFECT) < 3 * result.best.bse.iloc[1]
    forced = fit(call=jaxic.select, keep="a + lag(a)")
    assert_allclose(forced.bootstrap(100).params.std(), forced.best.bse, rtol=0.25)


def test_the_command_line(capsys):
    flags = [
        part for item in (LONG | {"dropout": "lost"}).items() for part in (f"--{item[0]}", item[1])
    ]
    path = str(ROOT / "tests" / "cohort.csv")
    assert main(["fit", path, "y ~ a + lag(a)", *flags, "--format", "csv"]) == 0
    estimates = [float(line.split(",")[1]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert_allclose(estimates, fit().params, rtol=1e-9)


COMPLETE = COHORT[~within(COHORT, "lost", "any")]


@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        (pd.concat([COHORT, COHORT[:1]]), {}, "more than one row"),
        (COHORT.assign(lost=1 * (COHORT["time"] == 0)), {}, "rows after a dropout"),
        (COMPLETE.drop(COMPLETE.index[1]), {"dropout": None}, "gap"),
        (COMPLETE.assign(y=within(COMPLETE, "y", "last")), {"dropout": None}, "end-of-study"),
        (COHORT, {"formula": "y ~ a + marker"}, "'marker' is in the formula, but changes"),
        (COHORT, {"stabilize": "marker"}, "'marker'"),
        (COHORT.eval("odd = id % 2"), {"stabilize": "odd"}, "'odd'"),
        (COHORT, {"criterion": "dric"}, "DRIC"),
        (COHORT, {"criterion": "adric"}, "ADRIC"),
        (COHORT, {"target": "ATT"}, "ATE"),
        (COHORT, {"time": None}, "time"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_bad_input_is_named(frame, options, cause):
    with pytest.raises(jaxic.InputError, match=cause):
        fit(frame, **options)


@pytest.mark.long
def test_cautions():
    with pytest.warns(jaxic.JaxicWarning, match="id='id' and time='time'"):
        jaxic.fit(
            "y ~ a", COMPLETE, treatment="a", confounders="marker", criterion="ipwic", cluster="id"
        )
    frame, formula, options = DESIGNS["started once"]
    with pytest.warns(jaxic.JaxicWarning, match="(?i)nobody"):
        fit(frame, formula, **options).effects(at={"never": 0, "stops": [1, 0, 0]})
    certain = COMPLETE.assign(a=1 * (COMPLETE["marker"] + 0.1 * noise(COMPLETE) > 0))
    assert "drifts" in said_by(lambda: fit(certain, dropout=None))
