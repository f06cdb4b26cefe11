"""Compiled programs outlive the process, and a fault in their store costs only a compilation."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import ROOT, python

import jaxic
from jaxic._runtime import compiling, executables, store

Y = np.arange(5.0)
MEAN = """
import jaxic, numpy as np
print(np.round(jaxic.estimate(lambda mean, y: y - mean, 0.0, np.arange(5.0)).params, 9))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXIC_CACHE_DIR", str(tmp_path / "store"))
    return tmp_path / "store"


@pytest.fixture
def compiles(compiled, monkeypatch):
    """Whether a process with nothing in memory would compile to get the right answer."""

    def check():
        monkeypatch.setattr(compiling, "_EXECUTABLES", {})
        compiled.clear()
        assert jaxic.estimate(lambda mean, y: y - mean, 0.0, Y).params == pytest.approx(2)
        return bool(compiled)

    return check


@pytest.mark.long
def test_a_new_process_compiles_nothing_for_other_data():
    code = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxic, tiny_study
from helpers import as_frame, study
n, compiled = int(sys.argv[1]), []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **more: "backend_compile" in name and compiled.append(more))
scale = np.array([n / 100])
family = jaxic.Family(lambda y, eta: jax.scipy.stats.norm.logpdf(y, eta, jnp.sum(scale + 0 * y)))
result = jaxic.select("y ~ t + a", as_frame(study(n=n)), treatment="t", confounders="a + b",
                      family=family, criterion="ipwic")
result.best.effects(), result.bootstrap(n // 30).effects()

def generate(key):  # it calls LAPACK, which a new process has not loaded
    data = tiny_study.generate(key)
    noise = jax.random.multivariate_normal(key, jnp.zeros(2), jnp.eye(2) + 0.5, (40,))
    return jaxic.Data(data.y + noise[:, 1], data.treatment, data.x)

tiny_study.run(generate, seed=n, replications=n, chunk_size=None)
print(compiled)
"""
    assert "replicate_chunk" in python("-c", code, 120)
    assert python("-c", code, 190).strip() == "[]"


def test_the_store_is_private_and_reused(folder, compiles):
    assert (compiles(), compiles()) == (True, False)
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


def test_what_others_can_write_to_is_not_read(folder, compiles):
    compiles()
    next(folder.iterdir()).chmod(0o666)
    assert (compiles(), compiles()) == (True, False)
    folder.chmod(0o770)
    assert (compiles(), compiles()) == (True, True)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_replaced(folder, compiles, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (compiles(), compiles()) == (True, False)


def test_an_entry_that_jax_cannot_load_is_compiled_again(folder, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr("jax.experimental.serialize_executable.deserialize_and_load", None)
    assert compiles()


def test_a_full_disk_a_blocked_folder_and_no_serialiser(folder, compiles, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert compiles()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
        assert compiles()
    assert not [*folder.iterdir()]
    folder.rmdir()
    folder.touch()
    assert compiles()


def test_an_empty_name_turns_the_store_off(compiles, monkeypatch):
    monkeypatch.setenv("JAXIC_CACHE_DIR", "")
    assert (compiles(), compiles()) == (True, True)


def test_the_key_covers_whatever_could_change_the_code(folder, compiles, monkeypatch):
    compiles()
    changes = [(store, "_SOURCE", "edited"), (store, "_processor", lambda: "another")]
    for change in [*changes, (jax, "__version__", "9.9")]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert compiles()
    with jax.default_matmul_precision("highest"):
        assert compiles()
    with jax.log_compiles():
        assert not compiles()


def test_the_longest_unused_entries_go_first(folder, monkeypatch):
    monkeypatch.setattr(store, "LIMIT_BYTES", 2500)
    for age, key in enumerate("ab"):
        store.save(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    assert store.load("a")
    store.save("c", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


def test_writers_at_once_leave_a_whole_entry(folder):
    def write_and_read(k):
        store.save("key", bytes([k]) * 10**5)
        return len(set(store.load("key")))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, range(64))) == {1}


INTERRUPTED = """
import os, signal, sys, threading, jaxic
signal.signal(signal.SIGINT, signal.default_int_handler)

def press_again(dropped):  # Python drops an interrupt that lands in a finaliser
    if dropped.exc_type is KeyboardInterrupt:
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()

sys.unraisablehook = press_again
from jaxic._runtime import executables
from jaxic._search import scorer
from jaxic._cli.main import main
owner, name = {owner}
inner = getattr(owner, name)
setattr(owner, name, lambda *args: (print("now", flush=True), inner(*args))[1])
frame = jaxic.datasets.lalonde()
terms = " + ".join(frame.columns.drop(["treat", "re78"]))
formula = f"re78 ~ treat * ({{terms}})"
sys.argv[1:] = ["select", "jaxic/datasets/lalonde.csv", formula, "--treatment", "treat",
                "--confounders", terms]
{call}
"""


@pytest.mark.parametrize(
    ("owner", "call", "status"),
    [
        ("executables, 'compiled'", "main()", 130),
        ("executables, 'compiled'", "jaxic.fit('re78 ~ treat', frame, treatment='treat', "
         "confounders=terms)", -signal.SIGINT),
        ("scorer.Scorer, '_run'", "jaxic.select(formula, frame, treatment='treat', "
         "confounders=terms)", -signal.SIGINT),
    ],
    ids=["command compiling", "script compiling", "script searching"],
)  # fmt: skip
def test_ctrl_c_ends_without_a_crash(owner, call, status):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED.format(owner=owner, call=call)],
        stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=ROOT,
        env=os.environ | ({"JAXIC_CACHE_DIR": ""} if "compiled" in owner else {}),
    ) as child:  # fmt: skip
        assert child.stdout.readline().startswith(b"now")
        time.sleep(0.2)
        child.send_signal(signal.SIGINT)
        child.communicate(timeout=60)
    assert child.returncode == status


def test_an_entry_that_fails_to_run_is_discarded(folder, compiles, monkeypatch):
    assert compiles()
    finished = executables.finished

    def broken_if_stored(executable):
        run = finished(executable)
        return run if executable.untried is None else lambda *leaves: 1 / 0

    monkeypatch.setattr(executables, "finished", broken_if_stored)
    assert compiles()


@pytest.mark.long
def test_jaxs_own_cache_spoils_no_later_process(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    assert python("-c", MEAN).strip() == "2.0"
    shutil.rmtree(folder, ignore_errors=True)
    assert [python("-c", MEAN).strip() for _ in range(2)] == ["2.0", "2.0"]


@pytest.mark.long
def test_a_user_without_a_home_folder(monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", "JAXIC_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    assert python("-c", "import pwd; pwd.getpwuid = {}.__getitem__\n" + MEAN).strip() == "2.0"
