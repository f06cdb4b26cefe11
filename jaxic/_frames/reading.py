"""From a data frame and a request to the array interface's `Model` and `Data`."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from jaxic._base.errors import InputError, JaxicError, first_line
from jaxic._data.data import Data
from jaxic._frames import sample
from jaxic._frames.point import read_point
from jaxic._frames.request import Request
from jaxic._frames.sample import Sample
from jaxic._frames.sequences import read_sequence
from jaxic._models.model import Model


def read_sample(
    request: Request, given: Any, doubly_robust: bool, caller: Mapping[str, Any]
) -> tuple[Sample, Model, Data]:
    with explained():
        reading = sample.read(request, given, caller)
        if request.weighs_by_ratios:
            return read_sequence(reading)
        return read_point(reading, doubly_robust)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """The libraries that hold the data have exceptions of their own, for data of every odd kind."""
    try:
        yield
    except (JaxicError, Warning, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read the data ({type(error).__name__}: {first_line(error)}). Check that the "
            "columns in use hold plain numbers or labels."
        ) from error
