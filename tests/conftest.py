import gc
import os
import shutil
import sys
import tempfile
from importlib.metadata import version

import pytest

# Tracing makes millions of objects, which Python's collector would otherwise scan again and again.
gc.set_threshold(200_000, 20, 100)
os.environ["MPLBACKEND"] = "agg"
os.environ.pop("JAXIC_REWRITE", None)
# The data here are tiny, so compilation is nearly all of the suite's time. The reference values
# and the tests of optimised code are run with the options that users get.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(FLAGS)


def pytest_configure(config):
    """One run has one store of its own, which its workers and child processes share."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAXIC_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxic-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


# The slow cases of parametrised tests.
LONG_CASES = {
    "test_against_refits": [
        "beta-dric",
        "multinomial-dric",
        "ordinal-ipwic",
        "ordinal-dric",
        "quasi-Poisson-ipwic",
        "quasi-binomial-ipwic",
        "log link-ipwic",
        "identity link-ipwic",
    ],
    "test_against_refits_under_perturbed_case_weights": [
        "a dose over time",
        "lost before it",
        "three arms",
        "wide",
    ],
    "test_ctrl_c_ends_without_a_crash": ["script compiling", "script searching"],
    "test_family": ["student t", "cloglog", "logit-normal", "probit", "estimated scale", "gamma"],
    "test_means_on_a_support": ["beta"],
    "test_robust_loss": ["sum", "quadrature of a user's family"],
    "test_score_gives_the_values_of_select_on_any_table": ["times, dose", "times, a distribution"],
    "test_several_devices_give_the_results_of_one": ["short jobs", "long jobs"],
    "test_targets": ["[1, 1]-ipwic", "[1, 1]-dric"],
    "test_units_row_order_and_labels_change_no_criterion": ["gaussian-3-adric"],
}


def pytest_itemcollected(item):
    if item.originalname in LONG_CASES and item.callspec.id in LONG_CASES[item.originalname]:
        item.add_marker(pytest.mark.long)


@pytest.fixture(autouse=True)
def small_padding(request, monkeypatch):
    """Unoptimised code is slow, so the smallest data share narrower programs than users' do."""
    from jaxic._runtime import work

    if not getattr(request.module, "USERS_PADDING", False):
        monkeypatch.setattr(work, "_SHARED_ROWS", (256, *work._SHARED_ROWS))
        monkeypatch.setattr(work, "_SHARED_WIDTHS", ((7, 7, 7), *work._SHARED_WIDTHS))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture
def lalonde():
    import jaxic

    return jaxic.datasets.lalonde()


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs that were neither in memory nor in the store."""
    from jaxic._runtime import compiling

    names, build = [], compiling._compiled

    def recording(variant, key):
        names.append(variant.function.__name__)
        return build(variant, key)

    monkeypatch.setattr(compiling, "_compiled", recording)
    return names


@pytest.fixture
def exact_shapes(monkeypatch):
    """Call it, and later jobs run unpadded, as long ones do."""
    from jaxic._runtime.work import Work

    return lambda: monkeypatch.setattr(Work, "padded", lambda self: None)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def lifelines():
    """It holds pandas below 3, so the `test` extra leaves it out of the newest Pythons."""
    return pytest.importorskip("lifelines")
