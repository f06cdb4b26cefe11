"""Searches over a formula's terms, and the invariances of the criteria."""

import contextlib
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import COVARIATES, as_frame, python, study, warnings_ignored
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxic
from examples.calibration import sample
from jaxic._runtime import progress

LALONDE = {"treatment": "treat", "confounders": COVARIATES}
FORMULA = f"re78 ~ treat + {COVARIATES}"
SMALL = {"treatment": "t", "confounders": "a + b", "criterion": "ipwic"}


def values(result):
    return result.table.set_index(result.table["terms"].map(frozenset))["value"].to_dict()


@pytest.mark.parametrize("search", ["forward", "backward", "stepwise"])
def test_a_stepping_search_ends_at_a_local_optimum(search, lalonde):
    everything = values(jaxic.select(FORMULA, lalonde, **LALONDE))
    result = jaxic.select(FORMULA, lalonde, search=search, **LALONDE)
    best, seen = frozenset(result.best.terms), values(result)
    assert result.search == search
    assert len(seen) == len(result.table) < 100
    assert_allclose(list(seen.values()), [everything[terms] for terms in seen], rtol=1e-12)
    moves = {"forward": set(COVARIATES.split(" + ")) - best, "backward": best}
    for term in moves.get(search, COVARIATES.split(" + ")):
        assert everything[best ^ {term}] > everything[best]


def test_another_target_compiles_nothing(lalonde, compiled):
    jaxic.select(FORMULA, lalonde, **LALONDE)
    compiled.clear()
    jaxic.select(FORMULA, lalonde.assign(re78=lalonde["re78"] * 2), target="ATT", **LALONDE)
    assert compiled == []


def test_marginality_keep_and_listed_candidates():
    frame = as_frame(study()).assign(g=list("uvw") * 40)
    formula, options = "y ~ t * a + g", SMALL | {"family": jaxic.Gaussian(1.0)}
    result = jaxic.select(formula, frame, **options)
    sizes = dict(zip(result.table["terms"], result.table["n_params"], strict=True))
    assert sizes == {
        (): 2,
        ("a",): 3,
        ("g",): 4,
        ("a", "g"): 5,
        ("a", "t:a"): 4,
        ("a", "g", "t:a"): 6,
    }
    assert list(result.table) == [
        "terms",
        "n_params",
        "value",
        "loss",
        "penalty",
        "delta",
        "status",
    ]

    kept = jaxic.select(formula, frame, keep="t:a", **options)
    assert set(kept.table["terms"]) == {(), ("g",)}
    listed = jaxic.select(formula, frame, candidates=["y ~ t + g", "t * a"], **options)
    assert values(listed) == pytest.approx(
        {k: values(result)[k] for k in values(listed)}, rel=1e-12
    )
    assert values(kept)[frozenset()] == pytest.approx(values(listed)[frozenset(["a", "t:a"])])
    alone = jaxic.fit(result.best.formula, frame, **options)
    assert_allclose(alone.params, result.best.params, rtol=1e-9)
    assert_allclose(alone.score.value, result.best.score.value, rtol=1e-12)


def test_auto_turns_to_stepwise_and_a_long_search_shows_progress(monkeypatch):
    rng = np.random.default_rng(0)
    frame = as_frame(study()).assign(**{f"x{k}": rng.normal(size=120) for k in range(18)})
    result = jaxic.select("y ~ t + " + " + ".join(frame.columns[4:]), frame, **SMALL)
    assert result.search == "stepwise"
    assert "stepwise search" in repr(result)

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(progress, "DELAY", 0)
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        with contextlib.redirect_stderr(stream), progress.progress(5, "candidates") as advance:
            advance(5)
        assert ("candidates" in stream.getvalue()) == shown


DRAWS = {
    "gaussian": None,
    "binomial": lambda rng, eta: rng.random(len(eta)) < expit(eta),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
}


@pytest.mark.parametrize(
    ("family", "arms", "criterion"),
    [("gaussian", 3, "adric"), ("binomial", 2, "dric"), ("poisson", 3, "ipwic")],
)
def test_units_row_order_and_labels_change_no_criterion(family, arms, criterion):
    options = SMALL | {"family": family, "criterion": criterion}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        frame = as_frame(study(DRAWS[family], n=240, arms=arms, seed=seed))
        d, names = rng.uniform(0.1, 2, arms), rng.permutation(list("pqr"[:arms]))
        scale = 10.0 ** rng.integers(-9, 10, 2) * rng.choice([-1, 1], 2)
        other = frame.assign(t=names[frame["t"]]).sample(frac=1, random_state=rng)
        other[["a", "b"]] = (other[["a", "b"]] + rng.uniform(-1000, 1000, 2)) * scale
        with warnings_ignored():
            plain = jaxic.select("y ~ C(t) * a + b", frame, target=dict(enumerate(d)), **options)
            moved = jaxic.select(
                "y ~ C(t) * a + b", other, target=dict(zip(names, d, strict=True)), **options
            )
        assert list(moved.table["terms"]) == list(plain.table["terms"])
        for part in ("loss", "penalty"):
            assert_allclose(moved.table[part], plain.table[part], rtol=1e-7)


def test_polars_nullable_arrow_and_boolean_columns(lalonde):
    expected = jaxic.select(FORMULA, lalonde, **LALONDE).table["value"]
    flags = lalonde.astype({"treat": bool, "black": bool, "marr": "category"})
    frames = [
        pl.from_pandas(lalonde).with_columns(pl.col("treat", "black").cast(pl.Boolean)),
        flags,
        flags.convert_dtypes(),
        lalonde.convert_dtypes(dtype_backend="pyarrow"),
        lalonde.astype(object),
    ]
    for frame in frames:
        assert_allclose(
            jaxic.select(FORMULA, frame, **LALONDE).table["value"], expected, rtol=1e-12
        )


def test_results_survive_pickling_into_another_process(lalonde, tmp_path):
    result = jaxic.select(FORMULA, lalonde, **LALONDE)
    (tmp_path / "result").write_bytes(pickle.dumps(result))
    code = """
import pickle, sys
result = pickle.load(open(sys.argv[1], "rb"))
print(result, result.best.effects().to_csv())
"""
    assert python("-c", code, tmp_path / "result") == f"{result} {result.best.effects().to_csv()}\n"
    assert result.to_frame().loc[0, ["terms", "status"]].tolist() == ["age + educ + black", "OK"]


def test_the_check_on_dric():
    options = {"treatment": "t", "outcome_model": "u + v"}
    with pytest.warns(jaxic.JaxicWarning, match="nuisance model looks wrong.*adric"):
        jaxic.fit("y ~ t + v", sample(0), confounders="v", **options)
    with warnings_ignored():
        fits = [
            jaxic.fit("y ~ t + v", sample(k), confounders="u + v", **options) for k in range(100)
        ]
    assert sum(fit.diagnostics().agreement_p_value < 0.01 for fit in fits) <= 5


@pytest.mark.parametrize(("search", "cluster"), [("exhaustive", None), ("stepwise", "group")])
def test_a_resample_is_a_selection_on_the_resampled_rows(search, cluster):
    frame = as_frame(study()).assign(group=np.arange(120) // (3 if cluster else 1))
    options = SMALL | {"search": search, "cluster": cluster}
    resampled = jaxic.select("y ~ t * a + b", frame, **options).bootstrap(6, seed=3)
    count, chosen, differences = frame["group"].nunique(), [], []
    for index in range(6):
        drawn = np.random.default_rng([3, index]).integers(count, size=count)
        rows = pd.concat(frame[frame["group"] == g].assign(group=k) for k, g in enumerate(drawn))
        with warnings_ignored():
            best = jaxic.select("y ~ t * a + b", rows, **options).best
        expected = best.params.reindex(resampled.params.columns, fill_value=0)
        assert_allclose(resampled.params.loc[index], expected, atol=1e-8)
        chosen.append(best.terms)
        differences.append(best.effects()["estimate"].iloc[-1])
    assert resampled.inclusion["b"] == np.mean(["b" in terms for terms in chosen])
    assert resampled.models["count"].max() == max(map(chosen.count, chosen))
    assert_allclose(resampled.effects()["estimate"].iloc[-1], np.mean(differences), rtol=1e-8)
    assert "6 resamples" in repr(resampled)
    assert len(resampled.plot_inclusion().patches) == 3
