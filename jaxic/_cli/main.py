"""The `jaxic` command: results to standard output, and everything else to standard error."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxic._base.errors import JaxicError, JaxicWarning
from jaxic._base.files import write_atomically
from jaxic._cli.arguments import parse
from jaxic._cli.checks import check_flags


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", JaxicWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return _execute(options)
    except BrokenPipeError:
        # Python flushes the stream again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        if argv is None:  # an ordinary exit would wait for XLA, or crash under it
            sys.stderr.flush()
            os._exit(130)
        return 130
    except Exception as error:
        _say("error", _cause(error))
        return 1


def _cause(error: Exception) -> str:
    is_known = isinstance(error, JaxicError | OSError)
    return str(error) if is_known else f"unexpected {type(error).__name__}: {error}"


def _say(kind: str, message: object) -> None:
    print(f"jaxic: {kind}: {message}", file=sys.stderr)


def _execute(options: argparse.Namespace) -> int:
    check_flags(options)
    # Imported as late as possible, so that a mistake is reported before pandas or JAX has loaded.
    from jaxic._cli.reading import read

    frame = read(options)
    from jaxic._cli import reports, run

    results = run.run(options, frame)
    report = reports.report(options, results)
    if options.output and report is not None:
        results.files[Path(options.output)] = report.encode()
    for path, content in results.files.items():
        results.attempt(str(path), functools.partial(write_atomically, path, content))
    if report is None or (options.output and str(Path(options.output)) in results.failures):
        print(reports.as_text(options, results), file=sys.stderr)  # or the fit would be lost
    elif not options.output:
        sys.stdout.write(report)
        sys.stdout.flush()
    for part, error in results.failures.items():
        _say("error", f"{part}: {_cause(error)}")
    return 1 if results.failures else 0
