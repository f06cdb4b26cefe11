"""Writing a file whole or not at all."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

_OPEN_STREAM = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")


def write_atomically(path: Path, content: bytes, mode: int | None = None) -> None:
    """A file that is replaced keeps its permissions, unless `mode` gives them."""
    # A pipe or a device cannot be replaced, and a stream may be appending to a file.
    if _OPEN_STREAM.fullmatch(os.path.abspath(path)) or (path.exists() and not path.is_file()):
        with path.open("ab") as stream:
            stream.write(content)
        return
    path = path.resolve()
    with _written_beside(path, content, mode or 0o666) as partial:
        if mode is None and path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)


def create_once(path: Path, content: bytes) -> None:
    """Of several writers at once, the first wins and the others change nothing."""
    with _written_beside(path, content, 0o666) as partial, contextlib.suppress(FileExistsError):
        try:
            os.link(partial, path)
        except FileExistsError:
            raise
        except OSError:  # the file system has no links
            with path.open("xb") as file:
                file.write(content)


@contextlib.contextmanager
def _written_beside(path: Path, content: bytes, mode: int) -> Iterator[Path]:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        partial.unlink(missing_ok=True)
