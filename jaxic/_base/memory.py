"""Refusing work that could not be held."""

import contextlib
import os
from pathlib import Path

from jaxic._base.errors import InputError

_ASSUMED_BYTES = 2**38  # where the system does not say
_CONTAINERS_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_fits(what: str, size: float, remedy: str = "Ask for fewer.") -> None:
    """`what` is the subject of a sentence, and `size` its bytes."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_BYTES
    with contextlib.suppress(OSError, ValueError):
        memory = min(memory, int(_CONTAINERS_LIMIT.read_text()))
    if size > memory:
        raise InputError(
            f"{what} would take {size / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. {remedy}"
        )
