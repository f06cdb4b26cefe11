"""Values from an independent NumPy implementation, and from Hernán and Robins' What If."""

import functools

import jax
import pytest
from helpers import COVARIATES, REFERENCE, check_reference_fit
from numpy.testing import assert_allclose

import jaxic
from jaxic._runtime import compiling

USERS_PADDING = True
EXECUTABLES, IS_FREE = {}, functools.cache(compiling._is_free.__wrapped__)


@pytest.fixture(autouse=True)
def users_compiler_options(monkeypatch):
    """XLA has read the suite's flags. With them gone, jaxic sets its own, which take precedence."""
    jax.devices()
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(compiling, "_EXECUTABLES", EXECUTABLES)
    monkeypatch.setattr(compiling, "_is_free", IS_FREE)


@pytest.mark.parametrize(
    "entry",
    [entry for entry in REFERENCE["fits"] if entry["data"] != "hillstrom"],
    ids=lambda entry: f"{entry['data']}-{entry['criterion']}-{entry.get('target', 'ATE')}",
)
def test_fit(entry):
    check_reference_fit(entry, getattr(jaxic.datasets, entry["data"])().dropna())


@pytest.mark.parametrize(
    "entry", REFERENCE["searches"], ids=lambda entry: f"{entry['criterion']}-{entry['target']}"
)
def test_search(entry, lalonde):
    result = jaxic.select(
        f"re78 ~ treat + {COVARIATES}",
        lalonde,
        treatment="treat",
        confounders=COVARIATES,
        criterion=entry["criterion"],
        target=entry["target"],
    )
    assert (result.search, len(result.table)) == ("exhaustive", 1024)
    top = result.table.head(5)
    assert list(top["terms"]) == [tuple(row["terms"]) for row in entry["top"]]
    assert_allclose(top["delta"], [row["delta"] for row in entry["top"]], rtol=1e-6)
    assert_allclose(result.best.score.value, top["value"][0], rtol=1e-12)


def test_lalonde_example(capsys):
    from examples import lalonde

    lalonde.main()
    assert "re78 ~ treat + age + educ + black" in capsys.readouterr().out


@pytest.mark.long
def test_step_up_example(lalonde):
    from examples import step_up

    options = {"treatment": "treat", "confounders": COVARIATES}
    fits = step_up.compare("ATE", f"re78 ~ treat + {COVARIATES}", lalonde, **options)
    assert fits["dric"].terms == ("age", "educ", "black")  # as in the paper


@pytest.mark.long
def test_what_if_example():
    from examples import nhefs

    found = nhefs.programs()
    assert found.keys() == nhefs.BOOK.keys()
    for name, printed in nhefs.BOOK.items():
        assert found[name] == pytest.approx(printed, abs=5e-7), name
