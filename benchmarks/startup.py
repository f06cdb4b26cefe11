"""The time to an answer: in a whole process, after an edit, and over many unlike analyses."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxic
from benchmarks import workloads
from benchmarks.timing import in_new_process, machine, timed

TERMS = " + ".join(workloads.LALONDE_TERMS)
FORMULA = f"re78 ~ treat + {TERMS}"
IMPORTS = "import jax, pandas, formulaic"
SELECT = f"""import jaxic
frame = jaxic.datasets.lalonde()
print(jaxic.select({FORMULA!r}, frame, treatment="treat", confounders={TERMS!r}).summary())
"""
OTHER_DATA = """import jaxic
frame = jaxic.datasets.nhefs().dropna()
result = jaxic.select("wt82_71 ~ qsmk + sex", frame, treatment="qsmk", confounders="sex + age")
result.best.effects()
"""
BASELINE = """from benchmarks import baselines, workloads
work = workloads.lalonde()
baselines.{}(work, work.masks)
"""


def whole_processes(store: str, scratch: str) -> None:
    def seconds(*arguments: str, repeats: int = 3, store: str = store) -> float:
        # Imports without bytecode take three times as long, which would flatter the ratios.
        variables = {"PYTHONPYCACHEPREFIX": scratch, "PYTHONDONTWRITEBYTECODE": ""}
        environment = os.environ | variables | {"JAXIC_CACHE_DIR": store}
        command = [sys.executable, "-W", "ignore", *arguments]
        return timed(lambda: subprocess.check_output(command, env=environment), repeats).warm

    imports = seconds("-c", IMPORTS)
    seconds("-c", OTHER_DATA, repeats=0)
    jaxic.datasets.lalonde().to_csv(path := Path(scratch) / "lalonde.csv", index=False)
    command = ["select", str(path), FORMULA, "--treatment", "treat", "--confounders", TERMS]
    times = {
        IMPORTS: imports,
        "first ever": seconds("-c", SELECT, store=""),
        "a new process, the store filled from other data": seconds("-c", SELECT),
        "the same from the command line": seconds("-m", "jaxic", *command),
        "the NumPy loop": seconds("-c", BASELINE.format("numpy_loop")),
        "delicatessen": seconds("-c", BASELINE.format("delicatessen_loop"), repeats=0),
    }
    for name, time in times.items():
        print(f"{name:50} {time:6.2f} s, {time / imports:4.1f}x the imports")


def edits() -> dict[str, float]:
    frame = jaxic.datasets.lalonde()

    def seconds(formula=FORMULA, frame=frame, confounders=TERMS, call=jaxic.select) -> float:
        options = {"treatment": "treat", "confounders": confounders}
        return timed(lambda: call(formula, frame, **options), 0).first

    return {
        "the first select": seconds(),
        "another term": seconds(FORMULA.replace("u75", "I(age**2)")),
        "another confounder": seconds(confounders=f"{TERMS} + I(age**2)"),
        "fewer rows": seconds(frame=frame.query("age < 40")),
        "fit": seconds(call=jaxic.fit),
    }


def random_calls() -> dict[str, float]:
    """Fifty calls, of 100 to 5,000 rows, 2 to 16 terms and 1 to 24 confounders."""
    rng, events, seconds, compiling = np.random.default_rng(0), [], [], 0
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for call in range(50):
        rows, terms, confounders = rng.integers([100, 2, 1], [5001, 17, 25])
        frame = pd.DataFrame(rng.normal(size=(rows, 24))).add_prefix("x")
        frame["t"] = rng.logistic(size=rows) < frame["x0"] / 2
        frame["y"] = frame["t"] + frame["x0"] + rng.normal(size=rows)
        formula = f"y ~ t + {' + '.join(frame.columns[: terms - 1])}"
        options = {"treatment": "t", "confounders": frame.columns[:confounders]}
        analyse = (jaxic.fit, jaxic.select)[call % 2]
        seconds.append(timed(functools.partial(analyse, formula, frame, **options), 0).first)
        compiling += any("backend_compile" in name for name in events)
        events.clear()
    return {"compiling": compiling, "first": seconds[0], "median": float(np.median(seconds))}


def main() -> None:
    print(machine())
    with tempfile.TemporaryDirectory() as store, tempfile.TemporaryDirectory() as scratch:
        whole_processes(store, scratch)
    for name, time in in_new_process(__spec__.name, "edits").items():
        print(f"within a process, {name:32} {time:6.2f} s")
    calls = in_new_process(__spec__.name, "random_calls")
    print(
        f"Of 50 random calls, {calls['compiling']} compile. The first takes {calls['first']:.1f} s "
        f"and the median {calls['median']:.2f} s, or {calls['median'] / calls['first']:.1%} of it."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxic.JaxicWarning)
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps({"edits": edits, "random_calls": random_calls}[sys.argv[2]]()))
    else:
        main()
