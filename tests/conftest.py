import gc
import os
import sys
from importlib.metadata import version

import pytest

# The data here are tiny, so compilation is nearly all of the suite's time. Tests that depend on
# optimised code run in a process of their own, without these flags.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(FLAGS)
# Tracing makes millions of objects, which Python's collector would otherwise scan again and again.
gc.set_threshold(200_000, 20, 100)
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
