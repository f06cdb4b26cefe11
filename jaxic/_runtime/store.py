"""Compiled programs, kept in the user's cache folder. A fault here costs only a compilation.

An entry is a SHA-256 digest of its key and content, and then the content. Entries are code, so
only a folder and files that nobody else can write to are read.
"""

import contextlib
import functools
import hashlib
import logging
import os
import platform
import stat
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from jaxic._base.files import write_atomically

LIMIT_BYTES = 2**29
_SUFFIX = ".program"
_DIGEST_BYTES = hashlib.sha256().digest_size
_LOG = logging.getLogger("jaxic")


def folder() -> Path | None:
    """None if the store is turned off, or if the user has no home folder to keep it in."""
    given = os.environ.get("JAXIC_CACHE_DIR")
    try:
        path = platformdirs.user_cache_dir("jaxic", appauthor=False) if given is None else given
    except (RuntimeError, KeyError, OSError) as error:
        _LOG.info("There is no folder for programs: %s", error)
        return None
    path = os.path.expanduser(path)
    return Path(path) if path and not path.startswith("~") else None


def key_for(digest: str) -> str:
    """A program's own digest, with everything else that could change its code."""
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    versions = [jax.__version__, jaxlib.__version__, np.__version__, sys.version_info[:2]]
    parts = (digest, _SOURCE, versions, _processor(), jax.default_backend(), devices, flags)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def load(key: str) -> bytes | None:
    """What was saved under `key`, or None if it is missing, damaged or not private."""
    if (home := folder()) is None:
        return None
    path = home / f"{key}{_SUFFIX}"
    try:
        _require_private(home.stat())
        with path.open("rb") as file:
            _require_private(os.fstat(file.fileno()))
            digest, content = file.read(_DIGEST_BYTES), file.read()
    except OSError as error:
        _LOG.debug("No stored program at %s: %s", path, error)
        return None
    if digest != _digest(key, content):
        _LOG.info("The stored program %s is damaged.", path)
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the longest unused go first
    return content


def save(key: str, content: bytes) -> None:
    """Keep `content` if that is possible, and make room for it."""
    if (home := folder()) is None:
        return
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_private(home.stat())
        write_atomically(home / f"{key}{_SUFFIX}", _digest(key, content) + content, mode=0o600)
        _trim(home)
    except OSError as error:
        _LOG.info("Cannot store a program in %s: %s", home, error)


def discard(key: str) -> None:
    if (home := folder()) is not None:
        with contextlib.suppress(OSError):
            (home / f"{key}{_SUFFIX}").unlink()


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _require_private(about: os.stat_result) -> None:
    # On Windows the mode says nothing, and the user's profile is private by its access list.
    if hasattr(os, "geteuid") and (
        about.st_uid != os.geteuid() or about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise PermissionError("other users can write to it")


def _trim(home: Path) -> None:
    entries = []
    for path in [*home.glob(f"*{_SUFFIX}"), *home.glob(f".*{_SUFFIX}.*.partial")]:
        with contextlib.suppress(FileNotFoundError):  # another process is trimming too
            about = path.stat()
            entries.append((about.st_mtime, about.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > LIMIT_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _processor() -> str:
    """This processor's features. The nodes of a cluster may differ, and yet share a store."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    wanted = ("flags", "Features", "model", "CPU part", "vendor_id", "cpu family", "isa")
    features = [line for line in first if line.startswith(wanted)]
    # Where the features cannot be read, a program stays with the machine that compiled it.
    return repr((platform.system(), platform.machine(), features or platform.node()))


def _source_digest() -> str:
    digest = hashlib.sha256()
    package = Path(__file__).parent.parent
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


# Read now, since an upgrade may replace the files while this process still runs the old code.
_SOURCE = _source_digest()
