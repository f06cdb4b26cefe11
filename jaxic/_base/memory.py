"""Sparing memory, and refusing work that could not be held."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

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


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An empty array that starts at a multiple of 64 bytes, which JAX on a CPU need not copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


def taken(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`rows[places]`, aligned."""
    # If NumPy checked the places, it would fill a second array first.
    if len(places) and not -len(rows) <= places.min() <= places.max() < len(rows):
        raise IndexError(f"A place lies outside the {len(rows)} rows.")
    return np.take(rows, places, 0, aligned((len(places), *rows.shape[1:]), rows.dtype), "wrap")
