import os
import sys

import pytest

# The data here are tiny, so compilation is nearly all of the suite's time. Tests that depend on
# optimised code run in a process of their own, without this flag.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture
def lalonde():
    import jaxic

    return jaxic.datasets.lalonde()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
