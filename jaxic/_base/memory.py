"""Refusing work whose results could not be held."""

import os

from jaxic._base.errors import InputError

_ASSUMED_BYTES = 2**38  # where the system does not say


def check_fits(what: str, size: int) -> None:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_BYTES
    if size > memory:
        raise InputError(
            f"The results of {what} would take {size / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. Ask for fewer."
        )
