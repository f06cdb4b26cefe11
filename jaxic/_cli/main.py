"""The `jaxic` command: results to standard output, and everything else to standard error."""

import argparse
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
            _execute(options)
    except BrokenPipeError:
        # Python flushes the stream again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        if argv is None:  # an ordinary exit would wait for XLA, or crash under it
            sys.stderr.flush()
            os._exit(130)
        return 130
    except (JaxicError, OSError) as error:
        _say("error", error)
        return 1
    except Exception as error:
        _say("error", f"unexpected {type(error).__name__}: {error}")
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    print(f"jaxic: {kind}: {message}", file=sys.stderr)


def _execute(options: argparse.Namespace) -> None:
    check_flags(options)
    # Imported as late as possible, so that a mistake is reported before pandas or JAX has loaded.
    from jaxic._cli.reading import read

    frame = read(options)
    from jaxic._cli.run import run

    report, files = run(options, frame)
    if options.output:
        files[Path(options.output)] = report.encode()
    for path, content in files.items():
        write_atomically(path, content)
    if not options.output:
        sys.stdout.write(report)
        sys.stdout.flush()
