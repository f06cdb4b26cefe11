"""A whole process that runs one `select` on LaLonde, against one that only imports."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import machine, timed, verdict

IMPORTS = "import jax, pandas, formulaic"
SELECT = """
import collections, contextlib, io, time, jax
from examples import lalonde
spent = collections.Counter()
jax.monitoring.register_event_duration_secs_listener(lambda name, s, **_: spent.update({name: s}))
with contextlib.redirect_stdout(io.StringIO()):
    lalonde.main()
    first, start = spent.copy(), time.perf_counter()
    lalonde.main()
stage = lambda name: first[f"/jax/core/compile/{name}_duration"]
print(
    f"lowering {stage('jaxpr_to_mlir_module'):.1f} s, compiling or loading "
    f"{stage('backend_compile'):.1f} s; a second select takes {time.perf_counter() - start:.2f} s "
    f"and compiles for {(spent - first)['/jax/core/compile/backend_compile_duration']:.1f} s"
)
"""


def process(code: str, **variables: str):
    command, environment = [sys.executable, "-c", code], os.environ | variables
    return timed(lambda: subprocess.check_output(command, env=environment, text=True), 2)


def main() -> None:
    print(machine())
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as modules:
        # Imports without bytecode take three times as long, which would flatter the ratios.
        bytecode = {"PYTHONPYCACHEPREFIX": modules, "PYTHONDONTWRITEBYTECODE": ""}
        imports = process(IMPORTS, **bytecode).warm
        print(f"{IMPORTS}: {imports:.1f} s")
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        for name, variables, target in (("no cache", {}, 2), ("compile cache", cache, 1.3)):
            run = process(SELECT, **bytecode, **variables)
            ratio = run.warm / imports
            print(
                f"{name}: {run.warm:.1f} s, {ratio:.1f}x; "
                f"target {target}x: {verdict(ratio <= target)}"
            )
            print(f"  {run.result.strip()}")


if __name__ == "__main__":
    main()
