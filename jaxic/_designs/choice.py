"""Choosing the design that a request describes. No other place knows them all."""

import contextlib
import gc
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxic._base.errors import InputError, JaxicError, first_line
from jaxic._base.method import Method
from jaxic._designs.arms import ArmsAtOneTime
from jaxic._designs.design import Design
from jaxic._designs.dose import Dose
from jaxic._designs.histories.follow_up import read_follow_up
from jaxic._designs.long import LongData
from jaxic._designs.reading import Reading, read
from jaxic._designs.regimes import Regimes, TimedRegimes
from jaxic._designs.request import Request
from jaxic._designs.robust_regimes import RobustRegimes, TimedRobustRegimes
from jaxic._designs.times import TimedFromEntry, TimedHistory
from jaxic._designs.treatments import is_dose
from jaxic._designs.wide import WideData, check_size
from jaxic._tables import columns


def read_design(request: Request, given: Any, caller: Mapping[str, Any]) -> tuple[Design, Method]:
    """`given` is the user's table, and `caller` the variables that a formula may read."""
    request.method()  # so that a wrong option is named before any fault of the data
    check_size(request)
    with explained():
        frame = columns.as_pandas(given)
        for name in (*request.treatments, *request.role_columns, *(request.features or ())):
            columns.column(frame, name)
        method = request.method(is_dose(request, columns.column(frame, request.treatments[0])))
        if request.is_timed:
            return _timed(read_follow_up(request, frame, caller), method), method
        reading = read(request, frame, caller)
        if request.follows_regimes:
            return (RobustRegimes if method.augmented else Regimes)(reading), method
        if request.is_long:
            return LongData(reading), method
        if request.is_wide:
            return WideData(reading), method
        if request.weighs_by_ratios:
            return Dose(reading), method
        return ArmsAtOneTime(reading, method), method


def _timed(reading: Reading, method: Method) -> Design:
    request = reading.request
    if request.follows_regimes:
        return (TimedRobustRegimes if method.augmented else TimedRegimes)(reading)
    is_fixed = reading.periods.is_fixed(pd.factorize(reading.frame[request.treatment])[0])
    if request.pattern == "fixed" or (request.pattern is None and is_fixed):
        return TimedFromEntry(reading)
    return TimedHistory(reading)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """The libraries that hold the data have exceptions of their own, for data of every odd kind."""
    try:
        yield
        gc.collect(1)  # formulaic leaves its matrices in cycles of references
    except (JaxicError, Warning, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read the data ({type(error).__name__}: {first_line(error)}). Check that the "
            "columns in use hold plain numbers or labels."
        ) from error
